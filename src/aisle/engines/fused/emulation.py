"""A GPU's launches on the CPU, one thread after another, to check them where there is no GPU."""

from typing import Any

import numpy as np

from aisle.engines.fused.card import Card
from aisle.engines.fused.compiling import compiled
from aisle.engines.fused.launch import PHASES, draw_stream, run_phase


@compiled
def _draw(threads: int, keys: Any, first_step: int, noise: Any) -> None:
    for thread in range(threads):
        draw_stream(thread, keys, first_step, noise)


@compiled
def _step(
    threads: Any, cells: Any, scratches: Any, noise: Any, first_step: int, rows: Any, rates: Any
) -> None:
    for i in range(len(rows)):
        for phase in range(PHASES):
            for t in threads:
                run_phase(
                    phase,
                    i,
                    (t[0], t[1], t[2], t[3]),
                    cells,
                    scratches,
                    noise,
                    first_step,
                    rows,
                    rates,
                )


class EmulatedCard(Card):
    """Between barriers, threads run in a random order, so a race shows as a changed result."""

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
