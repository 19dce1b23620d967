"""The CPU's entry points. A call steps one block of several cells, on noise that it draws once."""

import numpy as np

from aisle.engines.fused.compiling import compiled
from aisle.engines.fused.gradient import add_observation, begin_step, finish_gradient, set_quadratic
from aisle.engines.fused.lane_arrays import lanes
from aisle.engines.fused.layout import Cell, Scratch, cell_at, scratch_at
from aisle.engines.fused.noise import fill_normal, start_stream
from aisle.engines.fused.update import take_step


@compiled
def run_block(
    cells: Cell,
    block: int,
    chosen: np.ndarray,
    key: np.ndarray,
    scratches: Scratch,
    buffer: np.ndarray,
    first_step: int,
    rows: np.ndarray,
    rates: np.ndarray,
) -> None:
    """Take a step for each batch of `rows`. With no `rates`, only measure.

    The noise comes in tiles of as many observations as `buffer` holds.
    """
    measuring, scratch, noise = (
        rates.size == 0,
        scratch_at(scratches, 0, None),
        lanes(buffer, None),
    )
    dims, batch_size = range(len(scratch.linear)), rows.shape[1]
    for i in range(len(rows)):
        state = start_stream(lanes(key, None), first_step + i)
        for start in range(0, batch_size, len(noise)):
            tile = rows[i, start : start + len(noise)]
            for n in range(len(tile)):
                state = fill_normal(state, noise[n])
            for index in chosen:
                cell = cell_at(cells, block, index, None)
                if start == 0:
                    begin_step(cell, 0, dims)
                    set_quadratic(cell, dims)
                for n in range(len(tile)):
                    add_observation(cell, 0, scratch, tile[n], noise[n], measuring)
                if start + len(tile) == batch_size:
                    finish_gradient(cell, batch_size, dims)
                    if not measuring:
                        take_step(cell, first_step + i, rates[index, i], 0, 1)


@compiled
def draw_noise(key: np.ndarray, step: int, observations: int, out: np.ndarray) -> None:
    """The noise that `run_block` uses, for tests and benchmarks. `out`'s rows are reused."""
    state = start_stream(lanes(key, None), step)
    for n in range(observations):
        state = fill_normal(state, lanes(out[n % len(out)], None))
