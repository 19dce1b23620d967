"""Drive the kernel from `Problem`s. Those that draw the same noise take their steps together."""

import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import chain, product
from typing import Protocol, Self

import numpy as np
import torch
from torch import Tensor

from aisle.engines.base import Engine, Problem, WeightSummary
from aisle.engines.fused.kernel import run_block
from aisle.engines.fused.layout import (
    CellArrays,
    Pass,
    Scratch,
    Settings,
    fill_blocks,
    from_blocks,
    noise_length,
    scratch_shapes,
    to_blocks,
    zeros,
)
from aisle.engines.fused.noise import replicate_keys
from aisle.engines.fused.simd import WIDTH
from aisle.inference.estimators.table import QuadraticEstimator
from aisle.models.gaussian import LOG_2PI
from aisle.streams import Stream

NO_RATES = np.empty((0, 0))

MOMENTS = ("exp_avg", "exp_avg_sq")

# A tile of noise stays in the level-2 cache while every cell reads it. A lone cell, which has no
# others to push out its own terms, does better in level 1.
SHARED_TILE_BYTES, LONE_TILE_BYTES = 2**17, 2**13


class Processor(Protocol):
    def slots(self, batch_size: int) -> int:
        """How many slots share a step's observations."""

    def run(self, cells: CellArrays, work: Pass) -> None:
        """Run one pass, and leave its results in `cells`."""


class FusedEngine(Engine):
    """Steps the Gaussian study in the compiled kernel, on a GPU or on a number of CPU threads.

    With `mixed`, weights and moments are float32, whatever the parameters' precision. The problem
    lies on the CPU, wherever the kernel runs.
    """

    name = "fused"

    def __init__(self, problem: Problem, processor: Processor | int, mixed: bool) -> None:
        self.problem = problem
        self.processor = Threads(processor) if isinstance(processor, int) else processor
        self.settings, self.precision = settings_of(problem), precision_of(problem)
        model, dtype = problem.model, problem.x.numpy().dtype
        self.x = to_blocks(problem.x.transpose(0, 1).numpy(), np.float32 if mixed else dtype)
        pull = np.einsum("rd,de->re", model.mu.detach().numpy(), model.precision.numpy())
        self.prior_pull = to_blocks(pull, dtype)
        self.keys = {
            stream: to_blocks(replicate_keys(problem.seed, stream, problem.replicates), np.uint32)
            for stream in (Stream.PARTICLES, Stream.EVALUATION)
        }
        self._constants = hash(
            b"".join(a.tobytes() for a in (self.settings, self.precision, self.x, self.prior_pull))
        )
        _run([self], Stream.PARTICLES, 0, np.empty((0, 1), int))  # compile before the clock starts

    @classmethod
    def advance(cls, group: Sequence[Self], span: range) -> None:
        states = [state_of(engine.problem) for engine in group]
        rates = np.stack([e.problem.phi.rates(span, e.problem.steps) for e in group])
        twin = _first_twins(group, states, rates)
        distinct = sorted(set(twin))
        rows = group[0].problem.rows(span)
        cells = _run(
            [group[i] for i in distinct], Stream.PARTICLES, span.start, rows, rates[distinct]
        )
        for engine, state, index in zip(group, states, map(distinct.index, twin), strict=True):
            for blocks, parts in zip(_state_arrays(cells), state, strict=True):
                unpack(blocks[:, index], parts)
            for adam in adam_states(engine.problem):
                adam["step"].fill_(span.stop)

    @classmethod
    def summarise_weights(cls, group: Sequence[Self], step: int) -> list[WeightSummary]:
        N = len(group[0].problem.x)
        means = _run(group, Stream.EVALUATION, step, np.arange(N)[None]).summary.sum(2) / N
        found = torch.from_numpy(from_blocks(means, group[0].problem.replicates)).permute(1, 2, 0)
        return [
            WeightSummary(log_ratio + _log_weight_at_mean(engine.problem), ess, exponent)
            for engine, (log_ratio, ess, exponent) in zip(group, found, strict=True)
        ]

    @classmethod
    def sample_gradients(cls, group: Sequence[Self], step: int) -> list[dict[str, Tensor]]:
        rows = group[0].problem.rows(range(step, step + 1))
        blocks, gradients = _run(group, Stream.PARTICLES, step, rows).gradient, []
        for index, engine in enumerate(group):
            named = engine.problem.proposal.named_parameters()
            gradients.append({name: torch.empty_like(p) for name, p in named if p.requires_grad})
            unpack(blocks[:, index], [g.view(len(g), -1).numpy() for g in gradients[-1].values()])
        return gradients


