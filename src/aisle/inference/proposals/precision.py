"""Raise a proposal's precision where 16 or 32 bits would spoil the weights or the gradient.

Under autocast a network gives 16-bit parameters, whose log q is off by tenths of a nat.

With a small concentration, a Dirichlet, Beta or Gamma draw can be as small as a float32 gets, and
∇_z log q as large. The gradient is finite again once it has passed through the draw, but on the way
any coefficient over 1, such as aisle_chi2's 2K, overflows it.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Beta, Dirichlet, Gamma, Independent, Normal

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


def full_precision(q: Any) -> Any:
    """q, with float32 parameters if it is a Normal that autocast made."""
    normal = unwrapped(q)
    if type(normal) is not Normal or not torch.is_autocast_enabled(_autocast_device(normal.loc)):
        return q
    wide = Normal(undo_autocast(normal.loc), undo_autocast(normal.scale), validate_args=False)
    return wide if q is normal else Independent(wide, len(q.event_shape), validate_args=False)


def undo_autocast(tensor: Tensor) -> Tensor:
    """The tensor, in float32 if autocast made it 16 bits wide."""
    narrow = tensor.dtype in (torch.float16, torch.bfloat16)
    return (
        tensor.float() if narrow and torch.is_autocast_enabled(_autocast_device(tensor)) else tensor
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


def _autocast_device(tensor: Tensor) -> str:
    kind = tensor.device.type  # torch 2.11 cannot compile the question of whether it has autocast
    return kind if torch.compiler.is_compiling() or torch.amp.is_autocast_available(kind) else "cpu"
