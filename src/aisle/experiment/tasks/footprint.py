"""A fit's memory, for any model: measured on a few rows and particles, and then scaled up."""

import copy
import math
from dataclasses import dataclass
from itertools import product
from typing import Any

import torch
from torch.nn.parameter import is_lazy

from aisle.data.dataset import Dataset
from aisle.data.rows import Rows, count, take
from aisle.engines.base import Problem
from aisle.engines.budget import Peaks, budget
from aisle.engines.cuda import check_memory
from aisle.engines.kinds import HIERARCHY, INDEPENDENT, SEQUENCE, kind_of, sequence_lengths
from aisle.evaluation.scores import particles_in_a_chunk, row_width, rows_in_a_piece
from aisle.experiment.config.components import locate
from aisle.experiment.config.limits import lower_the_largest
from aisle.experiment.config.schema import Config
from aisle.experiment.tasks.fit import MONITORED_ROWS
from aisle.inference.estimators.table import find_estimator
from aisle.inference.latents import tensors_in
from aisle.inference.regularisation import Regularisation

# Rows, particles, and a hierarchy's local particles or a sequence's steps.
Sizes = tuple[int, int, int]
FEWEST = 2
# A model that takes more than this on the fewest is tried on twice as many, and not four times.
LARGE_TRIAL = 2**24


@dataclass(frozen=True)
class Growth:
    """Bytes at the corners of a box of sizes.

    At each kind of call they are linear in each size. Their largest is not: in a small trial, a
    tensor that never grows can hide all those that do.
    """

    corners: dict[Sizes, Peaks]

    def at(self, *sizes: int) -> float:
        small, large = min(self.corners), max(self.corners)
        weights = {c: math.prod(map(_weight, c, sizes, small, large)) for c in self.corners}
        # A peak that moves from one call to another bends the line, but never past proportion.
        most = math.prod(max(1, size / tried) for size, tried in zip(sizes, large, strict=True))

        def scaled(call: tuple[str, int]) -> float:
            linear = sum(peaks[call] * weights[c] for c, peaks in self.corners.items())
            return min(linear, most * self.corners[large][call])

        return max([0, *map(scaled, set.intersection(*map(set, self.corners.values())))])


@dataclass(frozen=True)
class Footprint:
    """What is the same for every K, batch size and optimiser. Sizes are in the run's dtype."""

    data_bytes: int
    trained_bytes: int
    fixed_bytes: int
    training: Growth
    scoring: Growth
    length: int
    row_width: int
    training_rows: int
    scored_rows: int

    def check(self, config: Config, device: torch.device) -> None:
        held, step, score = self.parts(config, device)
        kind = kind_of(locate("model", config.model))
        keys = max(
            (held, ("N", "D")),
            (step, ("K", "local_K", "batch_size", "D")),
            (score, ("evaluation_K" if kind is SEQUENCE else "local_K", "D")),
        )[1]
        check_memory(held + max(step, score), device, lower_the_largest(config, *keys))

    def parts(self, config: Config, device: torch.device) -> tuple[float, float, float]:
        """The bytes that are held throughout, those of a step, and those of scoring."""
        assert config.batch_size and config.evaluation_K
        kind = kind_of(locate("model", config.model))
        on_cpu, inner = device.type == "cpu", config.local_K or self.length
        state = 3 if config.optimiser.name in ("adam", "adamw") else 1  # with the moments
        # The gradient, the best parameters so far, and a checkpoint as it is written.
        copies = state + 1 + bool(config.patience) + (state if on_cpu else 0)
        held = self.data_bytes + (1 + on_cpu) * self.fixed_bytes + copies * self.trained_bytes

        def piece(K: int, rows: int) -> float:
            most = rows_in_a_piece(kind, self.row_width, K, config.local_K)
            by_bytes = kind is INDEPENDENT and not on_cpu
            return self.scoring.at(1 if by_bytes else min(rows, most), K, inner)

        chunk = particles_in_a_chunk(kind, config.evaluation_K, config.local_K)
        monitored = min(self.training_rows, MONITORED_ROWS)
        score = max(
            piece(chunk, self.scored_rows),
            piece(config.K, monitored),
            self.scoring.at(monitored, 0, 1) if kind is INDEPENDENT else 0,  # active_units
        )
        return held, self.training.at(config.batch_size, config.K, inner), score


