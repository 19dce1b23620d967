"""The evidence from posterior draws, by bridge sampling (Meng and Wong 1996).

A Gaussian is fitted to the first half of each chain, and bridged to the second. The standard error
is that of Frühwirth-Schnatter (2004), which allows for the chains' autocorrelation.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from aisle.inference.automatic.density import FreeDensity
from aisle.inference.automatic.metric import LARGEST_DENSE
from aisle.inference.posterior.convergence import FEWEST_DRAWS, effective_size, halves
from aisle.inference.proposals.auto import StudentT
from aisle.inference.weights import log_mean

LARGEST_ERROR = 0.3  # above it, too few draws overlap for the error itself to hold


class Evidence(NamedTuple):
    """An estimate of log p(x), its standard error, and the reasons to doubt them."""

    log_evidence: Tensor
    log_evidence_se: Tensor
    warnings: tuple[str, ...]


def bridge_sample(density: FreeDensity, free: Tensor, heights: Tensor, most: int) -> Evidence:
    """Chains of shape (chains, n, size), with the density there, against at most `most` draws."""
    half = free.shape[1] // 2
    value = error = free.new_tensor(math.nan)
    if half >= FEWEST_DRAWS:
        q = fitted_gaussian(free[:, :half].flatten(0, 1))
        at_chains = heights[:, half:] - q.log_prob(free[:, half:])
        drawn = (q.rsample((min(1000, most - done),)) for done in range(0, most, 1000))
        at_q = torch.cat([density(each) - q.log_prob(each) for each in drawn])
        value, error = _solve(at_chains, at_q)
    if error <= LARGEST_ERROR:
        return Evidence(value, error, ())
    doubt = (
        "The log-evidence and its error may be wrong, because the posterior is too far from a "
        "Gaussian for this many draws. Use more draws, or compare models by LOO."
    )
    return Evidence(value, error, (doubt,))


def fitted_gaussian(free: Tensor) -> StudentT:
    """A Gaussian with the draws' means and sds, and those correlations that are no noise."""
    (count, size), sd = free.shape, free.std(0).clamp(min=1e-300)
    if size > LARGEST_DENSE:
        return StudentT(free.mean(0), sd, math.inf)
    standard = (free - free.mean(0)) / sd
    variances, axes = torch.linalg.eigh((standard.T @ standard / count).nan_to_num(0, 0, 0))
    # Independent coordinates would give eigenvalues within this band (Marchenko and Pastur).
    is_noise = (variances.clamp(min=0).sqrt() - 1).abs() < 1.5 * math.sqrt(size / count)
    variances = variances.where(~is_noise, variances[is_noise].mean()).clamp(min=1e-15)
    upper = torch.linalg.qr((axes * variances.sqrt()).T).R
    return StudentT(free.mean(0), sd[:, None] * upper.T * upper.diagonal().sign(), math.inf)


def _solve(at_chains: Tensor, at_q: Tensor) -> tuple[Tensor, Tensor]:
    """The fixed point, from the log of density over q at both kinds of draw; and its error."""

    def ess(values: Tensor) -> Tensor:
        return effective_size(halves(values[None]))[0].nan_to_num(values.numel())

    log_odds, value = (ess(at_chains) / len(at_q)).log(), at_chains.median()
    for _ in range(200):
        of_q = torch.nn.functional.logsigmoid(at_q - value + log_odds)
        of_chains = torch.nn.functional.logsigmoid(value - at_chains - log_odds)
        change = log_mean(of_q) - log_mean(of_chains.flatten()) - log_odds
        value = value + change
        if not change.abs() > 1e-8:
            break
    a, b = of_q.softmax(0) * len(at_q), (of_chains - log_mean(of_chains.flatten())).exp()
    return value, (a.var() / len(a) + b.var() / ess(b)).sqrt()
