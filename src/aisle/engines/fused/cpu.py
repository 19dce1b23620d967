"""Share a pass over blocks and cells among the CPU's threads."""

import math
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import product

import numpy as np

from aisle.engines.fused.kernel import run_block
from aisle.engines.fused.lanes import WIDTH
from aisle.engines.fused.layout import Cell, Pass, Scratch, noise_length, scratch_shapes, zeros

# A tile of noise stays in the level-2 cache while every cell reads it. A lone cell, which has no
# others to push out its own terms, does better in level 1.
SHARED_TILE_BYTES, LONE_TILE_BYTES = 2**17, 2**13


class Threads:
    def __init__(self, threads: int) -> None:
        self.threads = threads

    def slots(self, batch_size: int) -> int:
        return 1

    def run(self, cells: Cell, work: Pass) -> None:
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
