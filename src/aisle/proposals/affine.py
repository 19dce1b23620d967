"""The study's Gaussian proposals, whose means are affine in x, and their exact errors."""

import math
from collections.abc import Sequence
from typing import Any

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


def parameter_errors(model: Any, proposal: Any, x: Tensor) -> dict[str, Tensor]:
    """Each replicate's mean absolute distance from the optimum at the maximum-likelihood θ."""
    P, best_mu = model.posterior_covariance(), model.maximum_likelihood_mean(x)
    errors = {
        "b_error": proposal.b - best_mu @ model.precision @ P,
        "A_error": proposal.A - P,
        "c_error": proposal.c - proposal.best_c(P),
    }
    if model.mu.requires_grad:
        errors["mu_error"] = model.mu - best_mu
    return {name: error.abs().flatten(1).mean(1) for name, error in errors.items()}


def exact_divergences(model: Any, proposal: Any, x: Tensor) -> dict[str, Tensor]:
    """KL(π‖q), KL(q‖π) and χ²(π‖q) for each replicate, averaged over the observations.

    They are written in the coordinates where π is N(0, I) and q is N(shift, factor · factorᵀ).
    """
    root = torch.linalg.cholesky(model.posterior_covariance())
    whiten, identity = root.inverse(), torch.eye(len(root)).to(root)
    factor = whiten @ proposal.scale_tril()
    shift = ((proposal.mean(x) - model.posterior_mean(x)) @ whiten.T).permute(1, 2, 0)
    log_det = factor.diagonal(dim1=1, dim2=2).log().sum(1)

    def solve(lower: Tensor, right: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(lower, right, upper=False)

    def squares(matrices: Tensor) -> Tensor:
        return matrices.square().sum((1, 2))

    N, D = len(x), len(root)
    inclusive = (squares(solve(factor, identity)) + squares(solve(factor, shift)) / N - D) / 2
    exclusive = (squares(factor) + squares(shift) / N - D) / 2
    # ∫ π² / q is finite only if twice q's covariance exceeds π's.
    margin, failed = torch.linalg.cholesky_ex(2 * factor @ factor.mT - identity)
    log_det_margin = margin.diagonal(dim1=1, dim2=2).log().sum(1)
    log_integral = (2 * log_det - log_det_margin)[:, None] + solve(margin, shift).square().sum(1)
    return {
        "kl_inclusive": (inclusive + log_det).clamp(min=0),
        "kl_exclusive": (exclusive - log_det).clamp(min=0),
        "chi2": torch.where(failed > 0, math.inf, log_integral.expm1().mean(1).clamp(min=0)),
    }
