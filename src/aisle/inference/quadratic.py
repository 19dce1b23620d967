"""The paper's nine estimators. Both engines read them from here."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from aisle.inference.estimator import Estimator, Facts
from aisle.inference.weights import Weights


@dataclass(frozen=True, kw_only=True)
class QuadraticEstimator(Estimator):
    """With (a, b) = coefficients(K) and u = a·v + b·v²: p = path_sign·u and s = score_sign·u."""

    coefficients: Callable[[int], tuple[float, float]]
    path_sign: int
    score_sign: int


def _row(
    name: str,
    coefficients: Callable[[int], tuple[float, float]],
    path: int = 0,
    score: int = 0,
    **facts: Any,
) -> QuadraticEstimator:
    def over_weight(sign: int, weights: Weights) -> Tensor:
        a, b = (sign * c for c in coefficients(weights.K))
        v = weights.normalised
        if a * b >= 0:
            return a + b * v
        # 1 − v cancels as v nears 1. The sum of the other weights does not.
        rest = v.masked_fill(v > 0.75, 0).sum(0)
        return torch.where(v > 0.75, (a + b) - b * rest, a + b * v)

    return QuadraticEstimator(
        name,
        path_over_weight=(lambda w: over_weight(path, w)) if path else None,
        score=(lambda w: over_weight(score, w) * w.normalised) if score else None,
        coefficients=coefficients,
        path_sign=path,
        score_sign=score,
        _facts=Facts(**facts),
    )


IWAE = _row("iwae", lambda K: (1, 0), path=1, score=-1, one_objective=True, plain=True)

TABLE = (
    IWAE,
    _row("iwae_stl", lambda K: (1, 0), path=1),
    _row("iwae_dreg", lambda K: (0, 1), path=1, one_objective=True),
    _row("rws", lambda K: (1, 0), score=1),
    _row("rws_dreg", lambda K: (1, -1), path=1),
    _row("aisle_kl", lambda K: (1, 0), path=1),
    _row("aisle_kl_norep", lambda K: (1, 0), score=1),
    _row("aisle_chi2", lambda K: (0, 2 * K), path=1),
    _row("aisle_chi2_norep", lambda K: (0, K), score=1),
)
