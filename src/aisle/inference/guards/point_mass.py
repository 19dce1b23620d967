"""Refuse a point mass that has something to learn, under an estimator that would not learn it.

Its density has no score, so its location is in effect a parameter of the model. That gets the right
gradient only where z's path has the model's own coefficient.
"""

import torch
from torch import Tensor

from aisle.inference.estimators.base import Estimator, has
from aisle.inference.latents import Latents, floats_in
from aisle.inference.protocols import Draw, Proposal, Shape, with_bases
from aisle.inference.random_state import forked_random_state, has_drawn_since, random_state
from aisle.inference.torch_compat import parameters_behind

CONFIRMING_DRAWS = 11
_REFUSAL = (
    "The proposal holds a point mass: a draw that is not random, and yet needs a gradient, which "
    "this estimator would get wrong. Take it out of the proposal. A value to be learned is a "
    "parameter of the model, so use it directly in log_joint (or log_groups, or log_likelihood); "
    "compute a function of other latents there too. Or use estimator='iwae'."
)


class PointMassError(ValueError):
    """A proposal has a point mass whose gradient would be wrong."""


def learns_point_masses(estimator: Estimator) -> bool:
    return estimator.needs_rsample and (has(estimator, "plain") or has(estimator, "unscaled"))


def refusing_point_mass(draw: Draw, q: Proposal, shape: Shape, earlier: list[Tensor]) -> Latents:
    """`draw(q, shape)`, unless a part with a parameter of its own is the same in every draw.

    A fixed function of the `earlier` layers' draws has none, and does no harm.
    """
    before = random_state()
    z = draw(q, shape)
    parts = floats_in(z)
    # Random draws can coincide by rounding. Only among several parts may one still be a point.
    if (len(parts) == 1 or not shape) and has_drawn_since(before):
        return z
    learns = not any(part.requires_grad for part in parts) and _holds_parameter(q)
    suspects = [
        index
        for index, part in enumerate(parts)
        if (part.requires_grad or (learns and len(parts) == 1)) and (not shape or _is_fixed(part))
    ]
    if suspects:
        with forked_random_state(), torch.no_grad():
            again = floats_in(draw(q, (CONFIRMING_DRAWS,)))
        for index in suspects:
            # A proposal that replays given noise ignores the shape.
            expected = (CONFIRMING_DRAWS, *parts[index].shape[len(shape) :])
            is_point = again[index].shape == expected and _is_fixed(again[index])
            if is_point and (learns or parameters_behind([parts[index]], stopping_at=earlier)):
                raise PointMassError(_REFUSAL)
    return z


def _is_fixed(draws: Tensor) -> bool:
    return draws.numel() > 0 and torch.equal(draws, draws[:1].expand_as(draws))


def _holds_parameter(q: Proposal) -> bool:
    held = [value for each in with_bases(q) for value in getattr(each, "__dict__", {}).values()]
    return any(isinstance(value, Tensor) and value.requires_grad for value in held)
