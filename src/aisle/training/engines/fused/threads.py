"""Share a pass among the CPU's threads."""

import math
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import product

import numpy as np

from aisle.training.engines.fused.kernel import run_block
from aisle.training.engines.fused.layout import (
    CellArrays,
    Pass,
    Scratch,
    noise_length,
    scratch_shapes,
    zeros,
)
from aisle.training.engines.fused.simd import WIDTH

# A tile of noise stays in the level-2 cache while every cell reads it. A lone cell, which has no
# others to push out its own terms, does better in level 1.
SHARED_TILE_BYTES, LONE_TILE_BYTES = 2**17, 2**13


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
            steps = work.first_step, work.rows, work.rates, work.antithetic
            run_block(cells, block, chosen, key, scratch, buffer, *steps)

        pieces = product(range(blocks), map(np.array, share_cells(count, blocks, self.threads)))
        list((_pool(self.threads).map if self.threads > 1 else map)(run, pieces))


def share_cells(count: int, pieces: int, threads: int) -> list[range]:
    """Cut the cells into parts if the pieces are too few to go round. Each draws the noise."""
    parts = 1 if pieces >= 4 * threads else threads // math.gcd(pieces, threads)
    return [range(first, count, parts) for first in range(min(parts, count))]


@cache
def _pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads)
