"""Draw particles from a proposal, with or without a gradient. `guards.draw` adds the checks."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TypeGuard, cast

import torch
from torch import Tensor
from torch.distributions import Normal

from aisle.inference.estimators.base import Estimator, ImpossiblePairing
from aisle.inference.estimators.table import ESTIMATORS
from aisle.inference.latents import Latents, detached, tensors_in
from aisle.inference.protocols import (
    Draw,
    Proposal,
    Reparametrised,
    Shape,
    has_rsample,
    is_straight_through,
    only_samples,
    with_bases,
)
from aisle.inference.torch_compat import under_torch_func, unwrapped


class Composite(ABC):
    """A proposal made of others, each of which is drawn in the way that is asked for."""

    @abstractmethod
    def log_prob(self, z: Latents, /) -> Tensor: ...

    @abstractmethod
    def draw_parts(self, draw: Draw, shape: Shape) -> Latents:
        """Call `draw` on each part in turn, and put the draws together."""

    def sample(self, sample_shape: Sequence[int] = ()) -> Latents:
        """Draw every part, without gradients."""
        return self.draw_parts(draw_fixed, tuple(sample_shape))

    def rsample(self, sample_shape: Sequence[int] = ()) -> Latents:
        """Draw every part with gradients. Each must be continuous."""
        return self.draw_parts(draw_reparametrised, tuple(sample_shape))


def way_of_drawing(estimator: Estimator) -> Draw:
    return draw_reparametrised if estimator.needs_rsample else draw_any


def draw_fixed(q: Proposal, shape: Shape) -> Latents:
    """Draws that carry no gradient."""
    with torch.no_grad():
        return detached(draw_any(q, shape))


def draw_any(q: Proposal, shape: Shape) -> Latents:
    """Draws that carry a gradient wherever they have a true one."""
    if is_made_of_parts(q):
        return q.draw_parts(draw_any, shape)
    if only_samples(q):
        with torch.no_grad():
            return q.sample(torch.Size(shape))
    # By rsample, so that one seed gives every estimator the same draws.
    z = _rsample(cast(Reparametrised, q), shape)
    return detached(z) if is_straight_through(q) else z


def draw_reparametrised(q: Proposal, shape: Shape) -> Latents:
    """Draws that are differentiable functions of the proposal's parameters."""
    if not has_rsample(q):
        raise no_path(f"{_name(q)} has no rsample")
    if is_straight_through(q):
        raise no_path(f"{_name(q)} is discrete, whatever its rsample claims")
    z = _rsample(q, shape)
    is_continuous = all(part.is_floating_point() for part in tensors_in(detached(z)))
    if not is_continuous and not isinstance(q, Composite):  # which may add a label to its parts
        raise no_path("the proposal's rsample returned integers")
    return z


def is_made_of_parts(q: Proposal) -> TypeGuard[Composite]:
    """Whether q is a composite that leaves its sampling to its parts."""
    return isinstance(q, Composite) and type(q).sample is Composite.sample


def no_path(cause: str) -> ImpossiblePairing:
    usable = ", ".join(name for name, e in ESTIMATORS.items() if not e.needs_rsample)
    return ImpossiblePairing(
        f"This estimator differentiates through continuous draws, but {cause}. "
        f"Use one that needs no rsample: {usable}."
    )


def _name(q: Proposal) -> str:
    return type(with_bases(q)[-1]).__name__


def _rsample(q: Reparametrised, shape: Shape) -> Latents:
    if under_torch_func() and type(normal := unwrapped(q)) is Normal:
        # Its own rsample fills a tensor in place, which vmap cannot make differ between examples.
        loc = normal.loc
        noise = torch.randn((*shape, *loc.shape), dtype=loc.dtype, device=loc.device)
        return loc + noise * normal.scale
    return q.rsample(torch.Size(shape))
