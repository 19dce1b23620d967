"""Raise a proposal's precision where 16 or 32 bits would spoil the weights or the gradient.

Under autocast a network gives 16-bit parameters. Their draws take few distinct values, and log q
is off by tenths of a nat. `rounding.py` refuses the draws that cannot be mended here.

With a small concentration, a Dirichlet, Beta or Gamma draw can be as small as a float32 gets, and
∇_z log q as large. The gradient is finite again once it has passed through the draw, but on the way
any coefficient over 1, such as aisle_chi2's 2K, overflows it.
"""

import copy
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Beta, Categorical, Dirichlet, Gamma, Independent, Transform

from aisle.inference.estimators.base import Estimator, has
from aisle.inference.proposals.rounding import NARROW, autocast_dtypes
from aisle.inference.torch_compat import (
    beta_as_dirichlet,
    dirichlet_grad,
    is_traced,
    standard_gamma,
    standard_gamma_grad,
    unwrapped,
    validates,
)

_INERT = (torch.Size, bool, int, float, str)
DEEPEST = 8  # levels of attributes, which ends a cycle among them


def full_precision(q: Any) -> Any:
    """q, or a copy of it that holds float32 tensors in place of its 16-bit ones."""
    if torch.compiler.is_compiling() and not autocast_dtypes():
        return q
    return _raised(q, DEEPEST)


def _raised(value: Any, depth: int) -> Any:
    if isinstance(value, Tensor):
        return value.float() if value.dtype in NARROW else value
    if type(value) in (tuple, list, dict):
        if not (
            changes := _changes(value if type(value) is dict else dict(enumerate(value)), depth)
        ):
            return value
        if type(value) is dict:
            return value | changes
        return type(value)([changes.get(index, part) for index, part in enumerate(value)])
    is_part = hasattr(value, "log_prob") or isinstance(value, Transform)
    if not is_part or isinstance(value, nn.Module | type) or not hasattr(value, "__dict__"):
        return value
    if not (changes := _changes(value.__dict__, depth)):
        return value
    wide = copy.copy(value)
    if isinstance(value, Categorical):  # it was normalised in 16 bits
        logits = value.logits.float().log_softmax(-1)
        changes |= {"logits": logits, "probs": logits.exp()}
    for name, part in changes.items():
        object.__setattr__(wide, name, part)
    return wide


def _changes(parts: dict[Any, Any], depth: int) -> dict[Any, Any]:
    changes = {}
    for name, part in parts.items() if depth else ():
        if type(part) not in _INERT and (wide := _raised(part, depth - 1)) is not part:
            changes[name] = wide
    return changes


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
