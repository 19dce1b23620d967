"""The importance-sampling approximations of the posterior and of log p(x)."""

import math

import torch
from torch import Tensor

from aisle.inference import guards
from aisle.inference.checks import MOST_STEPS, UNLIMITED, check_count, check_proposal
from aisle.inference.devices import in_float64
from aisle.inference.drawing import draw_any
from aisle.inference.latents import detached
from aisle.inference.posterior.result import Posterior
from aisle.inference.proposals.precision import full_precision
from aisle.inference.proposals.stratified import count_strata, weigh, weighing_density
from aisle.inference.protocols import LogJoint, Proposal


def posterior(log_joint: LogJoint, q: Proposal, *, K: int) -> Posterior:
    """Draw and weigh K particles for each observation, without gradients.

    Example:
        >>> q = torch.distributions.Normal(torch.zeros(3), 2.0)
        >>> particles = posterior(lambda z: -((z - 1) ** 2), q, K=1000)
        >>> particles.expectation().shape, particles.resample(5).shape
        (torch.Size([3]), torch.Size([5, 3]))
    """
    check_count("K", K)
    check_proposal(q)
    q = full_precision(q)
    with torch.no_grad():
        z, watch = guards.draw(q, (K,), draw_any)  # not a copy, which a transform's cache misses
        log_q = guards.proposal_density(weighing_density(q), z, K)
        log_gamma, _ = guards.joint_density(log_joint, z, log_q)
        return Posterior(detached(z), watch.spoil(weigh(q, log_gamma, log_q)))


def log_evidence(log_joint: LogJoint, q: Proposal, *, K: int, chunk: int = 500) -> Tensor:
    """Estimate log p(x) by the log of the mean of exactly K weights; shape (*batch).

    It draws `chunk` particles at a time, so its memory does not grow with K. The result carries
    no gradient. Its expectation is a lower bound that tightens as K grows.

    Example:
        >>> q = torch.distributions.Normal(torch.zeros(2), 1.0)
        >>> log_evidence(lambda z: q.log_prob(z) - 3, q, K=1001, chunk=100).round()
        tensor([-3., -3.])
    """
    check_count("K", K, UNLIMITED)
    check_count("chunk", chunk, UNLIMITED)
    check_count("K / chunk", math.ceil(K / chunk), MOST_STEPS)
    chunk = max(chunk - chunk % count_strata(q), count_strata(q))
    total: Tensor | None = None
    for done in range(0, K, chunk):
        part = posterior(log_joint, q, K=min(chunk, K - done)).log_weights.logsumexp(0)
        wide = in_float64(part)  # a float32 total would round away the late chunks
        total = wide if total is None else torch.logaddexp(total, wide)
    assert total is not None
    return (total - math.log(K)).to(part)
