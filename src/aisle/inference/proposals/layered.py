"""Proposals with several latents, such as q(z1 | x) q(z2 | z1)."""

from typing import Any

from torch import Tensor

from aisle.inference.latents import Latents
from aisle.inference.proposals.precision import full_precision
from aisle.inference.proposals.stratified import Stratified
from aisle.inference.sampling import Composite, Draw, Proposal, Shape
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
        self._names = tuple(named_layers)
        self._layers = layers or tuple(named_layers.values())
        if not _is_distribution(self._layers[0]):
            raise TypeError("The first layer must be a distribution: it has no earlier draws.")
        self._validate_args = validates(self._layers[0])

    def log_prob(self, z: Latents) -> Tensor:
        """The sum of the layers' log-densities."""
        draws = [z[name] for name in self._names] if self._names else list(z)
        terms = [self._conditional(draws[:i]).log_prob(draws[i]) for i in range(len(self._layers))]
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

    def _draw(self, draw: Draw, shape: Shape) -> Latents:
        draws: list[Latents] = []
        for layer in self._layers:
            # A conditional already has the particle axis, from the draws that it was given.
            draws.append(draw(self._conditional(draws), shape if _is_distribution(layer) else ()))
        return self._pack(draws)

    def _conditional(self, earlier: list[Latents]) -> Proposal:
        layer = self._layers[len(earlier)]
        conditional = layer if _is_distribution(layer) else layer(self._pack(earlier))
        if isinstance(conditional, Stratified):
            raise ValueError("Stratified cannot be a layer. Make each of its components Layered.")
        return full_precision(conditional)

    def _pack(self, draws: list[Latents]) -> Latents:
        return dict(zip(self._names, draws, strict=False)) if self._names else tuple(draws)


def _is_distribution(layer: Any) -> bool:
    return hasattr(layer, "log_prob")