@torch.no_grad()
def _log_weight_at_mean(problem: Problem) -> Tensor:
    """The constant that the kernel leaves out of log w, averaged over the observations."""
    c = problem.proposal.c
    log_q = -c.sum(1) - c.shape[1] * LOG_2PI / 2
    return problem.model.log_joint(problem.proposal.mean(problem.x), problem.x).mean(0) - log_q


def _first_twins(group: Sequence[FusedEngine], states: list, rates: np.ndarray) -> list[int]:
    """For each engine, the first that would compute the very same numbers."""
    alike: dict[tuple, list[int]] = {}
    twins = []
    for i, engine in enumerate(group):
        earlier = alike.setdefault((engine._constants, rates[i].tobytes()), [])
        same = (
            j for j in earlier if all(map(np.array_equal, chain(*states[i]), chain(*states[j])))
        )
        twins.append(next(same, i))
        earlier.append(i)
    return twins


def _state_arrays(cells: CellArrays) -> tuple[np.ndarray, ...]:
    return cells.parameters, cells.first_moment, cells.second_moment


def _run(
    group: Sequence[FusedEngine],
    stream: Stream,
    first_step: int,
    rows: np.ndarray,
    rates: np.ndarray = NO_RATES,
) -> CellArrays:
    """Pack the group into the kernel's arrays, and run a pass. Without rates it only measures."""
    first = group[0]
    (blocks, N, D, _), work, state = first.x.shape, first.x.dtype, first.prior_pull.dtype
    lead, size = (blocks, len(group)), D * D + 2 * D
    slots = first.processor.slots(rows.shape[1])
    cells = CellArrays(
        settings=np.stack([engine.settings for engine in group]),
        precision=np.stack([engine.precision for engine in group]),
        x=np.stack([engine.x for engine in group], 1, out=zeros(work, *lead, N, D)),
        prior_pull=np.stack([engine.prior_pull for engine in group], 1),
        parameters=zeros(state, *lead, size),
        first_moment=zeros(state, *lead, size),
        second_moment=zeros(state, *lead, size),
        gradient=zeros(state, *lead, size),
        summary=zeros(np.float64, *lead, slots, 3),
        sums=zeros(work, *lead, slots, size),
        sigma=zeros(state, *lead, D),
        linear_map=zeros(work, *lead, D, D + 1),
        quadratic=zeros(work, *lead, D, 3),
    )
    for index, engine in enumerate(group):
        pairs = list(zip(state_of(engine.problem), _state_arrays(cells), strict=True))
        for parts, array in pairs if rates.size else pairs[:1]:
            pack(parts, array[:, index])
    first.processor.run(cells, Pass(first.problem.K, first.keys[stream], first_step, rows, rates))
    return cells


def precision_of(problem: Problem) -> np.ndarray:
    """The posterior precision's diagonal, and the one beside it."""
    precision = problem.model.posterior_precision().double().numpy()
    return np.stack([precision.diagonal(), np.append(precision.diagonal(1), 0.0)])


def settings_of(problem: Problem) -> np.ndarray:
    """The kernel's `Settings` as a row, equal for cells that compute the same, as at K = 1."""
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
    """Adam's state for each parameter, as torch keeps it so either engine can resume."""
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


class Threads:
    """Runs a pass on the CPU, a block of replicates to a thread."""

    def __init__(self, threads: int) -> None:
        self.threads = threads

    def slots(self, batch_size: int) -> int:
        return 1

    def run(self, cells: CellArrays, work: Pass) -> None:
        blocks, count, _, D, _ = cells.x.shape
        length = noise_length(work.K, D)
        tile = (SHARED_TILE_BYTES if count > 1 else LONE_TILE_BYTES) // (4 * WIDTH * length)
        tile = max(1, min(tile, work.rows.shape[1]))

        def run(piece: tuple[int, np.ndarray]) -> None:
            block, chosen = piece
            scratch = Scratch._make(zeros(cells.x.dtype, *s) for s in scratch_shapes(1, work.K, D))
            buffer, key = zeros(np.float32, tile, length), work.keys[block]
            run_block(
                cells, block, chosen, key, scratch, buffer, work.first_step, work.rows, work.rates
            )

        # Too few blocks to go round are cut between the cells, though each part draws the noise.
        parts = 1 if blocks >= 4 * self.threads else self.threads // math.gcd(blocks, self.threads)
        shares = [np.arange(first, count, parts) for first in range(min(parts, count))]
        pieces = product(range(blocks), shares)
        list((_pool(self.threads).map if self.threads > 1 else map)(run, pieces))


@cache
def _pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads)
