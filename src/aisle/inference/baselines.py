"""Score-function gradients of the IWAE bound, which also suit discrete latents."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from aisle.inference.estimator import Estimator, Facts
from aisle.inference.weights import Weights, log_mean


def _reinforce_score(w: Weights) -> Tensor:
    return log_mean(w.log) - w.normalised


def _vimco_score(w: Weights) -> Tensor:
    """Mnih and Rezende (2016): subtract log Ẑ with w_k set to the others' geometric mean."""
    log_sum = log_sum_of_others(w.log_normalised)
    log_product = torch.add(*_before_and_after(w.log_normalised, torch.cumsum, 0.0))
    # The weights are normalised, so this is the baseline less log Ẑ.
    relative_baseline = torch.logaddexp(log_sum, log_product / (w.K - 1))
    return torch.where(log_sum.isneginf(), log_mean(w.log), -relative_baseline) - w.normalised


def log_sum_of_others(log_values: Tensor) -> Tensor:
    """For each particle. Of log v, it is log(1 − v), accurate even as v nears 1."""
    return torch.logaddexp(*_before_and_after(log_values, torch.logcumsumexp, -math.inf))


def _before_and_after(
    values: Tensor, scan: Callable[[Tensor, int], Tensor], empty: float
) -> tuple[Tensor, Tensor]:
    """Reduce the particles on each side of k. Taking k out of a total would cancel badly."""
    if values.device.type != "cpu" and values[0].numel() == 1:
        # CUDA scans a lone column in no fixed order, and each of several in order.
        before, after = _before_and_after(torch.stack([values, values], -1), scan, empty)
        return before[..., 0], after[..., 0]
    edge = torch.full_like(values[:1], empty)
    if len(values) == 1:
        return edge, edge
    before = torch.cat([edge, scan(values[:-1], 0)])
    after = torch.cat([scan(values[1:].flip(0), 0).flip(0), edge])
    return before, after


REINFORCE = Estimator("reinforce", score=_reinforce_score, _facts=Facts(one_objective=True))
VIMCO = Estimator("vimco", score=_vimco_score, min_particles=2, _facts=Facts(one_objective=True))
