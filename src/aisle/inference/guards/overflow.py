"""Carry a gradient through float64 where float32 would overflow.

With a small concentration, a Dirichlet, Beta or Gamma draw can be as small as a float32 gets, and
∇_z log q as large. The gradient is finite again once it has passed through the draw, but on the way
any coefficient over 1, such as aisle_chi2's 2K, overflows it.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Beta, Dirichlet, Gamma, Independent

from aisle.inference.estimators.base import Estimator, has
from aisle.inference.torch_compat import (
    beta_as_dirichlet,
    dirichlet_grad,
    is_traced,
    standard_gamma,
    standard_gamma_grad,
    unwrapped,
    validates,
)


def needs_widening(q: Any, estimator: Estimator) -> bool:
    """Whether this estimator could overflow on float32 draws from q."""
    if (
        not estimator.needs_rsample
        or has(estimator, "plain")
        or has(estimator, "redraws_prior")
        or is_traced()
    ):
        return False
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


def in_float32(log_joint: Callable[[Tensor], Any], z: Tensor) -> Any:
    return log_joint(z.float())


def _along_the_simplex(z: Tensor, concentration: Tensor) -> Tensor:
    """z, with the derivative that torch's own Dirichlet gives it."""
    alpha = concentration.detach().expand_as(z)
    slope = dirichlet_grad(z, alpha, alpha.sum(-1, keepdim=True).expand_as(z))
    change = slope * (concentration - concentration.detach())
    return z + change - z * change.sum(-1, keepdim=True)
