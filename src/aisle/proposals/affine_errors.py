"""How far an affine proposal is from the Gaussian model's exact posterior."""

import math
from typing import Any

import torch
from torch import Tensor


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
