"""AISLE estimators for f-divergences between the posterior and the proposal.

With y = K·v, the reparametrised form has p = y² f″(y) / K, and the other form has
s = (y f′(y) − f(y)) / K (Finke and Thiery 2019).
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from aisle.inference.checks import check_function, check_number
from aisle.inference.devices import in_float64
from aisle.inference.estimators.base import Estimator
from aisle.inference.torch_compat import is_traced
from aisle.inference.weights import Weights

# Stands in for y = 0, where f may be undefined. Its square is still a normal float64.
SMALLEST_RATIO = 1e-150


def alpha_divergence(order: float, *, reparametrised: bool = True) -> Estimator:
    """The estimator for the α-divergence, whose f(y) is y^a / (a (a − 1)), with a = `order` > 0.

    Order 1 is the inclusive KL divergence, and order 2 is half the χ² divergence.

    Example:
        >>> alpha_divergence(0.5, reparametrised=False).needs_rsample
        False
    """
    check_number("order", order)
    if not 0 < order < math.inf:
        raise ValueError(f"order must be above 0, not {order}. The limit at 0 is 'exclusive_kl'.")

    def power(w: Weights) -> Tensor:
        """y^a / K, through logarithms: v can underflow where its power does not."""
        return (order * w.log_normalised + (order - 1) * math.log(w.K)).exp()

    if not reparametrised:
        return _descending(f"aisle_alpha_norep({order:g})", score=lambda w: power(w) / order)
    name = f"aisle_alpha({order:g})"
    if order < 1:
        return _descending(name, path=power)
    return _descending(name, path_over_weight=lambda w: (w.K * w.normalised) ** (order - 1))


def f_divergence(f: Callable[[Tensor], Tensor], *, reparametrised: bool = True) -> Estimator:
    """The estimator for a convex function `f`, written elementwise in torch operations.

    Autograd supplies f′ and f″, in float64, at y ≥ 1e-150. An `f` that is not convex is refused.

    Example:
        >>> hellinger = f_divergence(lambda y: (y.sqrt() - 1) ** 2)
    """
    check_function("f", f, "a tensor")
    grid = torch.logspace(-4, 4, 161, dtype=torch.float64, device="cpu")
    curvature = _derivatives(f, grid)[2]
    if not ((curvature >= -1e-9).all() and (curvature > 0).any()):
        at = int(curvature.argmin())
        raise ValueError(
            f"f must be convex and curved, but f″({grid[at]:.3g}) = {curvature[at]:.3g}."
        )

    def coefficient(w: Weights) -> Tensor:
        y = (w.K * in_float64(w.log_normalised).exp()).clamp(min=SMALLEST_RATIO)
        value, first, second = _derivatives(f, y)
        return ((y * y * second if reparametrised else y * first - value) / w.K).to(w.log)

    if reparametrised:
        return _descending("aisle_f", path=coefficient)
    return _descending("aisle_f_norep", score=coefficient)


def jensen_shannon(y: Tensor) -> Tensor:
    """The f of twice the Jensen–Shannon divergence."""
    return y * y.log() - (1 + y) * ((1 + y) / 2).log()


@torch.enable_grad()
def _derivatives(f: Callable[[Tensor], Tensor], y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    if is_traced():
        slope = torch.func.grad(lambda y: f(y).sum())
        return (
            f(y).detach(),
            slope(y).detach(),
            torch.func.grad(lambda y: slope(y).sum())(y).detach(),
        )
    y = y.detach().requires_grad_()
    value = f(y)
    if not isinstance(value, Tensor) or value.shape != y.shape or not value.requires_grad:
        raise ValueError("f must map a tensor to one of the same shape, in torch operations.")
    (first,) = torch.autograd.grad(value.sum(), y, create_graph=True)
    second = torch.autograd.grad(first.sum(), y)[0] if first.requires_grad else torch.zeros_like(y)
    return value.detach(), first.detach(), second


def _descending(name: str, **rules: Any) -> Estimator:
    return Estimator(name, _traits=("own_divergence", "coupled"), **rules)
