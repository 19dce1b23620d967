"""Importance weights. Particles lie along the first axis."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Weights:
    """The weights that an estimator sees, after any regularisation.

    Each tensor has shape (K, *batch). An observation whose weights are all zero has v = 0.

    Attributes:
        log: log w.
        log_normalised: log v, which stays finite where v underflows.
        normalised: v = w / Σ w.
    """

    log: Tensor
    log_normalised: Tensor
    normalised: Tensor

    @property
    def K(self) -> int:
        """The number of particles."""
        return self.log.shape[0]


def log_ratio(log_gamma: Tensor, log_q: Tensor) -> Tensor:
    """log w, without gradient, in float32 or better."""
    dtype = torch.promote_types(torch.promote_types(log_gamma.dtype, log_q.dtype), torch.float32)
    return log_gamma.detach().to(dtype) - log_q.detach().to(dtype)


def normalise(log_weights: Tensor) -> Weights:
    log_v = log_weights.log_softmax(0).masked_fill(all_zero(log_weights), -math.inf)
    return Weights(log_weights, log_v, log_v.exp())


def temper(weights: Weights, exponent: Tensor | float) -> Weights:
    """Replace w by w^α. A zero weight stays zero, even at α = 0."""
    zero = weights.log.isneginf()
    # Scaling log v, not log w, keeps the rounding small when log w is far from zero.
    scaled = normalise((exponent * weights.log_normalised).masked_fill(zero, -math.inf))
    log_w = (exponent * weights.log).masked_fill(zero, -math.inf)
    return Weights(log_w, scaled.log_normalised, scaled.normalised)


def tempered_shares(weights: Weights, exponent: float) -> Tensor:
    """`temper`'s v alone, for a rule. It is NaN where every weight is zero."""
    scaled = exponent * weights.log_normalised
    return (scaled if exponent else scaled.masked_fill(weights.log.isneginf(), -math.inf)).softmax(
        0
    )


def quick_normalise(log_weights: Tensor) -> Weights:
    """`normalise`, to within rounding. It is faster where weights underflow or are strided."""
    gaps = log_weights - _finite(log_weights.amax(0))
    scaled = quick_exp(gaps)
    total = scaled.sum(0).clamp(min=1)
    return Weights(log_weights, gaps - total.log(), scaled / total)


def log_mean_of(weights: Weights) -> Tensor:
    """log Ẑ, read off the largest weight and its share. It is NaN where every weight is zero."""
    return weights.log.amax(0) - weights.log_normalised.amax(0) - math.log(weights.K)


def log_sum_of_others(log_values: Tensor) -> Tensor:
    """The log of the others' sum, for each particle. Of log v, it is an accurate log(1 − v)."""
    # Taking the largest out of a total would cancel badly, so the rest are summed apart.
    top, leader = log_values.max(0, keepdim=True)
    rest = log_values.scatter(0, leader, -math.inf)
    second = _finite(rest.amax(0, keepdim=True))
    scaled = quick_exp(rest - second)
    total = scaled.sum(0, keepdim=True)
    beside_top = (total - scaled) * quick_exp((second - top).clamp(max=0))
    return (top + beside_top.log1p()).scatter(0, leader, second + total.log())


def quick_exp(x: Tensor) -> Tensor:
    """exp(x). On a CPU, torch's own takes fifty times as long where the result underflows."""
    return (x * (1 / math.log(2))).exp2()


def _finite(largest: Tensor) -> Tensor:
    """A largest log-weight that can be subtracted even where all are −inf."""
    return largest.clamp(min=torch.finfo(largest.dtype).min)


def all_zero(log_weights: Tensor) -> Tensor:
    return log_weights.amax(0).isneginf()


def log_mean(log_weights: Tensor) -> Tensor:
    """log Ẑ, the log of the mean weight."""
    return log_weights.logsumexp(0) - math.log(log_weights.shape[0])


def effective_sample_size(weights: Weights) -> Tensor:
    """1 / Σ v², or 0 where every weight is zero."""
    concentration = weights.normalised.square().sum(0)
    return torch.where(concentration == 0, 0.0, concentration.reciprocal())
