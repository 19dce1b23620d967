"""Two small models whose posteriors no Gaussian fits, and whose likelihoods are exact."""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor, nn
from torch.distributions import Gamma
from torch.special import log_ndtr

from aisle.data.dataset import DataSummary
from aisle.errors import InputError
from aisle.models.gaussian import LOG_2PI


class _WithMoments(nn.Module, ABC):
    """A model of D independent columns that draws its own data, and knows its posterior."""

    def __init__(self, D: int, data: DataSummary | None) -> None:
        super().__init__()
        if data is not None:
            raise InputError("This model draws its own data. Use data=synthetic.")
        self.D = D

    @abstractmethod
    def posterior_moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Each latent's mean and variance, under the model as it stands."""

    def metrics(self, proposal: nn.Module, x: Tensor) -> dict[str, Tensor]:
        """q's sd over the posterior's, and how far KL(π‖q) lies above that of the best Gaussian."""
        (mean, variance), q = self.posterior_moments(x), proposal(x)
        ratio = q.variance / variance
        excess = (ratio.log() + 1 / ratio + (mean - q.mean).square() / q.variance - 1) / 2
        return {"sd_ratio": (ratio.log().mean() / 2).exp(), "excess_kl": excess.sum(-1).mean()}


class Folded(_WithMoments):
    """z ~ N(½, 1) and x ~ N(a |z|, s²), so each latent's posterior has two unequal modes.

    a and s are learned. They start at 1, and are truly 2 and ½.
    """

    PRIOR_MEAN, TRUE_SLOPE, TRUE_NOISE = 0.5, 2.0, 0.5

    def __init__(self, D: int, data: DataSummary | None = None) -> None:
        super().__init__(D, data)
        self.log_slope = nn.Parameter(torch.zeros(D))
        self.log_noise = nn.Parameter(torch.zeros(D))

    def log_joint(self, z: Tensor, x: Tensor) -> Tensor:
        residual = (x - self.log_slope.exp() * z.abs()) / self.log_noise.exp()
        energy = (z - self.PRIOR_MEAN).square() + residual.square()
        return (-0.5 * energy - self.log_noise - LOG_2PI).sum(-1)

    def simulate(self, N: int) -> Tensor:
        z = self.PRIOR_MEAN + torch.randn(N, self.D)
        return self.TRUE_SLOPE * z.abs() + self.TRUE_NOISE * torch.randn(N, self.D)

    def exact_log_likelihood(self, x: Tensor) -> Tensor:
        return self._sides(x)[0].logsumexp(0).sum(-1)

    def posterior_moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        log_masses, centre, spread = self._sides(x)
        shares, edge = log_masses.softmax(0), centre / spread
        hazard = (-0.5 * (edge.square() + LOG_2PI) - log_ndtr(edge)).exp()
        first = shares * (centre + spread * hazard)
        second = shares * (centre.square() + spread.square() + centre * spread * hazard)
        mean = first[0] - first[1]
        return mean, second.sum(0) - mean.square()

    def _sides(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For z > 0 and z < 0: the log-mass, and the centre and spread of |z|'s cut-off normal."""
        slope, noise = self.log_slope.exp(), (2 * self.log_noise).exp()
        mean, total = x.new_tensor([1, -1]).view(2, 1, 1) * self.PRIOR_MEAN, slope.square() + noise
        centre, spread = (mean * noise + slope * x) / total, (noise / total).sqrt()
        log_normal = -0.5 * ((x - slope * mean).square() / total + total.log() + LOG_2PI)
        return log_normal + log_ndtr(centre / spread), centre, spread


class GammaPoisson(_WithMoments):
    """exp(z) ~ Gamma(α, β) and x ~ Poisson(exp(z)), so a small count's posterior is skewed.

    α and β are learned. They start at 2 and 1, and are truly 0.7 and 0.35.
    """

    TRUE_SHAPE, TRUE_RATE = 0.7, 0.35

    def __init__(self, D: int, data: DataSummary | None = None) -> None:
        super().__init__(D, data)
        self.log_shape = nn.Parameter(torch.full((D,), math.log(2)))
        self.log_rate = nn.Parameter(torch.zeros(D))

    def log_joint(self, z: Tensor, x: Tensor) -> Tensor:
        shape, rate = self._posterior(x)
        return (shape * z - rate * z.exp() + self._log_constant(x)).sum(-1)

    def simulate(self, N: int) -> Tensor:
        return torch.poisson(Gamma(self.TRUE_SHAPE, self.TRUE_RATE).sample((N, self.D)))

    def exact_log_likelihood(self, x: Tensor) -> Tensor:
        shape, rate = self._posterior(x)
        return (shape.lgamma() - shape * rate.log() + self._log_constant(x)).sum(-1)

    def posterior_moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        shape, rate = self._posterior(x)
        return shape.digamma() - rate.log(), shape.polygamma(1)

    def _posterior(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The shape and rate of exp(z)'s posterior."""
        return self.log_shape.exp() + x, self.log_rate.exp() + 1

    def _log_constant(self, x: Tensor) -> Tensor:
        shape = self.log_shape.exp()
        return shape * self.log_rate - shape.lgamma() - (x + 1).lgamma()
