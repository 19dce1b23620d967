"""The kernel's arguments, and the move between replicate-first arrays and blocks of lanes."""

import math
from typing import Any, NamedTuple

import numpy as np

from aisle.engines.fused.lanes import WIDTH

CACHE_LINE = 64


class Settings(NamedTuple):
    """What every replicate shares. Λ = Σ⁻¹ + I is tridiagonal."""

    K: int
    diagonal: np.ndarray  # Λ_dd
    beside: np.ndarray  # Λ_d,d+1, ending in 0
    a: float  # a particle's coefficient is u = a·v + b·v²
    b: float
    path: float  # p = path × u
    score: float  # s = score × u
    ess_target: float  # 0 for a fixed exponent
    exponent: float
    trained: int  # how many of the parameters move
    adam: bool
    beta1: float
    beta2: float
    eps: float


class Block(NamedTuple):
    """WIDTH replicates. Parameter vectors hold A row by row, then b, then c."""

    key: np.ndarray
    x: np.ndarray
    prior_pull: np.ndarray  # Σ⁻¹ μ
    parameters: np.ndarray
    first_moment: np.ndarray  # Adam's, of the loss's gradient, as torch keeps them
    second_moment: np.ndarray
    gradient: np.ndarray  # out: the last step's ascent direction
    summary: np.ndarray  # out: sums over observations of log Ẑ − log w(e = 0), ESS and α


class Scratch(NamedTuple):
    """One thread's working memory. With noise e, log w = constant + l·e + ½ eᵀHe."""

    sigma: np.ndarray
    noise: np.ndarray  # dimension by dimension
    particles: np.ndarray  # log-weights, then coefficients
    linear_map: np.ndarray  # l = linear_map · (x, 1)
    linear: np.ndarray
    diagonal: np.ndarray  # H_dd
    beside: np.ndarray  # H_d,d+1, ending in 0
    moments: np.ndarray  # Σ u e_d, Σ u e_d² and Σ u e_d e_d+1
    sums: np.ndarray  # the gradient over the batch, with A's and b's rows times σ_d


def make_scratch(K: int, D: int, state: Any, work: Any) -> Scratch:
    return Scratch(
        sigma=zeros(state, D),
        noise=zeros(np.float32, K * D + K * D % 2),
        particles=zeros(work, K),
        linear_map=zeros(work, D, D + 1),
        linear=zeros(work, D),
        diagonal=zeros(work, D),
        beside=zeros(work, D),
        moments=zeros(work, D, 3),
        sums=zeros(work, D * D + 2 * D),
    )


def zeros(dtype: Any, *shape: int) -> np.ndarray:
    """An array of shape (*shape, WIDTH) in which no vector straddles a cache line."""
    size = math.prod(shape) * WIDTH * np.dtype(dtype).itemsize
    memory = np.zeros(size + 2 * CACHE_LINE, np.uint8)
    start = -memory.ctypes.data % CACHE_LINE
    return memory[start : start + size].view(dtype).reshape(*shape, WIDTH)


def to_blocks(values: np.ndarray, dtype: Any) -> np.ndarray:
    """(replicates, ...) to (blocks, ..., WIDTH). Spare lanes hold zeros."""
    blocks = zeros(dtype, -(-len(values) // WIDTH), *values.shape[1:])
    by_replicate, full = np.moveaxis(blocks, -1, 1), len(values) // WIDTH
    by_replicate[:full] = values[: full * WIDTH].reshape(full, WIDTH, *values.shape[1:])
    by_replicate[full:, : len(values) % WIDTH] = values[full * WIDTH :]
    return blocks


def from_blocks(blocks: np.ndarray, replicates: int) -> np.ndarray:
    return np.moveaxis(blocks, -1, 1).reshape(-1, *blocks.shape[1:-1])[:replicates]
