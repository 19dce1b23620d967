"""A pass on a GPU: what each thread does, the launches, and their emulation on the CPU.

A thread block steps one block of one cell. It has a thread for each lane and slot, and the slots
share out the observations, the dimensions and the parameters. A step has five phases, with a
barrier after each. Sums are taken in a fixed order, so the same seed gives the same numbers.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from aisle.training.engines.fused.gradient import (
    add_observation,
    begin_step,
    finish_gradient,
    set_quadratic,
)
from aisle.training.engines.fused.kernel import compiled, take_step
from aisle.training.engines.fused.layout import (
    CellArrays,
    Pass,
    Scratch,
    cell_at,
    noise_length,
    scratch_at,
    scratch_shapes,
    tempering_at,
)
from aisle.training.engines.fused.noise import fill_normal, start_stream
from aisle.training.engines.fused.simd import WIDTH, inline, lanes

PHASES = 5
MOST_SLOTS = 32

RESULTS = ("parameters", "first_moment", "second_moment", "gradient", "summary")


def count_slots(batch_size: int) -> int:
    """How many slots share a batch: up to MOST_SLOTS, all about equally busy."""
    return -(-batch_size // -(-batch_size // MOST_SLOTS))


@inline
def draw_stream(thread: int, keys: Any, first_step: int, noise: Any, antithetic: bool) -> None:
    """Draw one replicate's noise for one step, which is a serial stream across its observations.

    `noise` has shape (steps, blocks, observations, length, WIDTH).
    """
    lane, block, i = thread % WIDTH, thread // WIDTH % len(keys), thread // (WIDTH * len(keys))
    if i < len(noise):
        state = start_stream(lanes(keys[block], lane), first_step + i)
        for n in range(noise.shape[2]):
            state = fill_normal(state, lanes(noise[i, block, n], lane), antithetic)


@inline
def run_phase(
    phase: int,
    i: int,
    thread: tuple[int, int, int, int],
    cells: CellArrays,
    scratches: Scratch,
    noise: Any,
    first_step: int,
    rows: Any,
    rates: Any,
) -> None:
    """Do one thread's part in one phase of the launch's step i. With no `rates`, only measure."""
    block, index, slot, lane = thread
    cell = cell_at(cells, block, index, lane)
    slots, batch_size, measuring = len(cell.sums), rows.shape[1], rates.size == 0
    dims = range(slot, len(cell.sigma), slots)
    if phase == 0:
        begin_step(cell, slot, dims)
    elif phase == 1:
        set_quadratic(cell, dims)
    elif phase == 2:
        scratch = scratch_at(scratches, (block * len(cells.settings) + index) * slots + slot, lane)
        tempering = tempering_at(cell, rates, index, i)
        for n in range(slot, batch_size, slots):
            drawn = lanes(noise[i, block, n], lane)
            add_observation(cell, slot, scratch, rows[i, n], drawn, tempering, measuring)
    elif phase == 3:
        finish_gradient(cell, batch_size, dims)
    elif not measuring:
        take_step(cell, first_step + i, rates[index, i, 0], slot, slots)


class Card(ABC):
    """Runs a pass as launches on a GPU. A subclass moves the arrays and starts the threads."""

    # The noise of many steps is drawn at once, since one step has only a thread for each replicate.
    noise_bytes = 2**30

    def slots(self, batch_size: int) -> int:
        return count_slots(batch_size)

    def run(self, cells: CellArrays, work: Pass) -> None:
        (blocks, count, slots, _, _), D = cells.sums.shape, cells.sigma.shape[2]
        steps, batch_size = work.rows.shape
        one_step = (blocks, batch_size, noise_length(work.K, D), WIDTH)
        at_once = max(1, min(steps, self.noise_bytes // (4 * int(np.prod(one_step)))))
        there, keys = CellArrays._make(map(self.send, cells)), self.send(work.keys)
        shapes = scratch_shapes(blocks * count * slots, work.K, D)
        scratches = Scratch._make(self.empty((*shape, WIDTH), cells.x.dtype) for shape in shapes)
        noise = self.empty((at_once, *one_step), np.float32)
        for start in range(0, max(steps, 1), at_once):  # with no steps, this only compiles
            span, first_step = slice(start, start + at_once), work.first_step + start
            rows, rates = (
                self.send(part.copy()) for part in (work.rows[span], work.rates[:, span])
            )
            self.draw(at_once * blocks * WIDTH, keys, first_step, noise, work.antithetic)
            self.step(
                (blocks, count), (WIDTH, slots), there, scratches, noise, first_step, rows, rates
            )
        for name in RESULTS:
            self.fetch(getattr(there, name), getattr(cells, name))

    @abstractmethod
    def send(self, array: np.ndarray) -> Any: ...

    @abstractmethod
    def empty(self, shape: tuple[int, ...], dtype: Any) -> Any: ...

    @abstractmethod
    def fetch(self, there: Any, here: np.ndarray) -> None: ...

    @abstractmethod
    def draw(self, threads: int, *arguments: Any) -> None:
        """Run `draw_stream` in at least this many threads."""

    @abstractmethod
    def step(self, grid: tuple[int, int], block: tuple[int, int], *arguments: Any) -> None:
        """Run every phase of every step in each thread block."""


@compiled
def _draw(threads: int, keys: Any, first_step: int, noise: Any, antithetic: bool) -> None:
    for thread in range(threads):
        draw_stream(thread, keys, first_step, noise, antithetic)


@compiled
def _step(
    threads: Any, cells: Any, scratches: Any, noise: Any, first_step: int, rows: Any, rates: Any
) -> None:
    for i in range(len(rows)):
        for phase in range(PHASES):
            for t in threads:
                thread = (t[0], t[1], t[2], t[3])
                run_phase(phase, i, thread, cells, scratches, noise, first_step, rows, rates)


class EmulatedCard(Card):
    """Runs a GPU's threads on the CPU in a random order, so a race shows as a changed result."""

    def __init__(self, seed: int = 0) -> None:
        self.order = np.random.default_rng(seed)

    def send(self, array: np.ndarray) -> Any:
        return array.copy()

    def empty(self, shape: tuple[int, ...], dtype: Any) -> Any:
        return np.full(shape, np.nan, dtype)

    def fetch(self, there: Any, here: np.ndarray) -> None:
        here[:] = there

    def draw(self, threads: int, *arguments: Any) -> None:
        _draw(threads + 7, *arguments)  # a launch rounds its threads up

    def step(self, grid: tuple[int, int], block: tuple[int, int], *arguments: Any) -> None:
        threads = np.indices((*grid, *reversed(block))).reshape(4, -1).T
        _step(np.ascontiguousarray(self.order.permutation(threads)), *arguments)
