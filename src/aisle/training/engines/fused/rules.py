"""Run a pass for any estimator: the kernel weighs, the rule runs in torch, and the kernel sums."""

import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from aisle.inference.estimators.base import Estimator, proposal_coefficients
from aisle.inference.weights import Weights
from aisle.training.engines.fused.layout import (
    CellArrays,
    Pass,
    Scratch,
    noise_length,
    scratch_shapes,
    to_blocks,
    zeros,
)
from aisle.training.engines.fused.rule_kernel import Tile, add_tile, weigh_tile
from aisle.training.engines.fused.simd import WIDTH
from aisle.training.engines.fused.threads import share_cells
from aisle.training.problem import Problem

# A tile is large enough to hide the cost of a call to torch, and about fits the level-2 cache.
TILE_WEIGHTS, TILE_NOISE = 2**15, 2**18


class Constant(NamedTuple):
    """What the kernel needs for log w at e = 0: peak + Σ log σ − ½ gᵀΛ⁻¹g for g = l / σ."""

    peaks: np.ndarray  # log p(x) + ½ log |Λ|, by block and observation
    factor: np.ndarray  # of Λ's Cholesky factor: 1 / diagonal, then 0 and the entries below it


class Ruled(NamedTuple):
    """A cell whose coefficients come from torch."""

    estimators: Sequence[Estimator]  # one for each step of the pass
    constant: Constant
    widen: bool  # whether its rules need float64 weights


@torch.no_grad()
def constant_of(problem: Problem) -> Constant:
    root = torch.linalg.cholesky(problem.model.posterior_precision().double())
    peaks = problem.model.log_evidence(problem.x) + root.diagonal().log().sum()
    factor = np.stack([1 / root.diagonal().numpy(), np.append(0.0, root.diagonal(-1).numpy())])
    return Constant(to_blocks(peaks.T.numpy(), problem.x.numpy().dtype), factor)


def run_rules(cells: CellArrays, work: Pass, ruled: Sequence[Ruled], threads: int) -> None:
    """Run one pass, and leave its results in `cells`.

    The tiles depend on neither the group nor the threads, since torch's rounding follows shapes.
    """
    (blocks, count, _, D, _), batch_size = cells.x.shape, work.rows.shape[1]
    room = max(1, min(TILE_WEIGHTS, TILE_NOISE // D) // (work.K * WIDTH))
    strips, batches = _split(blocks, max(1, room // batch_size)), _split(batch_size, room)
    jobs = [
        _pool(threads).submit(_run_strip, cells, work, ruled, strip, batches, chosen)
        for strip in strips
        for chosen in share_cells(count, len(strips), threads)
    ]
    wait(jobs)
    for job in jobs:
        job.result()


def _split(count: int, most: int) -> list[range]:
    """The fewest ranges of at most this length that cover `count`, all about equal."""
    size = math.ceil(count / math.ceil(count / most))
    return [range(start, min(start + size, count)) for start in range(0, count, size)]


@torch.no_grad()
def _run_strip(
    cells: CellArrays,
    work: Pass,
    ruled: Sequence[Ruled],
    blocks: range,
    batches: list[range],
    chosen: range,
) -> None:
    """Take all the steps of these cells, on these blocks."""
    K, keys, first_step, rows, rates, antithetic = work
    D, dtype = cells.x.shape[3], cells.x.dtype
    scratch = Scratch._make(zeros(dtype, *shape) for shape in scratch_shapes(1, K, D))
    streams, width = zeros(np.uint32, len(blocks), 4), len(blocks)
    memory = {
        size: (
            zeros(np.float32, width, size, noise_length(K, D)),
            zeros(dtype, width, size, D),
            zeros(dtype, 3, K, size, width),
        )
        for size in set(map(len, batches))
    }
    tiles = [Tile(blocks.start, batch.start, streams, *memory[len(batch)]) for batch in batches]
    views = [Weights(*torch.from_numpy(tile.weights).flatten(3)) for tile in tiles]
    for i, step in enumerate(range(first_step, first_step + len(rows))):
        for tile, weights in zip(tiles, views, strict=True):
            for index in chosen:
                estimators, constant, widen = ruled[index]
                how = index == chosen.start, antithetic, *constant  # the first cell draws
                weigh_tile(cells, index, tile, scratch, keys, step, rows, rates, i, *how)
                found = proposal_coefficients(
                    estimators[i], _widened(weights) if widen else weights
                )
                p, s = (_for_kernel(coefficient, tile) for coefficient in found)
                add_tile(cells, index, tile, scratch, step, rows, rates, i, p, s)


def _widened(weights: Weights) -> Weights:
    log_v = weights.log_normalised.double().log_softmax(0)
    return Weights(weights.log.double(), log_v, log_v.exp())


def _for_kernel(coefficient: Tensor | None, tile: Tile) -> np.ndarray:
    """The coefficients in the layout of a weight. The kernel's vectors must be aligned."""
    example = tile.weights[0]
    if coefficient is None:
        return example[:0]
    array = coefficient.numpy().reshape(example.shape)
    is_aligned = coefficient.data_ptr() % 64 == 0 and coefficient.is_contiguous()
    if array.dtype == example.dtype and is_aligned:
        return array
    copy = zeros(example.dtype, *example.shape[:-1])
    copy[:] = array
    return copy


@cache
def _pool(threads: int) -> ThreadPoolExecutor:
    """Threads that round subnormal numbers to zero, since each would cost a hundred cycles."""
    return ThreadPoolExecutor(threads, initializer=torch.set_flush_denormal, initargs=(True,))
