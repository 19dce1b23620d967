"""Move a `Problem`'s settings and state into the kernel's arrays, and back."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from aisle.engines.fused.layout import Settings, fill_blocks, from_blocks
from aisle.engines.problem import Problem
from aisle.inference.quadratic import QuadraticEstimator

MOMENTS = ("exp_avg", "exp_avg_sq")


def precision_of(problem: Problem) -> np.ndarray:
    precision = problem.model.posterior_precision().double().numpy()
    return np.stack([precision.diagonal(), np.append(precision.diagonal(1), 0.0)])


def settings_of(problem: Problem) -> np.ndarray:
    """Cells that compute the same thing get the same row, as many do at K = 1."""
    estimator, regularisation = problem.estimator, problem.regularisation
    assert isinstance(estimator, QuadraticEstimator)
    a, b = estimator.coefficients(problem.K)
    ess_target = regularisation.ess_target or 0.0
    exponent = 1.0 if regularisation.exponent is None else regularisation.exponent
    if problem.K == 1:
        a, b, ess_target = a + b, 0.0, 0.0
    elif ess_target == 1:  # only equal weights have an ESS of K
        ess_target = exponent = 0.0
    settings = Settings(
        a=a,
        b=b,
        path=estimator.path_sign,
        score=estimator.score_sign,
        ess_target=ess_target,
        exponent=exponent,
        beta1=problem.phi.betas[0],
        beta2=problem.phi.betas[1],
        eps=problem.phi.eps,
        adam=isinstance(problem.optimiser, torch.optim.Adam),
        coupled=bool(precision_of(problem)[1].any()),
        trained=sum(p[0].numel() for p in problem.proposal.parameters() if p.requires_grad),
    )
    return np.array(settings, float)


def adam_states(problem: Problem) -> list[dict[str, Tensor]]:
    """As torch keeps them, so that a checkpoint is the same thing from either engine."""
    if not isinstance(problem.optimiser, torch.optim.Adam):
        return []
    trained = [p for p in problem.proposal.parameters() if p.requires_grad]
    state = problem.optimiser.state
    for p in trained:
        if not state[p]:
            state[p] = {"step": torch.tensor(0.0), **{m: torch.zeros_like(p) for m in MOMENTS}}
    return [state[p] for p in trained]


def state_of(problem: Problem) -> list[list[np.ndarray]]:
    """Views of the parameters and of Adam's two moments, each with a row for every replicate."""
    states = adam_states(problem)
    groups = [problem.proposal.parameters(), *([s[name] for s in states] for name in MOMENTS)]
    return [[t.detach().view(len(t), -1).numpy() for t in group] for group in groups]


def pack(parts: Sequence[np.ndarray], blocks: np.ndarray) -> None:
    start = 0
    for part in parts:
        fill_blocks(blocks[:, start : (start := start + part.shape[1])], part)


def unpack(blocks: np.ndarray, parts: Sequence[np.ndarray]) -> None:
    start = 0
    for part in parts:
        part[:] = from_blocks(blocks[:, start : (start := start + part.shape[1])], len(part))
