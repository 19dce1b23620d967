"""Score a fitted model, a few rows and particles at a time."""

import itertools
import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from aisle.data.rows import Rows
from aisle.engines.kinds import INDEPENDENT, SEQUENCE, Kind
from aisle.engines.problem import Problem
from aisle.evaluation.pieces import split_rows
from aisle.inference.evidence import log_evidence
from aisle.inference.latents import tensors_in
from aisle.inference.posterior import posterior
from aisle.inference.sampling import Proposal, draw_fixed
from aisle.inference.weights import log_mean

ACTIVE_VARIANCE = 0.01  # Burda et al. (2016)
CHUNK = 250


def bound_and_ess(problem: Problem, x: Rows) -> tuple[float, float]:
    """The K-particle bound and the effective sample size, averaged over the rows."""
    bounds, sizes = [], []
    for rows in split_rows(problem, x, problem.K):
        if problem.kind is INDEPENDENT:
            log_joint = partial(_log_joint, problem, rows)
            particles = posterior(log_joint, problem.proposal(rows), K=problem.K)
            bound, ess = log_mean(particles.log_weights), particles.ess
        else:
            result = problem.estimate(rows)
            bound, ess = result.log_evidence, result.ess
        bounds.append(bound)
        sizes.append(ess)
    return torch.cat(bounds).mean().item(), torch.cat(sizes).mean().item()


def particles_in_a_chunk(kind: Kind, K: int, local_K: int | None) -> int:
    # A filter's particles depend on one another, so they cannot be drawn in chunks.
    return K if kind is SEQUENCE else min(K, max(1, CHUNK // (local_K or 1)))


def log_likelihoods(problem: Problem, x: Rows, K: int, progress: Callable[[float], None]) -> Tensor:
    """`progress` gets the share that is done, before each chunk of particles."""
    chunk = particles_in_a_chunk(problem.kind, K, problem.local_K)
    pieces, begun, values = split_rows(problem, x, chunk), itertools.count(), []

    def next_chunk() -> None:
        progress(min(1, next(begun) / (len(pieces) * math.ceil(K / chunk))))

    def log_joint(rows: Rows, z: Tensor) -> Tensor:
        next_chunk()
        return _log_joint(problem, rows, z)

    for rows in pieces:
        if problem.kind is INDEPENDENT:
            q = problem.proposal(rows)
            values.append(log_evidence(partial(log_joint, rows), q, K=K, chunk=CHUNK))
            continue
        sums = []
        for done in range(0, K, chunk):
            next_chunk()
            size = min(chunk, K - done)
            sums.append(problem.estimate(rows, size).log_evidence + math.log(size / K))
        values.append(torch.stack(sums).logsumexp(0))
    return torch.cat(values).cpu().double()


def active_units(q: Proposal) -> float:
    """How many latents have a mean under q that varies over the rows by more than 0.01."""
    try:
        first = second = [q.mean] if q.mean.isfinite().all() else _sampled_means(q)
    except (AttributeError, NotImplementedError):
        # Two independent averages: their covariance leaves out the sampling noise.
        first, second = _sampled_means(q), _sampled_means(q)
    pairs = zip(first, second, strict=True)
    variances = [((a - a.mean(0)) * (b - b.mean(0))).mean(0) for a, b in pairs]
    return float(sum((variance > ACTIVE_VARIANCE).sum() for variance in variances))


def _sampled_means(q: Proposal) -> list[Tensor]:
    return [part.float().mean(0) for part in tensors_in(draw_fixed(q, (50,)))]


def _log_joint(problem: Problem, x: Rows, z: Tensor) -> Tensor:
    log_joint: Tensor = problem.model.log_joint(z, x)
    return log_joint
