"""Drive the kernel from `Problem`s. Those that draw the same noise take their steps together."""

from collections.abc import Sequence
from itertools import chain
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from aisle.engines.fused import packing
from aisle.engines.fused.cpu import Threads
from aisle.engines.fused.layout import Cell, Pass, from_blocks, to_blocks, zeros
from aisle.engines.fused.noise import replicate_keys
from aisle.engines.problem import Engine, Problem, WeightSummary
from aisle.models.gaussian import LOG_2PI
from aisle.streams import Stream

NO_RATES = np.empty((0, 0))


class Processor(Protocol):
    def slots(self, batch_size: int) -> int:
        """How many slots share a step's observations."""

    def run(self, cells: Cell, work: Pass) -> None:
        """Leave the results in `cells`."""


class FusedEngine(Engine):
    """With `mixed`, weights and moments are float32, whatever the parameters' precision.

    The problem lies on the CPU, wherever the kernel runs. A number of threads stands for the CPU.
    """

    name = "fused"

    def __init__(self, problem: Problem, processor: Processor | int, mixed: bool) -> None:
        self.problem = problem
        self.processor = Threads(processor) if isinstance(processor, int) else processor
        self.settings, self.precision = packing.settings_of(problem), packing.precision_of(problem)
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

    def advance(self, span: range) -> None:
        self.advance_together([self], span)

    @classmethod
    def advance_together(cls, engines: Sequence["FusedEngine"], span: range) -> None:
        """They must have one seed, precision and shape. Each ends as it would have alone."""
        states = [packing.state_of(engine.problem) for engine in engines]
        rates = np.stack([e.problem.phi.rates(span, e.problem.steps) for e in engines])
        twin = _first_twins(engines, states, rates)
        distinct = sorted(set(twin))
        rows = engines[0].problem.rows(span)
        cells = _run(
            [engines[i] for i in distinct], Stream.PARTICLES, span.start, rows, rates[distinct]
        )
        for engine, state, index in zip(engines, states, map(distinct.index, twin), strict=True):
            for blocks, parts in zip(_state_arrays(cells), state, strict=True):
                packing.unpack(blocks[:, index], parts)
            for adam in packing.adam_states(engine.problem):
                adam["step"].fill_(span.stop)

    def summarise_weights(self, step: int) -> WeightSummary:
        return self.summarise_together([self], step)[0]

    @classmethod
    def summarise_together(cls, engines: Sequence["FusedEngine"], step: int) -> list[WeightSummary]:
        N = len(engines[0].problem.x)
        means = _run(engines, Stream.EVALUATION, step, np.arange(N)[None]).summary.sum(2) / N
        found = torch.from_numpy(from_blocks(means, engines[0].problem.replicates)).permute(1, 2, 0)
        return [
            WeightSummary(log_ratio + _log_weight_at_mean(engine.problem), ess, exponent)
            for engine, (log_ratio, ess, exponent) in zip(engines, found, strict=True)
        ]

    def sample_gradient(self, step: int) -> dict[str, Tensor]:
        return self.sample_gradients([self], step)[0]

    @classmethod
    def sample_gradients(
        cls, engines: Sequence["FusedEngine"], step: int
    ) -> list[dict[str, Tensor]]:
        rows = engines[0].problem.rows(range(step, step + 1))
        blocks, gradients = _run(engines, Stream.PARTICLES, step, rows).gradient, []
        for index, engine in enumerate(engines):
            named = engine.problem.proposal.named_parameters()
            gradients.append({name: torch.empty_like(p) for name, p in named if p.requires_grad})
            packing.unpack(
                blocks[:, index], [g.view(len(g), -1).numpy() for g in gradients[-1].values()]
            )
        return gradients


@torch.no_grad()
def _log_weight_at_mean(problem: Problem) -> Tensor:
    """The constant that the kernel leaves out of log w, averaged over the observations."""
    c = problem.proposal.c
    log_q = -c.sum(1) - c.shape[1] * LOG_2PI / 2
    return problem.model.log_joint(problem.proposal.mean(problem.x), problem.x).mean(0) - log_q


def _first_twins(engines: Sequence[FusedEngine], states: list, rates: np.ndarray) -> list[int]:
    """For each engine, the first that would compute the very same numbers."""
    alike: dict[tuple, list[int]] = {}
    twins = []
    for i, engine in enumerate(engines):
        earlier = alike.setdefault((engine._constants, rates[i].tobytes()), [])
        same = (
            j for j in earlier if all(map(np.array_equal, chain(*states[i]), chain(*states[j])))
        )
        twins.append(next(same, i))
        earlier.append(i)
    return twins


def _state_arrays(cells: Cell) -> tuple[np.ndarray, ...]:
    return cells.parameters, cells.first_moment, cells.second_moment


def _run(
    engines: Sequence[FusedEngine],
    stream: Stream,
    first_step: int,
    rows: np.ndarray,
    rates: np.ndarray = NO_RATES,
) -> Cell:
    first = engines[0]
    (blocks, N, D, _), work, state = first.x.shape, first.x.dtype, first.prior_pull.dtype
    lead, size = (blocks, len(engines)), D * D + 2 * D
    slots = first.processor.slots(rows.shape[1])
    cells = Cell(
        settings=np.stack([engine.settings for engine in engines]),
        precision=np.stack([engine.precision for engine in engines]),
        x=np.stack([engine.x for engine in engines], 1, out=zeros(work, *lead, N, D)),
        prior_pull=np.stack([engine.prior_pull for engine in engines], 1),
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
    for index, engine in enumerate(engines):
        pairs = list(zip(packing.state_of(engine.problem), _state_arrays(cells), strict=True))
        for parts, array in pairs if rates.size else pairs[:1]:
            packing.pack(parts, array[:, index])
    first.processor.run(cells, Pass(first.problem.K, first.keys[stream], first_step, rows, rates))
    return cells
