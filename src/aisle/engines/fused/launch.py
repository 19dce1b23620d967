"""What each of a GPU's threads does. It is plain Numba code, which the tests also run on a CPU.

A thread block steps one block of one cell. It has a thread for each lane and slot, and the slots
share out the observations, the dimensions and the parameters. A step has five phases, with a
barrier after each. Sums are taken in a fixed order, so the same seed gives the same numbers.
"""

from typing import Any

from aisle.engines.fused.gradient import add_observation, begin_step, finish_gradient, set_quadratic
from aisle.engines.fused.lane_arrays import lanes
from aisle.engines.fused.lanes import WIDTH, inline
from aisle.engines.fused.layout import Cell, Scratch, cell_at, scratch_at
from aisle.engines.fused.noise import fill_normal, start_stream
from aisle.engines.fused.update import take_step

PHASES = 5
MOST_SLOTS = 32


def count_slots(batch_size: int) -> int:
    """As many as keep every slot equally busy."""
    return -(-batch_size // -(-batch_size // MOST_SLOTS))


@inline
def draw_stream(thread: int, keys: Any, first_step: int, noise: Any) -> None:
    """One replicate's noise for one step, which is a serial stream across its observations.

    `noise` has shape (steps, blocks, observations, length, WIDTH).
    """
    lane, block, i = thread % WIDTH, thread // WIDTH % len(keys), thread // (WIDTH * len(keys))
    if i < len(noise):
        state = start_stream(lanes(keys[block], lane), first_step + i)
        for n in range(noise.shape[2]):
            state = fill_normal(state, lanes(noise[i, block, n], lane))


@inline
def run_phase(
    phase: int,
    i: int,
    thread: tuple[int, int, int, int],
    cells: Cell,
    scratches: Scratch,
    noise: Any,
    first_step: int,
    rows: Any,
    rates: Any,
) -> None:
    """One thread's part in one phase of the launch's step i. With no `rates`, only measure."""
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
        for n in range(slot, batch_size, slots):
            add_observation(
                cell, slot, scratch, rows[i, n], lanes(noise[i, block, n], lane), measuring
            )
    elif phase == 3:
        finish_gradient(cell, batch_size, dims)
    elif not measuring:
        take_step(cell, first_step + i, rates[index, i], slot, slots)
