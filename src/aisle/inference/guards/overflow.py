"""Carry a gradient through float64 where float32 would overflow.

With a small concentration, a Dirichlet, Beta or Gamma draw can be as small as a float32 gets, and
∇_z log q as large. The gradient is finite again once it has passed through the draw, but on the way
any coefficient over 1, such as aisle_chi2's 2K, overflows it.
"""

import copy
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Beta, Dirichlet, Gamma, Independent

from aisle.inference.estimators.base import Estimator, has
from aisle.inference.latents import Latents, floats_in, with_floats
from aisle.inference.proposals.layered import Layered
from aisle.inference.proposals.precision import full_precision
from aisle.inference.proposals.stratified import Stratified
from aisle.inference.protocols import is_density
from aisle.inference.torch_compat import (
    beta_as_dirichlet,
    dirichlet_grad,
    is_traced,
    standard_gamma,
    standard_gamma_grad,
    unwrapped,
    validates,
)

Narrowing = Callable[[Latents], Latents]


def can_overflow(estimator: Estimator) -> bool:
    """Whether the estimator's gradient passes through ∇_z log q on its own."""
    is_safe = has(estimator, "plain") or has(estimator, "redraws_prior")
    return estimator.needs_rsample and not is_safe and not is_traced()


def widened(q: Any) -> tuple[Any, Narrowing | None]:
    """q with float64 draws in each part that needs them, and how to cast them back, if any may."""
    if isinstance(q, Layered) and type(q).log_prob is Layered.log_prob:
        return _widened_layers(q)
    if type(q) is Stratified and all(map(_is_at_risk, q.components)):
        mixture = copy.copy(q)
        mixture.components = [Widened(component) for component in q.components]
        return mixture, lambda z: with_floats(z, [part.float() for part in floats_in(z)])
    return (Widened(q), Tensor.float) if _is_at_risk(q) else (q, None)


def _widened_layers(q: Layered) -> tuple[Layered, Narrowing]:
    narrowings: dict[int, Narrowing | None] = {}  # a layer shows its kind only once it is built

    def narrowed(z: Latents) -> Latents:
        parts = list(z.values() if q.names else z)
        casts = [narrowings[i] for i in range(len(parts))]
        return q.pack(
            [cast(part) if cast else part for cast, part in zip(casts, parts, strict=True)]
        )

    def built(i: int, layer: Any) -> Any:
        wide, narrowings[i] = widened(full_precision(layer))
        return wide

    def wrapped(i: int, layer: Any) -> Any:
        return built(i, layer) if is_density(layer) else lambda z: built(i, layer(narrowed(z)))

    wide = copy.copy(q)
    wide.layers = tuple(wrapped(i, layer) for i, layer in enumerate(q.layers))
    return wide, narrowed


def _is_at_risk(q: Any) -> bool:
    base = unwrapped(q)
    if type(base) not in (Dirichlet, Beta, Gamma):
        return False
    concentration: Tensor = beta_as_dirichlet(base).concentration
    return concentration.dtype == torch.float32 and not concentration.is_mps


class Widened:
    """The same draws as q's own, as float64 tensors with a float64 path to its parameters."""

    def __init__(self, q: Any) -> None:
        self._validate_args = validates(q)
        self._narrow = base = unwrapped(q)
        parameters = {name: getattr(base, name).double() for name in base.arg_constraints}
        self._base = type(base)(**parameters, validate_args=False)
        self._wide = (
            self._base if base is q else Independent(self._base, q.reinterpreted_batch_ndims, False)
        )

    def log_prob(self, z: Tensor) -> Tensor:
        log_q: Tensor = self._wide.log_prob(z).float()
        return log_q

    def rsample(self, shape: torch.Size) -> Tensor:
        if type(self._base) is not Gamma:
            narrow, wide = map(beta_as_dirichlet, (self._narrow, self._base))
            z = _along_the_simplex(narrow.sample(shape).double(), wide.concentration)
            return z[..., 0] if type(self._base) is Beta else z
        with torch.no_grad():  # as Gamma.rsample draws it
            alpha = self._narrow.concentration.expand(*shape, *self._narrow.batch_shape)
            standard = standard_gamma(alpha)
            z = (standard / self._narrow.rate).clamp(min=torch.finfo(torch.float32).tiny).double()
            slope = standard_gamma_grad(alpha.double(), standard.double())
        moving = (standard + slope * (self._base.concentration - alpha)) / self._base.rate
        return z + (moving - moving.detach())


def _along_the_simplex(z: Tensor, concentration: Tensor) -> Tensor:
    """z, with the derivative that torch's own Dirichlet gives it."""
    alpha = concentration.detach().expand_as(z)
    slope = dirichlet_grad(z, alpha, alpha.sum(-1, keepdim=True).expand_as(z))
    change = slope * (concentration - concentration.detach())
    return z + change - z * change.sum(-1, keepdim=True)
