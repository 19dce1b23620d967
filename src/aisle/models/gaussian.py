"""The paper's model: z ~ N(μ, Σ) and x | z ~ N(z, I), for many replicates at once."""

import math

import torch
from torch import Tensor, nn

from aisle.errors import InputError
from aisle.streams import Stream, replicate_normals

LOG_2PI = math.log(2 * math.pi)


class Gaussian(nn.Module):
    """The model with Σ_de = variance × correlation^|d − e|, whose inverse is tridiagonal.

    x has shape (N, replicates, D), and each replicate has its own μ. With `learn`, μ starts from
    N(0, I); otherwise `fit_mean` fixes it at its maximum-likelihood value.
    """

    covariance: Tensor
    precision: Tensor

    def __init__(
        self,
        D: int,
        replicates: int,
        seed: int,
        variance: float = 1.0,
        correlation: float = 0.0,
        learn: bool = False,
    ) -> None:
        super().__init__()
        if not (0 < variance < math.inf and -1 < correlation < 1):
            raise InputError("model.variance must be above 0, and model.correlation in (-1, 1).")
        lag = (torch.arange(D)[:, None] - torch.arange(D)).abs().double()
        covariance = variance * correlation**lag
        self.register_buffer("covariance", covariance)
        self.register_buffer("precision", covariance.inverse() * (lag <= 1))
        self.log_normaliser = -D * LOG_2PI - 0.5 * covariance.logdet().item()
        start = replicate_normals(seed, Stream.MODEL_START, replicates, D)
        self.mu = nn.Parameter(start, requires_grad=learn)

    def log_joint(self, z: Tensor, x: Tensor) -> Tensor:
        centred, residual = z - self.mu, x - z
        energy = (centred @ self.precision) * centred + residual.square()
        return self.log_normaliser - 0.5 * energy.sum(-1)

    def simulate(self, N: int, seed: int) -> Tensor:
        """Draw observations of shape (N, replicates, D), each replicate with a true μ ~ N(0, I)."""
        replicates, D = self.mu.shape
        true_mean = replicate_normals(seed, Stream.TRUE_MEAN, replicates, D)
        noise = replicate_normals(seed, Stream.OBSERVATIONS, replicates, N, D).transpose(0, 1)
        factor = torch.linalg.cholesky(self._marginal_covariance())
        return (true_mean + noise @ factor.T).contiguous()

    def sample_joint(self, count: int) -> tuple[Tensor, Tensor]:
        noise = self.mu.new_empty(2, count, *self.mu.shape).normal_()
        z = self.mu + noise[0] @ torch.linalg.cholesky_ex(self.covariance).L.T
        return z, z + noise[1]

    @staticmethod
    def maximum_likelihood_mean(x: Tensor) -> Tensor:
        # Summing in order keeps the last bit the same at any thread count.
        return x.cumsum(0)[-1] / len(x)

    @torch.no_grad()
    def fit_mean(self, x: Tensor) -> None:
        self.mu.copy_(self.maximum_likelihood_mean(x))

    def posterior_precision(self) -> Tensor:
        """P⁻¹ = Σ⁻¹ + I."""
        return self.precision + torch.eye(len(self.precision)).to(self.precision)

    def posterior_covariance(self) -> Tensor:
        return self.posterior_precision().inverse()

    def posterior_mean(self, x: Tensor) -> Tensor:
        """P (Σ⁻¹ μ + x)."""
        return (self.mu @ self.precision + x) @ self.posterior_covariance()

    def log_evidence(self, x: Tensor) -> Tensor:
        """log N(x; μ, Σ + I)."""
        covariance, centred = self._marginal_covariance(), x - self.mu
        distance = ((centred @ covariance.inverse()) * centred).sum(-1)
        return -0.5 * (distance + covariance.logdet() + len(covariance) * LOG_2PI)

    def _marginal_covariance(self) -> Tensor:
        return self.covariance + torch.eye(len(self.covariance)).to(self.covariance)
