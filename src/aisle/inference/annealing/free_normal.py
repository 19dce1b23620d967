"""A plain distribution over any proposal's latents, as a start that the proposal did not shape."""

import math

import torch
from torch import Tensor

from aisle.inference.annealing.states import Coordinates, OnLatentsOf, Space
from aisle.inference.drawing import draw_fixed
from aisle.inference.latents import Latents, tensors_in
from aisle.inference.protocols import Proposal


class FreeNormal(OnLatentsOf):
    """Normal in the continuous latents, once they are unconstrained, and uniform in the discrete.

    `like` has the batch shape (rows,). `loc` and `scale` broadcast to (rows, coordinates).
    """

    def __init__(self, like: Proposal, loc: Tensor, scale: Tensor) -> None:
        self.like, self.loc, self.scale = like, loc, scale

    def sample(self, shape: torch.Size) -> Latents:
        space = self._space(draw_fixed(self.like, tuple(shape)))
        position, sites = space.start
        counts = sites.new_tensor(space.counts)
        chosen = torch.randint_like(sites, 2**31) % counts
        return space.latents(
            Coordinates(self.loc + self.scale * torch.randn_like(position), chosen)
        )[0]

    def log_prob(self, z: Latents) -> Tensor:
        space = self._space(z)
        standard = (space.start.position - self.loc) / self.scale
        normal = -(standard.square() / 2 + (self.scale * math.sqrt(2 * math.pi)).log()).sum(-1)
        log_det = space.latents(space.start)[1]
        return normal - log_det - sum(map(math.log, space.counts))

    def _space(self, z: Latents) -> Space:
        first = tensors_in(z)[0]
        return Space(self.like, z, first.new_zeros(first.shape[:2], dtype=self.scale.dtype))
