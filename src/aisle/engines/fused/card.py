"""Cut a pass into a GPU's launches. A subclass supplies the memory and the two kernels."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from aisle.engines.fused.lanes import WIDTH
from aisle.engines.fused.launch import count_slots
from aisle.engines.fused.layout import Cell, Pass, Scratch, noise_length, scratch_shapes

RESULTS = ("parameters", "first_moment", "second_moment", "gradient", "summary")


class Card(ABC):
    # The noise of many steps is drawn at once, since one step has only a thread for each replicate.
    noise_bytes = 2**30

    def slots(self, batch_size: int) -> int:
        return count_slots(batch_size)

    def run(self, cells: Cell, work: Pass) -> None:
        (blocks, count, slots, _, _), D = cells.sums.shape, cells.sigma.shape[2]
        steps, batch_size = work.rows.shape
        one_step = (blocks, batch_size, noise_length(work.K, D), WIDTH)
        at_once = max(1, min(steps, self.noise_bytes // (4 * int(np.prod(one_step)))))
        there, keys = Cell._make(map(self.send, cells)), self.send(work.keys)
        shapes = scratch_shapes(blocks * count * slots, work.K, D)
        scratches = Scratch._make(self.empty((*shape, WIDTH), cells.x.dtype) for shape in shapes)
        noise = self.empty((at_once, *one_step), np.float32)
        for start in range(0, max(steps, 1), at_once):  # with no steps, this only compiles
            span, first_step = slice(start, start + at_once), work.first_step + start
            rows, rates = (
                self.send(part.copy()) for part in (work.rows[span], work.rates[:, span])
            )
            self.draw(at_once * blocks * WIDTH, keys, first_step, noise)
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
