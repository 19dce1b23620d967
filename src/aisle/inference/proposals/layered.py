"""Proposals with several latents, such as q(z1 | x) q(z2 | z1)."""

from typing import Any

from torch import Tensor

from aisle.inference.drawing import Composite
from aisle.inference.latents import Latents
from aisle.inference.proposals.precision import full_precision
from aisle.inference.proposals.stratified import Stratified
from aisle.inference.protocols import Draw, Proposal, Shape, is_density
from aisle.inference.torch_compat import validates


class Layered(Composite):
    """A proposal that draws its layers in order.

    A layer is a distribution, or a function that takes the earlier draws and returns one.
    Positional layers make z a tuple, and named layers make it a dict. Layers may be discrete.
    `log_prob` rebuilds each conditional from the z that it is given, which keeps every term of
    the gradient. Every layer has the same batch shape; for a latent that the rows share, use
    `estimate_hierarchy`.

    Example:
        >>> import torch
        >>> from torch.distributions import Normal
        >>> q = Layered(top=Normal(torch.zeros(3), 1.0), bottom=lambda z: Normal(z["top"], 0.5))
        >>> q.log_prob(q.rsample((10,))).shape
        torch.Size([10, 3])
    """

    def __init__(self, *layers: Any, **named_layers: Any) -> None:
        if bool(layers) == bool(named_layers):
            raise ValueError("Give Layered positional layers or named layers, and not both.")
        self.names = tuple(named_layers)
        self.layers = layers or tuple(named_layers.values())
        if not is_density(self.layers[0]):
            raise TypeError("The first layer must be a distribution: it has no earlier draws.")
        self._validate_args = validates(self.layers[0])

    def log_prob(self, z: Latents) -> Tensor:
        """The sum of the layers' log-densities."""
        draws = [z[name] for name in self.names] if self.names else list(z)
        terms = [self.conditional(draws[:i]).log_prob(draws[i]) for i in range(len(self.layers))]
        if len({term.shape for term in terms}) > 1:
            raise ValueError(
                f"The layers' log_probs have shapes {[tuple(term.shape) for term in terms]}. "
                "Each must be (K, *batch). If one latent is shared by all the rows, use "
                "aisle.estimate_hierarchy: expanding it would give each row its own, which is "
                "another model. If an axis is part of one draw, wrap that layer in "
                "torch.distributions.Independent."
            )
        total: Tensor = sum(terms[1:], start=terms[0])
        return total

    def draw_parts(self, draw: Draw, shape: Shape) -> Latents:
        draws: list[Latents] = []
        for layer in self.layers:
            # A conditional already has the particle axis, from the draws that it was given.
            draws.append(draw(self.conditional(draws), shape if is_density(layer) else ()))
        return self.pack(draws)

    def conditional(self, earlier: list[Latents]) -> Proposal:
        """The distribution of the layer that follows these draws."""
        layer = self.layers[len(earlier)]
        conditional = layer if is_density(layer) else layer(self.pack(earlier))
        if isinstance(conditional, Stratified):
            raise ValueError("Stratified cannot be a layer. Make each of its components Layered.")
        return full_precision(conditional)

    def pack(self, draws: list[Latents]) -> Latents:
        """The first layers' draws as a tuple, or as a dict by the layers' names."""
        return dict(zip(self.names, draws, strict=False)) if self.names else tuple(draws)
