"""Draw particles from a proposal."""

import warnings
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from aisle.inference.estimator import ImpossiblePairing
from aisle.inference.latents import Latents, map_tensors, tensors_in
from aisle.inference.names import ESTIMATORS
from aisle.inference.normals import widened

# Anything with `log_prob`, and `rsample` or `sample`.
Proposal = Any


def check_count(name: str, value: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if value < 1:
        raise ValueError(f"{name} must be at least 1, not {value}.")


def check_proposal(q: Proposal) -> None:
    if not hasattr(q, "log_prob") or not (hasattr(q, "rsample") or hasattr(q, "sample")):
        raise TypeError(
            "The proposal must be a distribution, with log_prob and rsample or sample, "
            f"not {type(q).__name__}."
        )


def draw_fixed(q: Proposal, shape: tuple[int, ...]) -> Latents:
    """Draws that carry no gradient."""
    # rsample comes first so that one seed gives every estimator the same draws.
    draw = q.rsample if getattr(q, "has_rsample", not hasattr(q, "sample")) else q.sample
    with torch.no_grad():
        z = draw(torch.Size(shape))
    # A new tensor also misses a transform's cache, whose entry would hide the score.
    return map_tensors(lambda part: widened(part.detach()), z)


def draw_reparametrised(q: Proposal, shape: tuple[int, ...]) -> Latents:
    """Draws that are differentiable functions of the proposal's parameters."""
    if not getattr(q, "has_rsample", hasattr(q, "rsample")):
        raise no_path(f"{type(_innermost(q)).__name__} has no rsample")
    if _is_straight_through(q):
        raise no_path(f"{type(_innermost(q)).__name__} is discrete, whatever its rsample claims")
    z = q.rsample(torch.Size(shape))
    if not all(part.is_floating_point() for part in tensors_in(map_tensors(Tensor.detach, z))):
        raise no_path("the proposal's rsample returned integers")
    return map_tensors(widened, z)


def warn_of_moving_support(q: Proposal) -> None:
    """Every estimator but iwae relies on the score having mean zero, which then fails."""
    try:
        support = _innermost(q).support
    except (AttributeError, NotImplementedError):
        return
    bounds = [getattr(support, side, None) for side in ("lower_bound", "upper_bound")]
    if any(getattr(bound, "requires_grad", False) for bound in bounds):
        warnings.warn(
            "The proposal's support depends on its parameters, which biases this estimator. "
            "Use estimator='iwae', or a proposal with a fixed support.",
            stacklevel=4,
        )


def no_path(cause: str) -> ImpossiblePairing:
    usable = ", ".join(name for name, e in ESTIMATORS.items() if not e.needs_rsample)
    return ImpossiblePairing(
        f"This estimator differentiates through continuous draws, but {cause}. "
        f"Use one that needs no rsample: {usable}."
    )


def _innermost(q: Proposal) -> Proposal:
    return _innermost(q.base_dist) if hasattr(q, "base_dist") else q


def _is_straight_through(q: Proposal) -> bool:
    try:
        discrete = q.support.is_discrete
    except (AttributeError, NotImplementedError):
        discrete = False
    # Pyro's straight-through distributions declare a continuous support.
    if discrete or "StraightThrough" in type(q).__name__:
        return True
    return hasattr(q, "base_dist") and _is_straight_through(q.base_dist)
