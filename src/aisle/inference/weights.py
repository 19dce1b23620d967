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


def all_zero(log_weights: Tensor) -> Tensor:
    return log_weights.amax(0).isneginf()


def log_mean(log_weights: Tensor) -> Tensor:
    """log Ẑ, the log of the mean weight."""
    return log_weights.logsumexp(0) - math.log(log_weights.shape[0])


def effective_sample_size(weights: Weights) -> Tensor:
    """1 / Σ v², or 0 where every weight is zero."""
    concentration = weights.normalised.square().sum(0)
    return torch.where(concentration == 0, 0.0, concentration.reciprocal())
