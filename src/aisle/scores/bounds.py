"""Score a fitted model, a few rows and particles at a time.

The pieces decide which random numbers a row gets. So they depend on the model and the data's
shape alone, and never on the card or on the memory that is free.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from aisle.data.rows import Rows, numbers_in_a_row, pieces, take, typical
from aisle.errors import InputError
from aisle.inference.checks import check_count
from aisle.inference.drawing import draw_fixed
from aisle.inference.latents import Latents, map_tensors, tensors_in
from aisle.inference.posterior.importance import log_evidence, posterior
from aisle.inference.posterior.result import Posterior
from aisle.inference.proposals.stratified import count_strata
from aisle.inference.protocols import Proposal, mean_of
from aisle.inference.weights import log_mean
from aisle.models.outputs import Outputs
from aisle.streams import separate_stream
from aisle.training.kinds import CHUNK, PIECE
from aisle.training.meter import Meter
from aisle.training.problem import Problem

ACTIVE_VARIANCE = 0.01  # Burda et al. (2016)
GPU_BYTES = 2**29
TRIAL_PARTICLES = 16


def bound_and_ess(problem: Problem, x: Rows) -> tuple[float, float]:
    """The K-particle bound and the effective sample size, averaged over the rows."""
    parts = split_rows(problem, x, problem.K)
    bounds, sizes = zip(*(_bound_and_ess(problem, rows) for rows in parts), strict=True)
    return torch.cat(bounds).mean().item(), torch.cat(sizes).mean().item()


def log_likelihoods(problem: Problem, x: Rows, K: int, progress: Callable[[float], None]) -> Tensor:
    """Estimate each row's log p(x). `progress` gets the share that is done, before each chunk."""
    if problem.kind.independent:
        with separate_stream(0, problem.device):
            K = in_whole_strata(K, problem.proposal(take(x, slice(2))))
    chunk = problem.kind.chunk(K, problem.local_K)
    parts, begun = split_rows(problem, x, chunk), itertools.count()

    def on_chunk() -> None:
        progress(min(1, next(begun) / (len(parts) * math.ceil(K / chunk))))

    values = [_log_likelihood(problem, rows, K, on_chunk) for rows in parts]
    return torch.cat(values).cpu().double()


def active_units(q: Proposal) -> float:
    """How many latents have a mean under q that varies over the rows by more than 0.01."""
    mean = mean_of(q)
    if mean is not None:
        first = second = [mean] if mean.isfinite().all() else _sampled_means(q)
    else:
        # Two independent averages: their covariance leaves out the sampling noise.
        first, second = _sampled_means(q), _sampled_means(q)
    pairs = zip(first, second, strict=True)
    variances = [((a - a.mean(0)) * (b - b.mean(0))).mean(0) for a, b in pairs]
    return float(sum((variance > ACTIVE_VARIANCE).sum() for variance in variances))


def score_rows(model: Any, proposal: Any, x: Tensor, K: int) -> pd.DataFrame:
    """Each row's posterior means, standard deviations and log-likelihood.

    The same call gives the same numbers, and leaves the caller's random numbers alone.
    """
    check_count("K", K)
    if not len(x):
        raise InputError("There are no rows to score.")
    with torch.no_grad(), separate_stream(0, x.device):
        parts = x.split(max(1, PIECE // (K * row_width(model, x))))
        scores = torch.cat([_score(model, proposal, K, rows) for rows in parts])
    latents = [f"z{d + 1}" for d in range(scores.shape[1] // 2)]
    names = [*latents, *(f"{name}_sd" for name in latents), "log_likelihood"]
    return pd.DataFrame(scores.cpu().numpy(), columns=names)


def split_rows(problem: Problem, x: Rows, particles: int) -> list[Rows]:
    """Cut rows into pieces that fit a CPU's cache, or keep a GPU busy in little memory."""
    if problem.device.type != "cpu" and problem.kind.independent:
        rows = GPU_BYTES // _bytes_per_row(problem, typical(x, 1), particles)
    else:
        numbers = particles * (problem.local_K or 1) * row_width(problem.model, x)
        rows = problem.kind.piece // numbers
    return pieces(x, max(1, rows))


def row_width(model: Any, x: Rows) -> int:
    """The numbers that a particle takes for a row. A categorical column has one for each label."""
    typed = [part for part in model.modules() if isinstance(part, Outputs) and part.families]
    return max(numbers_in_a_row(x), 16, *(part.sizes["outputs"] for part in typed))


def in_whole_strata(K: int, q: Proposal) -> int:
    """The fewest particles, from K on, that q can draw. A `Stratified` takes as many from each."""
    return K + -K % count_strata(q)


def weigh_draws(model: Any, q: Proposal, x: Rows, K: int) -> Posterior:
    """The posterior from about K particles."""
    return posterior(lambda z: model.log_joint(z, x), q, K=in_whole_strata(K, q))


def as_columns(latents: Latents) -> Tensor:
    """One value for each row and latent, of shape (rows, latents)."""
    return torch.cat([part.reshape(len(part), -1) for part in tensors_in(latents)], 1)


def _bound_and_ess(problem: Problem, x: Rows) -> tuple[Tensor, Tensor]:
    if not problem.kind.independent:
        result = problem.estimate(x)
        return result.log_evidence, result.ess
    drawn = posterior(lambda z: problem.model.log_joint(z, x), problem.proposal(x), K=problem.K)
    return log_mean(drawn.log_weights), drawn.ess


def _log_likelihood(problem: Problem, x: Rows, K: int, on_chunk: Callable[[], None]) -> Tensor:
    """Each row's log p(x) from K particles. `on_chunk` is called before each chunk of them."""

    def log_joint(z: Latents) -> Any:
        on_chunk()
        return problem.model.log_joint(z, x)

    if problem.kind.independent:
        return log_evidence(log_joint, problem.proposal(x), K=K, chunk=CHUNK)
    chunk, parts = problem.kind.chunk(K, problem.local_K), []
    for done in range(0, K, chunk):
        on_chunk()
        size = min(chunk, K - done)
        parts.append(problem.estimate(x, K=size).log_evidence + math.log(size / K))
    return torch.stack(parts).logsumexp(0)


def _sampled_means(q: Proposal) -> list[Tensor]:
    return [part.float().mean(0) for part in tensors_in(draw_fixed(q, (in_whole_strata(50, q),)))]


def _score(model: Any, proposal: Any, K: int, x: Tensor) -> Tensor:
    particles = weigh_draws(model, proposal(x), x, K)
    mean = as_columns(particles.expectation())
    square = as_columns(particles.expectation(lambda z: map_tensors(torch.square, z)))
    sd = (square - mean.square()).clamp(min=0).sqrt()
    return torch.cat([mean, sd, log_mean(particles.log_weights)[:, None]], 1)


def _bytes_per_row(problem: Problem, row: Rows, particles: int) -> int:
    """All that weighing a row allocates, which is more than it holds at any one time."""
    K = min(particles, TRIAL_PARTICLES)

    def allocated(rows: int) -> int:
        x = map_tensors(lambda part: part.repeat_interleave(rows, 0), row)
        with Meter() as meter:
            weigh_draws(problem.model, problem.proposal(x), x, K)
        return int(meter.total)

    with separate_stream(0, problem.device):
        allocated(2)  # a model may fill a cache on its first call
        two_rows = allocated(4) - allocated(2)  # less what does not grow with the rows
    return max(1, two_rows * particles // (2 * K))
