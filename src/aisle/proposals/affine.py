"""The study's proposals, N(Ax + b, C), with one set of parameters for each replicate."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, Independent, MultivariateNormal, Normal

from aisle.errors import InputError
from aisle.streams import Stream, replicate_normals


class Affine(nn.Module):
    """N(Ax + b, C), with C = diag(exp 2c) or a fixed `variance` × I. Entries start from N(0, 1)."""

    def __init__(self, D: int, replicates: int, seed: int, variance: float | None = None) -> None:
        super().__init__()
        if variance is not None and not 0 < variance < math.inf:
            raise InputError(f"proposal.variance must be above 0, not {variance}.")
        start = replicate_normals(seed, Stream.PROPOSAL_START, replicates, D + 2, D)
        if variance is not None:
            start[:, D + 1] = 0.5 * math.log(variance)
        self.A = nn.Parameter(start[:, :D].contiguous())
        self.b = nn.Parameter(start[:, D].contiguous())
        self.c = nn.Parameter(start[:, D + 1].contiguous(), requires_grad=variance is None)

    def forward(self, x: Tensor) -> Distribution:
        normal = Normal(self.mean(x), self.c.exp(), validate_args=False)
        return Independent(normal, 1, validate_args=False)

    def mean(self, x: Tensor) -> Tensor:
        return torch.einsum("rde,nre->nrd", self.A, x).contiguous() + self.b

    def scale_tril(self) -> Tensor:
        """The Cholesky factor of C."""
        return self.c.exp().diag_embed()

    @staticmethod
    def best_c(posterior_covariance: Tensor) -> Tensor:
        """The c that minimises the inclusive KL divergence."""
        return 0.5 * posterior_covariance.diagonal().log()


class AffineFull(Affine):
    """N(Ax + b, LLᵀ), where L has exp c on its diagonal and free entries, at first 0, below it."""

    def __init__(self, D: int, replicates: int, seed: int) -> None:
        super().__init__(D, replicates, seed)
        self.lower = nn.Parameter(torch.zeros_like(self.A))

    def forward(self, x: Tensor) -> Distribution:
        return _SharedScaleNormal(self.mean(x), scale_tril=self.scale_tril(), validate_args=False)

    def scale_tril(self) -> Tensor:
        return super().scale_tril() + self.lower.tril(-1)

    @staticmethod
    def best_c(posterior_covariance: Tensor) -> Tensor:
        return torch.linalg.cholesky(posterior_covariance).diagonal().log()


class _SharedScaleNormal(MultivariateNormal):
    """A normal that draws without torch's copy of L for every particle: 1/D of the memory."""

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        noise = self.loc.new_empty(*sample_shape, *self.loc.shape).normal_()
        return self.loc + torch.einsum("rde,...re->...rd", self._unbroadcasted_scale_tril, noise)