def measure_footprint(problem: Problem, dataset: Dataset, limit: float) -> Footprint:
    """Raises OverBudget if even a trial takes over `limit` bytes."""

    def peaks(sizes: Sizes, gradients: bool) -> Peaks:
        x = problem.prepare(take(problem.x, torch.arange(sizes[0]) % count(problem.x)))
        small = shortened(problem, sizes[2])
        # Compiling for these sizes would be slow, and would change how the run is compiled.
        eager = torch.compiler.set_stance("force_eager")
        with eager, torch.set_grad_enabled(gradients), budget(limit) as meter:
            small.estimate(x, sizes[1])
        return meter.peaks

    rows = [FEWEST] if count(problem.x) > FEWEST else [count(problem.x)]
    # The first call also fills caches and lazy layers.
    first = peaks((rows[0], FEWEST, FEWEST), True)
    more = FEWEST * (2 if max(first.values()) > LARGE_TRIAL else 4)
    rows += [more] if count(problem.x) > FEWEST else []
    inner = [1] if problem.kind is INDEPENDENT else [FEWEST, more]
    corners = list(product(rows, [FEWEST, more], inner))
    training, scoring = (Growth({c: peaks(c, grad) for c in corners}) for grad in (True, False))

    modules = torch.nn.ModuleList([problem.model, problem.proposal])
    tensors = [t for t in (*modules.parameters(), *modules.buffers()) if not is_lazy(t)]
    held_out = {name: count(rows) for name, rows in dataset.splits.items()}
    return Footprint(
        data_bytes=bytes_of(tensors_in(problem.x)),
        trained_bytes=bytes_of([t for t in tensors if t.requires_grad]),
        fixed_bytes=bytes_of([t for t in tensors if not t.requires_grad]),
        training=training,
        scoring=scoring,
        length=int(_lengths(problem.model, problem.x).max()) if problem.kind is SEQUENCE else 1,
        row_width=row_width(problem.model, problem.x),
        training_rows=count(problem.x),
        scored_rows=max(held_out.get("test", held_out["train"]), held_out.get("validation", 0)),
    )


def shortened(problem: Problem, inner: int) -> Problem:
    """With this many local particles or steps. Independent draws take rws, which suits any q."""
    small = copy.copy(problem)
    if problem.kind is HIERARCHY:
        small.local_K = inner
    elif problem.kind is SEQUENCE:
        small.model = _FirstSteps(problem.model, inner)
    else:
        small.estimator, small.regularisation = find_estimator("rws"), Regularisation()
    return small


def bytes_of(tensors: list[torch.Tensor]) -> int:
    """A sparse or expanded tensor holds far fewer numbers than its shape has."""
    dense = [
        t if t.layout is torch.strided else t.detach().to_sparse_coo()._values() for t in tensors
    ]
    return sum(min(t.nbytes, t.untyped_storage().nbytes()) for t in dense)


@dataclass
class _FirstSteps:
    model: Any
    steps: int

    def __getattr__(self, name: str) -> Any:
        return getattr(self.model, name)

    def lengths(self, x: Rows) -> Any:
        lengths = _lengths(self.model, x).clamp(max=self.steps)
        return lengths if lengths.ndim else int(lengths)


def _lengths(model: Any, x: Rows) -> torch.Tensor:
    return torch.as_tensor(sequence_lengths(model, x))


def _weight(corner: int, size: int, small: int, large: int) -> float:
    if small == large:
        return size / large
    along = (size - small) / (large - small)
    return along if corner == large else 1 - along
