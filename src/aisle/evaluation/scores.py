"""Score a fitted model, a few rows and particles at a time.

The pieces decide which random numbers a row gets. So they depend on the model and the data's
shape alone, and never on the card or on the memory that is free.
"""

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd
import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from aisle.data.rows import Rows, numbers_in_a_row, pieces, take
from aisle.engines.base import Problem
from aisle.engines.kinds import INDEPENDENT, SEQUENCE, Kind
from aisle.errors import InputError
from aisle.inference.latents import Latents, map_tensors, tensors_in
from aisle.inference.posterior import log_evidence, posterior
from aisle.inference.sampling import Proposal, check_count, draw_fixed
from aisle.inference.weights import log_mean
from aisle.models.outputs import Outputs
from aisle.streams import separate_stream

ACTIVE_VARIANCE = 0.01  # Burda et al. (2016)
CHUNK = 250

CPU_NUMBERS = 2**20
GPU_BYTES = 2**29
TRIAL_PARTICLES = 16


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


def split_rows(problem: Problem, x: Rows, particles: int) -> list[Rows]:
    """Pieces whose activations fit a CPU's cache, or keep a GPU busy in little memory."""
    if problem.device.type == "cpu" or problem.kind is not INDEPENDENT:
        width = row_width(problem.model, x)
        rows = rows_in_a_piece(problem.kind, width, particles, problem.local_K)
    else:
        rows = GPU_BYTES // _bytes_per_row(problem, take(x, slice(1)), particles)
    return pieces(x, max(1, rows))


def rows_in_a_piece(kind: Kind, width: int, particles: int, local_K: int | None) -> int:
    # A filter's step touches only a part of each row, and a small step is mostly overhead.
    numbers = CPU_NUMBERS * (16 if kind is SEQUENCE else 1) // (local_K or 1)
    return max(1, numbers // (particles * width))


def row_width(model: Any, x: Rows) -> int:
    """The numbers that a particle takes for a row. A categorical column has one for each label."""
    typed = [part for part in model.modules() if isinstance(part, Outputs) and part.families]
    return max(numbers_in_a_row(x), 16, *(part.sizes["outputs"] for part in typed))


def _bytes_per_row(problem: Problem, row: Rows, particles: int) -> int:
    """All that weighing a row allocates, which is more than it holds at any one time."""
    K = min(particles, TRIAL_PARTICLES)

    def allocated(rows: int) -> int:
        x = map_tensors(lambda part: part.repeat_interleave(rows, 0), row)
        with _Allocations() as allocations:
            posterior(lambda z: problem.model.log_joint(z, x), problem.proposal(x), K=K)
        return int(allocations.total)

    with separate_stream(0, problem.device):
        allocated(2)  # a model may fill a cache on its first call
        two_rows = allocated(4) - allocated(2)  # less what does not grow with the rows
    return max(1, two_rows * particles // (2 * K))


class _Allocations(TorchDispatchMode):
    total = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if not func.is_view:
            dense = [t for t in tree_leaves(result) if isinstance(t, Tensor) and not t.is_sparse]
            self.total += sum(t.numel() * t.element_size() for t in dense)
        return result


def as_columns(latents: Latents) -> Tensor:
    """One value for each row and latent, of shape (rows, latents)."""
    return torch.cat([part.reshape(len(part), -1) for part in tensors_in(latents)], 1)


def score_rows(model: Any, proposal: Any, x: Tensor, K: int) -> pd.DataFrame:
    """The same call gives the same numbers, and leaves the caller's random numbers alone."""
    check_count("K", K)
    if not len(x):
        raise InputError("There are no rows to score.")
    with torch.no_grad(), separate_stream(0, x.device):
        pieces = x.split(max(1, CPU_NUMBERS // (K * row_width(model, x))))
        scores = torch.cat(list(map(partial(_score, model, proposal, K), pieces)))
    latents = [f"z{d + 1}" for d in range(scores.shape[1] // 2)]
    names = [*latents, *(f"{name}_sd" for name in latents), "log_likelihood"]
    return pd.DataFrame(scores.numpy(), columns=names)


def _score(model: Any, proposal: Any, K: int, x: Tensor) -> Tensor:
    particles = posterior(lambda z: model.log_joint(z, x), proposal(x), K=K)
    mean = as_columns(particles.expectation())
    square = as_columns(particles.expectation(lambda z: map_tensors(torch.square, z)))
    sd = (square - mean.square()).clamp(min=0).sqrt()
    return torch.cat([mean, sd, log_mean(particles.log_weights)[:, None]], 1)
