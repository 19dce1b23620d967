"""A linear-Gaussian state-space model, whose posterior and likelihood are known exactly."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, Normal

from aisle.errors import InputError


class Chain(NamedTuple):
    """z_t ~ N(slope_t z_{t−1} + offset_t, scale_t²), with z_{−1} = 0. Time is the last axis."""

    slope: Tensor
    offset: Tensor
    scale: Tensor


class LinearGaussian(nn.Module):
    """z_t = a z_{t−1} + N(0, 1) and x_t = z_t + N(0, noise²), from z_{−1} = 0. It learns a."""

    data_source = "synthetic"

    def __init__(self, length: int = 25, true_a: float = 0.9, noise: float = 0.7) -> None:
        super().__init__()
        if length < 1 or not noise > 0 or not abs(true_a) <= 1:
            raise InputError("Use model.length ≥ 1, model.noise > 0 and model.true_a in [−1, 1].")
        self.length, self.true_a, self.noise = length, true_a, noise
        self.a = nn.Parameter(torch.tensor(0.5))

    def transition(self, t: int, z: Tensor | None, x: Tensor) -> Distribution:
        return _normal(x.new_zeros(()) if z is None else self.a * z, x.new_ones(()))

    def log_likelihood(self, t: int, z: Tensor, x: Tensor) -> Tensor:
        return _normal(z, x.new_full((), self.noise)).log_prob(x[:, t])

    def simulate(self, N: int) -> Tensor:
        states = torch.randn(N, self.length)
        for t in range(1, self.length):
            states[:, t] += self.true_a * states[:, t - 1]
        return states + self.noise * torch.randn_like(states)

    def exact_log_likelihood(self, x: Tensor) -> Tensor:
        """Each sequence's log-likelihood, by the Kalman filter."""
        mean, variance, total = x.new_zeros(()), x.new_ones(()), x.new_zeros(())
        for observed in x.T:
            spread = variance + self.noise**2
            total = total + _normal(mean, spread.sqrt()).log_prob(observed)
            mean = self.a * (mean + variance / spread * (observed - mean))
            variance = self.a**2 * variance * self.noise**2 / spread + 1
        return total

    def exact_posterior(self, x: Tensor) -> Chain:
        """The posterior as a chain, by a backward pass over what each state's future says of it."""
        precision, pull, steps = x.new_zeros(len(x)), x.new_zeros(len(x)), []
        for observed in x.T.flip(0):
            precision, pull = precision + self.noise**-2, pull + observed / self.noise**2
            variance = 1 / (1 + precision)
            steps.append(torch.stack([self.a * variance, pull * variance, variance.sqrt()]))
            precision, pull = self.a**2 * precision * variance, self.a * pull * variance
        return Chain(*torch.stack(steps[::-1], -1))

    def metrics(self, proposal: Any, x: Tensor) -> dict[str, Tensor]:
        values = {
            "a_error": (self.a - self.true_a).abs(),
            "exact_log_likelihood": self.exact_log_likelihood(x).mean(),
        }
        if hasattr(proposal, "chain"):
            kl = divergence(self.exact_posterior(x), Chain(*proposal.chain(x)))
            values["kl_inclusive"] = kl.mean()
        return values


def divergence(p: Chain, q: Chain) -> Tensor:
    """KL(p ‖ q) of whole trajectories."""
    mean = variance = total = p.offset.new_zeros(())
    for t in range(p.offset.shape[-1]):
        (slope, offset, scale), other = (part[..., t] for part in p), Chain(*(s[..., t] for s in q))
        gap = slope - other.slope
        squares = (gap * mean + offset - other.offset) ** 2 + gap**2 * variance + scale**2
        total = total + (other.scale / scale).log() + (squares / other.scale**2 - 1) / 2
        mean, variance = slope * mean + offset, slope**2 * variance + scale**2
    return total


def _normal(mean: Tensor, scale: Tensor) -> Normal:
    return Normal(mean, scale, validate_args=False)
