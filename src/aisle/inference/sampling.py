"""Draw particles from a proposal, with or without a gradient."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Normal

from aisle.inference.estimators.base import Estimator, ImpossiblePairing, has
from aisle.inference.estimators.table import ESTIMATORS
from aisle.inference.latents import Latents, detached, floats_in, map_tensors, tensors_in
from aisle.inference.proposals.point_mass import (
    refusing_point_mass,
)
from aisle.inference.proposals.precision import Widened
from aisle.inference.proposals.rounding import (
    NARROW,
    ROUNDED_DRAWS,
    autocast_dtypes,
    refusing_rounded,
)
from aisle.inference.torch_compat import is_traced, under_torch_func, unwrapped

# Anything with `log_prob`, and `rsample` or `sample`.
Proposal = Any
Shape = tuple[int, ...]
Draw = Callable[[Proposal, Shape], Latents]


class Composite(ABC):
    """A proposal made of others, each of which is drawn in the way that is asked for."""

    def sample(self, sample_shape: Sequence[int] = ()) -> Latents:
        """Draw every part, without gradients."""
        with torch.no_grad():
            return self._draw(draw_fixed, tuple(sample_shape))

    def rsample(self, sample_shape: Sequence[int] = ()) -> Latents:
        """Draw every part with gradients. Each must be continuous."""
        return self._draw(draw_reparametrised, tuple(sample_shape))

    @abstractmethod
    def _draw(self, draw: Draw, shape: Shape) -> Latents: ...


def draw_for(estimator: Estimator, q: Proposal, shape: Shape) -> Latents:
    """Draws in the way that the estimator needs."""
    draw = draw_reparametrised if estimator.needs_rsample else draw_any
    if _learns_point_masses(estimator):
        return draw(q, shape)
    return _without_point_masses(draw, q, shape)


def draw_fixed(q: Proposal, shape: Shape) -> Latents:
    """Draws that carry no gradient. While gradients are on, no point mass may be in need of one."""
    if _draws_as_torch_does(q):
        with torch.no_grad():
            return detached(draw_any(q, shape))
    if _is_made_of_parts(q):
        return q._draw(draw_fixed, shape)
    return detached(_without_point_masses(draw_any, q, shape))


def draw_any(q: Proposal, shape: Shape) -> Latents:
    """Draws that carry a gradient wherever they have a true one."""
    if _is_made_of_parts(q):
        return q._draw(draw_any, shape)
    # rsample comes first so that one seed gives every estimator the same draws.
    if not getattr(q, "has_rsample", not hasattr(q, "sample")):
        with torch.no_grad():
            return _unrounded(q, partial(q.sample, torch.Size(shape)), continuous=False)
    z = _unrounded(q, partial(_rsample, q, shape), continuous=not is_straight_through(q))
    return detached(z) if is_straight_through(q) else z


def draw_reparametrised(q: Proposal, shape: Shape) -> Latents:
    """Draws that are differentiable functions of the proposal's parameters."""
    if not getattr(q, "has_rsample", hasattr(q, "rsample")):
        raise no_path(f"{type(_innermost(q)).__name__} has no rsample")
    if is_straight_through(q):
        raise no_path(f"{type(_innermost(q)).__name__} is discrete, whatever its rsample claims")
    z = _unrounded(q, partial(_rsample, q, shape), continuous=True)
    # A composite's parts have been checked, and it may add a label.
    if not isinstance(q, Composite) and not all(
        part.is_floating_point() for part in tensors_in(detached(z))
    ):
        raise no_path("the proposal's rsample returned integers")
    return z


def warn_of_moving_support(q: Proposal, estimator: Estimator) -> None:
    """Warn if q's bounds move with its parameters, which biases all but the plain forms."""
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


def _learns_point_masses(estimator: Estimator) -> bool:
    return estimator.needs_rsample and (has(estimator, "plain") or has(estimator, "unscaled"))


def _without_point_masses(draw: Draw, q: Proposal, shape: Shape) -> Latents:
    if _is_exempt(q):
        return draw(q, shape)
    earlier: list[Tensor] = []

    def checked(part: Proposal, shape: Shape) -> Latents:
        if _is_made_of_parts(part) and type(part).rsample is Composite.rsample:
            return part._draw(checked, shape)
        exempt = _is_exempt(part)
        z = draw(part, shape) if exempt else refusing_point_mass(draw, part, shape, earlier)
        earlier.extend(floats_in(z))
        return z

    return checked(q, shape)


def _is_exempt(q: Proposal) -> bool:
    """Whether q cannot be a point mass, or it does not matter, or its values cannot be read."""
    return (
        is_traced() or not torch.is_grad_enabled() or _draws_as_torch_does(q) or type(q) is Widened
    )


def _is_made_of_parts(q: Proposal) -> bool:
    return isinstance(q, Composite) and type(q).sample is Composite.sample


def _draws_as_torch_does(q: Proposal) -> bool:
    if torch.compiler.is_compiling():
        return not isinstance(q, Composite)
    own = _is_torchs(getattr(q, "rsample", None)) and _is_torchs(getattr(q, "sample", None))
    return own and (not hasattr(q, "base_dist") or _draws_as_torch_does(q.base_dist))


def _is_torchs(code: Any) -> bool:
    return (getattr(code, "__module__", None) or "").startswith("torch.distributions.")


def _runs_no_network(q: Any) -> bool:
    """Whether every transform in q is one of torch's own."""
    inner = [*getattr(q, "transforms", ()), *getattr(q, "parts", ())]
    inner += [q.base_transform] if hasattr(q, "base_transform") else []
    own = all(_is_torchs(type(part)) and _runs_no_network(part) for part in inner)
    return own and (not hasattr(q, "base_dist") or _runs_no_network(q.base_dist))


def _unrounded(q: Proposal, sample: Callable[[], Latents], continuous: bool) -> Latents:
    """The draw, in 32 bits or more. One that was rounded to 16 on the way is refused."""
    if (
        torch.compiler.is_compiling()
        or not (kinds := autocast_dtypes())
        or isinstance(q, Composite)
    ):
        z = sample()
    else:
        with ExitStack() as stack:
            # A network must keep the precision in which log_prob will run it again.
            for kind in kinds if _draws_as_torch_does(q) and _runs_no_network(q) else ():
                stack.enter_context(torch.autocast(kind, enabled=False))
            z = refusing_rounded(sample)

    def widened(part: Tensor) -> Tensor:
        if part.dtype not in NARROW:
            return part
        # Zeros and ones are exact.
        if continuous or not (is_traced() or torch.equal(part, part.bool().to(part.dtype))):
            raise ValueError(ROUNDED_DRAWS)
        return part.float()

    return map_tensors(widened, z)


def _rsample(q: Proposal, shape: Shape) -> Latents:
    if under_torch_func() and type(normal := unwrapped(q)) is Normal:
        # Its own rsample fills a tensor in place, which vmap cannot make differ between examples.
        loc = normal.loc
        noise = torch.randn((*shape, *loc.shape), dtype=loc.dtype, device=loc.device)
        return loc + noise * normal.scale
    return q.rsample(torch.Size(shape))
