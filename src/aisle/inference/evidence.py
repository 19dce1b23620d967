"""Estimate log p(x) from many particles, in bounded memory."""

import math

import torch
from torch import Tensor

from aisle.inference.densities import LogJoint
from aisle.inference.posterior import posterior
from aisle.inference.sampling import Proposal, check_count
from aisle.inference.stratified import count_strata


def log_evidence(log_joint: LogJoint, q: Proposal, *, K: int, chunk: int = 500) -> Tensor:
    """Estimate log p(x) by the log of the mean of exactly K weights; shape (*batch).

    It draws `chunk` particles at a time, so its memory does not grow with K. The result carries
    no gradient. Its expectation is a lower bound that tightens as K grows.

    Example:
        >>> q = torch.distributions.Normal(torch.zeros(2), 1.0)
        >>> log_evidence(lambda z: q.log_prob(z) - 3, q, K=1001, chunk=100).round()
        tensor([-3., -3.])
    """
    check_count("K", K)
    check_count("chunk", chunk)
    chunk = max(chunk - chunk % count_strata(q), count_strata(q))
    total: Tensor | None = None
    for done in range(0, K, chunk):
        part = posterior(log_joint, q, K=min(chunk, K - done)).log_weights.logsumexp(0)
        # A float32 total would round away the late chunks. Apple's GPUs have no float64.
        wide = part if part.is_mps else part.double()
        total = wide if total is None else torch.logaddexp(total, wide)
    assert total is not None
    return (total - math.log(K)).to(part.dtype)
