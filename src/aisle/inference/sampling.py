"""Draw particles from a proposal, with or without a gradient."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch.distributions import Normal

from aisle.inference.estimators.base import Estimator, ImpossiblePairing, has
from aisle.inference.estimators.table import ESTIMATORS
from aisle.inference.latents import Latents, detached, map_tensors, tensors_in
from aisle.inference.proposals.precision import undo_autocast
from aisle.inference.torch_compat import is_traced, under_torch_func, unwrapped

# Anything with `log_prob`, and `rsample` or `sample`.
Proposal = Any
Shape = tuple[int, ...]
Draw = Callable[[Proposal, Shape], Latents]


class Composite(ABC):
    """A proposal made of others, each of which is drawn in the way that is asked for."""

    def sample(self, sample_shape: Sequence[int] = ()) -> Latents:
        """Draw every part, without gradients."""
        return self._draw(draw_fixed, tuple(sample_shape))

    def rsample(self, sample_shape: Sequence[int] = ()) -> Latents:
        """Draw every part with gradients. Each must be continuous."""
        return self._draw(draw_reparametrised, tuple(sample_shape))

    @abstractmethod
    def _draw(self, draw: Draw, shape: Shape) -> Latents: ...


def draw_fixed(q: Proposal, shape: Shape) -> Latents:
    """Draws that carry no gradient."""
    with torch.no_grad():
        return detached(draw_any(q, shape))


def draw_any(q: Proposal, shape: Shape) -> Latents:
    """Draws that carry a gradient wherever they have a true one."""
    if isinstance(q, Composite) and type(q).sample is Composite.sample:
        return q._draw(draw_any, shape)
    # rsample comes first so that one seed gives every estimator the same draws.
    if not getattr(q, "has_rsample", not hasattr(q, "sample")):
        with torch.no_grad():
            return map_tensors(undo_autocast, q.sample(torch.Size(shape)))
    z = map_tensors(undo_autocast, _rsample(q, shape))
    return detached(z) if is_straight_through(q) else z


def draw_reparametrised(q: Proposal, shape: Shape) -> Latents:
    """Draws that are differentiable functions of the proposal's parameters."""
    if not getattr(q, "has_rsample", hasattr(q, "rsample")):
        raise no_path(f"{type(_innermost(q)).__name__} has no rsample")
    if is_straight_through(q):
        raise no_path(f"{type(_innermost(q)).__name__} is discrete, whatever its rsample claims")
    z = _rsample(q, shape)
    # A composite's parts have been checked, and it may add a label.
    if not isinstance(q, Composite) and not all(
        part.is_floating_point() for part in tensors_in(detached(z))
    ):
        raise no_path("the proposal's rsample returned integers")
    return map_tensors(undo_autocast, z)


def warn_of_moving_support(q: Proposal, estimator: Estimator) -> None:
    """Warn if q's support moves with its parameters, which biases all but the plain forms."""
    if has(estimator, "plain") or is_traced():
        return
    support = support_of(_innermost(q))
    bounds = [getattr(support, side, None) for side in ("lower_bound", "upper_bound")]
    if any(getattr(bound, "requires_grad", False) for bound in bounds):
        warnings.warn(
            "The proposal's support depends on its parameters, which biases this estimator. "
            "Use estimator='iwae', or a proposal with a fixed support.",
            stacklevel=3,
        )


def no_path(cause: str) -> ImpossiblePairing:
    usable = ", ".join(name for name, e in ESTIMATORS.items() if not e.needs_rsample)
    return ImpossiblePairing(
        f"This estimator differentiates through continuous draws, but {cause}. "
        f"Use one that needs no rsample: {usable}."
    )


def support_of(q: Proposal) -> Any:
    """The distribution's support, or None if it declares none."""
    try:
        return q.support
    except (AttributeError, NotImplementedError):
        return None


def _innermost(q: Proposal) -> Proposal:
    return _innermost(q.base_dist) if hasattr(q, "base_dist") else q


def is_straight_through(q: Proposal) -> bool:
    discrete = getattr(support_of(q), "is_discrete", False)
    # Pyro's straight-through distributions declare a continuous support.
    if discrete or "StraightThrough" in type(q).__name__:
        return True
    return hasattr(q, "base_dist") and is_straight_through(q.base_dist)


def _rsample(q: Proposal, shape: Shape) -> Latents:
    if under_torch_func() and type(normal := unwrapped(q)) is Normal:
        # Its own rsample fills a tensor in place, which vmap cannot make differ between examples.
        loc = normal.loc
        noise = torch.randn((*shape, *loc.shape), dtype=loc.dtype, device=loc.device)
        return loc + noise * normal.scale
    return q.rsample(torch.Size(shape))
