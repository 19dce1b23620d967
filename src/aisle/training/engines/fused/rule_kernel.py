"""The kernel's step in two halves, between which any estimator's rule gives the coefficients.

A call works on one cell and one *tile*: some observations of some neighbouring blocks.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from aisle.training.engines.fused.gradient import (
    add_particles,
    begin_step,
    finish_gradient,
    set_linear_term,
    set_quadratic,
    weigh,
)
from aisle.training.engines.fused.kernel import compiled, take_step
from aisle.training.engines.fused.layout import (
    CellArrays,
    Scratch,
    cell_at,
    scratch_at,
    tempering_at,
)
from aisle.training.engines.fused.noise import fill_normal, start_stream
from aisle.training.engines.fused.simd import (
    LaneArray,
    Lanes,
    exp2,
    inline,
    is_single,
    lanes,
    like,
    log,
    maximum,
    where,
)
from aisle.training.engines.fused.weighting import LOG_2


class Tile(NamedTuple):
    """A tile's place in the batch, and its memory. Each shape ends in WIDTH."""

    first_block: int
    start: int  # of its observations, in the batch
    streams: Any  # (blocks, 4): the generators, between the tiles of a step
    noise: Any  # (blocks, observations, K × D)
    linear: Any  # (blocks, observations, D)
    weights: Any  # (3, K, observations, blocks): log w, log v and v


@compiled
def weigh_tile(
    cells: CellArrays,
    index: int,
    tile: Tile,
    scratches: Scratch,
    keys: np.ndarray,
    step: int,
    rows: np.ndarray,
    rates: np.ndarray,
    i: int,
    draw: bool,
    antithetic: bool,
    peaks: np.ndarray,
    factor: np.ndarray,
) -> None:
    """Fill in the tile's weights, at the pass's step i. With `draw`, first fill in its noise.

    `peaks` and `factor` are those of `rules.Constant`.
    """
    own, out = scratch_at(scratches, 0, None), lanes(tile.weights, None)
    D = len(own.linear)
    for b in range(len(tile.noise)):
        block = tile.first_block + b
        cell, saved = cell_at(cells, block, index, None), lanes(tile.streams[b], None)
        noise, linear = lanes(tile.noise[b], None), lanes(tile.linear[b], None)
        peak, tempering = lanes(peaks[block], None), tempering_at(cell, rates, index, i)
        state = (saved[0], saved[1], saved[2], saved[3])
        if tile.start == 0:
            state = start_stream(lanes(keys[block], None), step)
            begin_step(cell, 0, range(D))
            set_quadratic(cell, range(D))
        log_volume = like(0, cell.parameters)
        for d in range(D):
            log_volume += cell.parameters[D * D + D + d]
            own.linear[d] = 1 / like(cell.sigma[d], own.linear)
        for n in range(len(noise)):
            if draw:
                state = fill_normal(state, noise[n], antithetic)
            row, scratch = rows[i, tile.start + n], Scratch(own.particles, linear[n], own.moments)
            set_linear_term(cell, scratch, cell.x[row])
            largest, exponent = weigh(cell, scratch, noise[n], tempering)
            distance = _distance(linear[n], own.linear, factor)
            constant = like(peak[row] + log_volume, largest) - 0.5 * distance
            _store_weights(own.particles, largest, exponent, constant, out, n, b)
        if draw:
            saved[0], saved[1], saved[2], saved[3] = state


@inline
def _distance(linear: LaneArray, per_sigma: LaneArray, factor: np.ndarray) -> Lanes:
    """gᵀΛ⁻¹g for g = l / σ: the squared distance of q's mean from the posterior's."""
    solved = total = like(0, linear)
    for d in range(len(linear)):
        solved = (linear[d] * per_sigma[d] - factor[1, d] * solved) * factor[0, d]
        total += solved * solved
    return total


@inline
def _store_weights(
    log_w: LaneArray,
    largest: Lanes,
    exponent: Lanes,
    constant: Lanes,
    out: LaneArray,
    n: int,
    b: int,
) -> None:
    """Store log w, log v and v, for w^α. A weight below the normal numbers becomes 0."""
    total, lowest = like(0, log_w), -126.0 if is_single(largest) else -1022.0
    for k in range(len(log_w)):
        log_w[k] = gap = (log_w[k] - largest) * exponent
        power = gap * (1 / LOG_2)
        out[2, k, n, b] = w = where(power < lowest, 0, exp2(maximum(power, lowest)))
        total += w
    top, log_total, scale = (constant + largest) * exponent, log(total), 1 / total
    top = where(total < math.inf, top, total)  # NaN weights give NaN throughout
    for k in range(len(log_w)):
        out[0, k, n, b], out[1, k, n, b] = log_w[k] + top, log_w[k] - log_total
        out[2, k, n, b] *= scale


@compiled
def add_tile(
    cells: CellArrays,
    index: int,
    tile: Tile,
    scratches: Scratch,
    step: int,
    rows: np.ndarray,
    rates: np.ndarray,
    i: int,
    p: np.ndarray,
    s: np.ndarray,
) -> None:
    """Add the tile's gradient, and after a batch's last tile take the step.

    `p` and `s` have the shape of a weight, or are empty for zero.
    """
    own, batch_size = scratch_at(scratches, 0, None), rows.shape[1]
    u = own.particles
    for b in range(len(tile.noise)):
        cell = cell_at(cells, tile.first_block + b, index, None)
        noise, linear = lanes(tile.noise[b], None), lanes(tile.linear[b], None)
        for n in range(len(noise)):
            scratch, x = Scratch(u, linear[n], own.moments), cell.x[rows[i, tile.start + n]]
            for score in range(2):
                given, total = lanes(s if score else p, None), like(0, u)
                if len(given):
                    for k in range(len(u)):
                        u[k] = given[k, n, b]
                        total += u[k]
                    add_particles(
                        cell, 0, scratch, x, noise[n], like(1, u), total, 1 - score, score
                    )
        if tile.start + len(noise) == batch_size:
            finish_gradient(cell, batch_size, range(len(own.linear)))
            if rates.size:
                take_step(cell, step, rates[index, i, 0], 0, 1)
