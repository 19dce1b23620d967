"""Refuse a proposal with an edge that moves with its parameters.

Every estimator but the plain forms takes the mean of q's score to be zero, which it then is not.
"""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.distributions import MixtureSameFamily, TransformedDistribution, constraints

from aisle.inference.drawing import draw_fixed
from aisle.inference.estimators.base import Estimator, ImpossiblePairing, has
from aisle.inference.guards.switch import is_checking
from aisle.inference.protocols import Proposal, elementwise, support_of
from aisle.inference.random_state import forked_random_state
from aisle.inference.torch_compat import parameters_behind

NUDGE = 1e-4  # of the way from an edge to the middle
# A slope that should be zero, as at the end of a spline, may be off by so much, and by so large a
# share of the slope in the middle.
ROUNDING, ROUNDING_SHARE = 1e-5, 0.05
FADED_NATS = 6.0  # below a draw's density, an edge has too little mass to matter


def refuse_moving_support(q: Proposal, estimator: Estimator, given: list[Tensor]) -> None:
    """Refuse an edge of q that moves other than by way of the draws that q is `given`."""
    if not is_checking() or has(estimator, "plain"):
        return
    if any(_moves(*edge, given) for edge in _edges(q)):
        raise ImpossiblePairing(
            "The edge of the proposal's support moves with its parameters, which this estimator "
            "misses. Use estimator='iwae', or estimators.vr_iwae(1.0) for the ELBO, or a proposal "
            "with a fixed support."
        )


def _moves(edge: Tensor, middle: Tensor | None, given: list[Tensor]) -> bool:
    """Whether a parameter moves it. A scale does not move an edge at zero."""
    if not (own := list(parameters_behind([edge], stopping_at=given))):
        return False

    def steepest(point: Tensor) -> float:
        uneven = 2 + torch.arange(point.numel(), device=point.device).sin().view(point.shape)
        slopes = torch.autograd.grad(point, own, uneven.to(point), True, materialize_grads=True)
        return max(slope.to_dense().nan_to_num(0).abs().max().item() for slope in slopes)

    return steepest(edge) > ROUNDING + (0 if middle is None else ROUNDING_SHARE * steepest(middle))


def _edges(q: Any) -> Iterator[tuple[Tensor, Tensor | None]]:
    """The finite ends of q's support, each with a point inside if transforms computed it."""
    if isinstance(q, MixtureSameFamily):
        yield from _edges(q.component_distribution)
    elif _is_only_transformed(q):
        yield from _transformed_edges(q)
    elif hasattr(q, "base_dist") and not isinstance(q, TransformedDistribution):
        yield from _edges(q.base_dist)
    else:
        yield from ((bound, None) for bound in _bounds(q) if isinstance(bound, Tensor))


def _is_only_transformed(q: Any) -> bool:
    """Whether q declares no more than its last transform's range, which may be too wide."""
    return getattr(type(q), "support", None) is TransformedDistribution.support


def _bounds(q: Any) -> list[Any]:
    support = elementwise(support_of(q))
    if support is constraints.real or getattr(support, "is_discrete", True):
        return [None, None]
    return [getattr(support, side, None) for side in ("lower_bound", "upper_bound")]


def _transformed_edges(q: Any) -> Iterator[tuple[Tensor, Tensor]]:
    """The images of the base's bounds, but for those that lie at infinity or have no density."""
    base = q
    transforms: list[Any] = []
    while _is_only_transformed(base) or isinstance(base, torch.distributions.Independent):
        base, transforms = base.base_dist, [*getattr(base, "transforms", ()), *transforms]
    lower, upper = _bounds(base)
    if lower is None and upper is None:
        return
    with forked_random_state():
        like = draw_fixed(base, ())

    def image(point: Any) -> Tensor:
        value: Tensor = torch.zeros_like(like) + point
        for transform in transforms:
            value = transform(value)
        return value

    for bound, other, inward in ((lower, upper, 1), (upper, lower, -1)):
        if bound is not None:
            reach = inward if other is None else (other - bound) / 2
            near, middle = image(bound + NUDGE * reach), image(bound + reach)
            edge = image(bound)
            # A logit stops at the largest number that it can, which is still far from `near`.
            is_edge = (edge - near).abs() < 0.1 * (near - middle).abs()
            faded = base.log_prob(like) - base.log_prob(
                torch.zeros_like(like) + bound + NUDGE * reach
            )
            if faded.shape == is_edge.shape:
                is_edge &= faded < FADED_NATS
            yield edge[is_edge], middle[is_edge]
