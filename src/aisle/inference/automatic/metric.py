"""A Gaussian's shape, fitted to draws and to the gradients there, as in nutpie.

For a Gaussian posterior the fit is exact, wherever the draws lie (Seyboldt, Carlson and Carpenter).
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

LARGEST_DENSE = 1000  # unknowns; beyond it, a matrix costs more than a gradient
LEAST_RATIO = 2.0


@dataclass(frozen=True)
class Metric:
    """The covariance A Aᵀ. A is a matrix, or the vector of its diagonal."""

    factor: Tensor

    def colour(self, white: Tensor) -> Tensor:
        return white * self.factor if self.factor.ndim == 1 else white @ self.factor.T

    def white_slope(self, slope: Tensor) -> Tensor:
        return slope * self.factor if self.factor.ndim == 1 else slope @ self.factor


def rough_metric(draws: Tensor, slopes: Tensor) -> Metric:
    """A diagonal metric from medians, for chains that are still far apart."""
    return Metric(
        _scales(*((v - v.median(0).values).abs().median(0).values for v in (draws, slopes)))
    )


def fitted_metric(draws: Tensor, slopes: Tensor) -> Metric:
    """Scale each coordinate, and then each direction whose variance is off by `LEAST_RATIO`."""
    scale = _scales(draws.std(0), slopes.std(0))
    size = len(scale)
    if not 1 < size <= min(LARGEST_DENSE, len(draws) / 2) or not slopes.std(0).all():
        return Metric(scale)
    ridge = 1e-12 * torch.eye(size, dtype=scale.dtype)
    spread, steepness = (v.T.cov() + ridge for v in (draws / scale, slopes * scale))
    if not (spread + steepness).isfinite().all():
        return Metric(scale)
    # The geometric mean of the draws' covariance and the inverse of the gradients'.
    root, inverse = _power(steepness, 0.5), _power(steepness, -0.5)
    variances, axes = torch.linalg.eigh(inverse @ _power(root @ spread @ root, 0.5) @ inverse)
    variances = variances.clamp(min=1e-12)
    sds = variances.sqrt().where(variances.log().abs() > math.log(LEAST_RATIO), 1)
    return Metric(scale[:, None] * axes * sds)


def _scales(spread: Tensor, steepness: Tensor) -> Tensor:
    """√(spread / steepness), or the spread alone where the gradient tells nothing."""
    scale = (spread / steepness).sqrt()
    scale = scale.where(scale.isfinite(), spread)
    return scale.where(scale.isfinite() & (scale > 0), 1)


def _power(matrix: Tensor, power: float) -> Tensor:
    values, axes = torch.linalg.eigh(matrix)
    result: Tensor = (axes * values.clamp(min=1e-16 * values[-1].item()) ** power) @ axes.T
    return result
