"""The CPU's kernel, and the optimiser's step that it shares with the GPU's.

A call steps one block of several cells, on noise that they share.
"""

import hashlib
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numba import njit

from aisle.training.engines.fused.gradient import (
    add_observation,
    begin_step,
    finish_gradient,
    set_quadratic,
)
from aisle.training.engines.fused.layout import (
    CellArrays,
    Scratch,
    cell_at,
    scratch_at,
    tempering_at,
)
from aisle.training.engines.fused.noise import fill_normal, start_stream
from aisle.training.engines.fused.simd import absolute, inline, lanes, like, sqrt, where

_sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
_DIGEST = hashlib.sha256(_sources).hexdigest()[:12]


def compiled(function: Callable) -> Any:
    """Compile for the CPU, and cache the result."""
    return njit(cache=True, nogil=True, error_model="numpy", _nrt=False)(versioned(function))


def versioned(function: Callable) -> Callable:
    """Give a function a name that hashes this folder's sources, for Numba's cache.

    Numba itself watches only the function's own file, and fails on an older release's cache.
    """
    function.__qualname__ += f"_{_DIGEST}"
    return function


@inline
def take_step(cell: CellArrays, step: int, rate: float, slot: int, slots: int) -> None:
    """Move this slot's share of the parameters."""
    share = range(slot, cell.settings.trained, slots)
    if cell.settings.adam:
        _adam_step(cell, step, rate, share)
    else:
        _normalised_step(cell, rate, share)


@inline
def _adam_step(cell: CellArrays, step: int, rate: float, share: range) -> None:
    gradient, first, second = cell.gradient, cell.first_moment, cell.second_moment
    beta1, beta2, eps = cell.settings.beta1, cell.settings.beta2, cell.settings.eps
    size = rate / (1 - beta1 ** (step + 1.0))
    correction = 1 / math.sqrt(1 - beta2 ** (step + 1.0))
    for i in share:
        first[i] = beta1 * first[i] - (1 - beta1) * gradient[i]
        second[i] = beta2 * second[i] + (1 - beta2) * gradient[i] * gradient[i]
        cell.parameters[i] -= size * first[i] / (sqrt(second[i]) * correction + eps)


@inline
def _normalised_step(cell: CellArrays, rate: float, share: range) -> None:
    gradient, norm = cell.gradient, like(0, cell.gradient)
    for i in range(cell.settings.trained):
        norm += absolute(gradient[i])
    norm = where(norm <= 0, 1, norm)
    for i in share:
        cell.parameters[i] += rate * (gradient[i] / norm)


@compiled
def run_block(
    cells: CellArrays,
    block: int,
    chosen: np.ndarray,
    key: np.ndarray,
    scratches: Scratch,
    buffer: np.ndarray,
    first_step: int,
    rows: np.ndarray,
    rates: np.ndarray,
    antithetic: bool,
) -> None:
    """Take a step for each batch of `rows`. With no `rates`, only measure.

    The noise comes in tiles of as many observations as `buffer` holds.
    """
    measuring = rates.size == 0
    scratch, noise = scratch_at(scratches, 0, None), lanes(buffer, None)
    dims, batch_size = range(len(scratch.linear)), rows.shape[1]
    for i in range(len(rows)):
        state = start_stream(lanes(key, None), first_step + i)
        for start in range(0, batch_size, len(noise)):
            tile = rows[i, start : start + len(noise)]
            for n in range(len(tile)):
                state = fill_normal(state, noise[n], antithetic)
            for index in chosen:
                cell = cell_at(cells, block, index, None)
                if start == 0:
                    begin_step(cell, 0, dims)
                    set_quadratic(cell, dims)
                tempering = tempering_at(cell, rates, index, i)
                for n in range(len(tile)):
                    add_observation(cell, 0, scratch, tile[n], noise[n], tempering, measuring)
                if start + len(tile) == batch_size:
                    finish_gradient(cell, batch_size, dims)
                    if not measuring:
                        take_step(cell, first_step + i, rates[index, i, 0], 0, 1)


@compiled
def draw_noise(
    key: np.ndarray, step: int, observations: int, out: np.ndarray, antithetic: bool
) -> None:
    """Fill `out` with `run_block`'s noise, reusing its rows. For tests and benchmarks."""
    state = start_stream(lanes(key, None), step)
    for n in range(observations):
        state = fill_normal(state, lanes(out[n % len(out)], None), antithetic)
