"""The importance-sampling approximations of the posterior and of log p(x)."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from aisle.inference.checks import (
    LogJoint,
    check_count,
    check_proposal,
    joint_density,
    proposal_density,
)
from aisle.inference.diagnostics.pareto import count_distinct, tail_shape
from aisle.inference.draw_guard import guarded_draws
from aisle.inference.latents import Latents, align_left, detached, map_tensors, tensors_in
from aisle.inference.proposals.precision import full_precision
from aisle.inference.proposals.stratified import count_strata, weigh, weighing_density
from aisle.inference.sampling import Proposal, draw_any
from aisle.inference.weights import all_zero, effective_sample_size, log_mean, normalise


@dataclass(frozen=True)
class Posterior:
    """Weighted particles for each observation.

    Attributes:
        particles: the draws z, each tensor of shape (K, *batch, *event).
        log_weights: shape (K, *batch).
        warnings: what the sampler found amiss, each with its cause and its cure.
    """

    particles: Latents
    log_weights: Tensor
    warnings: tuple[str, ...] = ()

    @property
    def ess(self) -> Tensor:
        """The effective sample size; shape (*batch)."""
        return effective_sample_size(normalise(self.log_weights))

    @property
    def log_evidence(self) -> Tensor:
        """The log of the mean weight, a lower bound on log p(x) in expectation; shape (*batch)."""
        return log_mean(self.log_weights)

    @property
    def log_evidence_se(self) -> Tensor:
        """Its standard error, from the weights' spread. With an `ess` near 1 this is too small."""
        K = len(self.log_weights)
        return ((K / self.ess - 1).clamp(min=0) / (K - 1)).sqrt()

    @property
    def pareto_k(self) -> Tensor:
        """The weights' tail index; shape (*batch). Above 0.7, distrust the estimates.

        It is +inf where only a few distinct particles were drawn, since they show no tail.
        """
        return tail_shape(self.log_weights, _count_distinct(self.particles, self.log_weights))

    def expectation(self, function: Callable[[Latents], Latents] = lambda z: z) -> Latents:
        """Σ_k v_k f(z_k), by default the posterior mean. NaN where every weight is zero."""
        v = self.log_weights.softmax(0)

        def average(values: Tensor) -> Tensor:
            if values.shape[: v.ndim] != v.shape:
                raise ValueError(
                    f"The function returned shape {tuple(values.shape)}, which must begin with "
                    f"(K, *batch) = {tuple(v.shape)}."
                )
            weight = align_left(v, values)
            # The function may be undefined at a particle that has no weight.
            return torch.where(weight == 0, 0.0, weight * values).sum(0)

        return map_tensors(average, function(self.particles))

    def resample(self, count: int) -> Latents:
        """Draw particles with replacement, by weight; shape (count, *batch, *event)."""
        check_count("count", count)
        v = self.log_weights.softmax(0)
        if v.isnan().any():
            cause = "all zero" if all_zero(self.log_weights).any() else "NaN or infinite"
            raise ValueError(f"Cannot resample: an observation's weights are {cause}.")
        chosen = torch.multinomial(v.reshape(len(v), -1).T, count, replacement=True)
        index = chosen.T.reshape(count, *v.shape[1:])
        return map_tensors(lambda z: z.take_along_dim(align_left(index, z), 0), self.particles)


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
        with guarded_draws() as guard:
            z = draw_any(q, (K,))  # the draw itself, which a transform's cache knows
        log_q = proposal_density(weighing_density(q), z, K)
        log_gamma, _ = joint_density(log_joint, z, log_q)
        return Posterior(detached(z), guard.spoil(weigh(q, log_gamma, log_q)))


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


def _count_distinct(z: Latents, log_weights: Tensor) -> Tensor:
    """How many of each observation's particles differ, judged by one projection of each."""
    rows = [part.detach().cpu().double().reshape(*log_weights.shape, -1) for part in tensors_in(z)]
    values = torch.cat(rows, -1)
    direction = torch.rand(values.shape[-1], generator=torch.Generator().manual_seed(0)).double()
    return count_distinct((values * direction).sum(-1))
