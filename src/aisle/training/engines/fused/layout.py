"""The kernel's arguments, and the move between replicate-first arrays and blocks of lanes.

A *block* is WIDTH replicates, which lie along every array's last axis. A *slot* works through some
of a step's observations: a CPU thread has one slot, and a GPU gives each slot a thread of its own.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from aisle.training.engines.fused.simd import WIDTH, inline, lanes

CACHE_LINE = 64


class Settings(NamedTuple):
    """What a cell's replicates share. In the kernel's arguments it is a row of floats."""

    a: float  # a particle's coefficient is u = a·v + b·v²
    b: float
    path: float  # p = path × u
    score: float  # s = score × u
    ess_target: float  # 0 for a fixed exponent
    exponent: float
    beta1: float
    beta2: float
    eps: float
    adam: bool
    coupled: bool  # whether Λ has entries beside its diagonal
    trained: int  # how many of the parameters move


class CellArrays(NamedTuple):
    """One cell's block. Parameter vectors hold A row by row, then b, then c.

    With noise e, log w = constant + l·e + ½ eᵀHe. In the kernel's arguments, `settings` and
    `precision` have a leading axis for the cells, and the rest have two, for blocks and cells.
    """

    settings: Any
    precision: Any  # of the tridiagonal Λ = Σ⁻¹ + I: Λ_dd, then Λ_d,d+1 ending in 0
    x: Any
    prior_pull: Any  # Σ⁻¹ μ
    parameters: Any
    first_moment: Any  # Adam's, of the loss's gradient, as torch keeps them
    second_moment: Any
    gradient: Any  # out: the last step's ascent direction
    summary: Any  # out: each slot's sums of log Ẑ − log w(e = 0), ESS and α
    sums: Any  # each slot's part of the gradient, with A's and b's rows times σ_d
    sigma: Any
    linear_map: Any  # l = linear_map · (x, 1)
    quadratic: Any  # H_dd, ½ H_dd, and H_d,d+1 ending in 0


class Scratch(NamedTuple):
    """A slot's memory for one observation. In the kernel's arguments, it has a leading axis."""

    particles: Any  # log-weights, then coefficients
    linear: Any
    moments: Any  # Σ u e_d, Σ u e_d² and Σ u e_d e_d+1


class Pass(NamedTuple):
    """What the cells of one call share: the noise, and each step's batch."""

    K: int
    keys: np.ndarray  # the replicates' keys, by block
    first_step: int
    rows: np.ndarray  # (steps, batch size)
    # Each step's rate, ess_target and exponent: (cells, steps, 3). If empty, it only measures.
    rates: np.ndarray
    antithetic: bool


@inline
def tempering_at(cell: CellArrays, rates: np.ndarray, index: int, i: int) -> tuple[float, float]:
    """A cell's ess_target and exponent at the pass's step i."""
    if rates.size == 0:
        return cell.settings.ess_target, cell.settings.exponent
    return rates[index, i, 1], rates[index, i, 2]


@inline
def cell_at(cells: CellArrays, block: int, index: int, lane: int | None) -> CellArrays:
    s = cells.settings[index]
    return CellArrays(
        Settings(
            s[0], s[1], s[2], s[3], s[4], s[5], s[6], s[7], s[8], s[9] > 0, s[10] > 0, int(s[11])
        ),
        cells.precision[index],
        lanes(cells.x[block, index], lane),
        lanes(cells.prior_pull[block, index], lane),
        lanes(cells.parameters[block, index], lane),
        lanes(cells.first_moment[block, index], lane),
        lanes(cells.second_moment[block, index], lane),
        lanes(cells.gradient[block, index], lane),
        lanes(cells.summary[block, index], lane),
        lanes(cells.sums[block, index], lane),
        lanes(cells.sigma[block, index], lane),
        lanes(cells.linear_map[block, index], lane),
        lanes(cells.quadratic[block, index], lane),
    )


@inline
def scratch_at(scratches: Scratch, index: int, lane: int | None) -> Scratch:
    return Scratch(
        lanes(scratches.particles[index], lane),
        lanes(scratches.linear[index], lane),
        lanes(scratches.moments[index], lane),
    )


def scratch_shapes(count: int, K: int, D: int) -> list[tuple[int, ...]]:
    return [(count, K), (count, D), (count, D, 3)]


def noise_length(K: int, D: int) -> int:
    """How many normals an observation takes: K × D, rounded up since they come in pairs."""
    return K * D + K * D % 2


def zeros(dtype: Any, *shape: int) -> np.ndarray:
    """An array of shape (*shape, WIDTH) in which no vector straddles a cache line."""
    size = math.prod(shape) * WIDTH * np.dtype(dtype).itemsize
    memory = np.zeros(size + 2 * CACHE_LINE, np.uint8)
    start = -memory.ctypes.data % CACHE_LINE
    return memory[start : start + size].view(dtype).reshape(*shape, WIDTH)


def to_blocks(values: np.ndarray, dtype: Any) -> np.ndarray:
    """Copy (replicates, ...) into (blocks, ..., WIDTH). Spare lanes hold zeros."""
    return fill_blocks(zeros(dtype, math.ceil(len(values) / WIDTH), *values.shape[1:]), values)


def fill_blocks(blocks: np.ndarray, values: np.ndarray) -> np.ndarray:
    by_replicate, full = np.moveaxis(blocks, -1, 1), len(values) // WIDTH
    by_replicate[:full] = values[: full * WIDTH].reshape(full, WIDTH, *values.shape[1:])
    by_replicate[full:, : len(values) % WIDTH] = values[full * WIDTH :]
    return blocks


def from_blocks(blocks: np.ndarray, replicates: int) -> np.ndarray:
    return np.moveaxis(blocks, -1, 1).reshape(-1, *blocks.shape[1:-1])[:replicates]
