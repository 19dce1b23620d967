"""The φ-gradient of the Gaussian model, in closed form.

With z = Ax + b + σ ⊙ e, the log-weight is a quadratic in the noise: constant + l·e + ½ eᵀHe, where
l = σ ⊙ (Σ⁻¹μ + x − Λ(Ax + b)) and H = I − σΛσ. Each estimator needs only three weighted moments
of the noise for each dimension.

A step calls the public functions in order. Those that take `dims` do those dimensions' share.
"""

import math

from aisle.training.engines.fused.layout import CellArrays, Scratch
from aisle.training.engines.fused.simd import LaneArray, Lanes, exp, inline, like, log, maximum
from aisle.training.engines.fused.weighting import raw_sums, solve_exponent, to_coefficients


@inline
def begin_step(cell: CellArrays, slot: int, dims: range) -> None:
    D, sums = len(cell.sigma), cell.sums[slot]
    for d in dims:
        cell.sigma[d] = exp(cell.parameters[D * D + D + d])
    for i in range(len(sums)):
        sums[i] = like(0, sums)


@inline
def set_quadratic(cell: CellArrays, dims: range) -> None:
    """Form l's map and H, in the parameters' precision since they cancel at the optimum."""
    sigma, linear_map, quadratic, D = cell.sigma, cell.linear_map, cell.quadratic, len(cell.sigma)
    for d in dims:
        for j in range(D):
            pull = (1.0 if j == d else 0.0) - _precision_times(cell, j, D, d)
            linear_map[d, j] = like(sigma[d] * pull, linear_map)
        pull = cell.prior_pull[d] - _precision_times(cell, D * D, 1, d)
        linear_map[d, D] = like(sigma[d] * pull, linear_map)
        diagonal = like(1 - sigma[d] * sigma[d] * cell.precision[0, d], quadratic)
        beside = like(sigma[d] * sigma[min(d + 1, D - 1)] * -cell.precision[1, d], quadratic)
        quadratic[d, 0], quadratic[d, 1], quadratic[d, 2] = diagonal, 0.5 * diagonal, beside


@inline
def add_observation(
    cell: CellArrays,
    slot: int,
    scratch: Scratch,
    row: int,
    noise: LaneArray,
    tempering: tuple[float, float],
    summarise: bool,
) -> None:
    """Add an observation's gradient under a quadratic estimator."""
    settings, u, x = cell.settings, scratch.particles, cell.x[row]
    set_linear_term(cell, scratch, x)
    if len(u) > 1 or summarise:
        largest, exponent = weigh(cell, scratch, noise, tempering)
        if summarise:
            _add_summary(cell.summary[slot], u, largest, exponent)
        scale, total = to_coefficients(u, largest, exponent, settings.a, settings.b)
    else:  # a lone particle has v = 1
        u[0] = like(1, u)
        scale = total = like(settings.a + settings.b, u)
    add_particles(cell, slot, scratch, x, noise, scale, total, settings.path, settings.score)


@inline
def weigh(
    cell: CellArrays, scratch: Scratch, noise: LaneArray, tempering: tuple[float, float]
) -> tuple[Lanes, Lanes]:
    """Fill in the log-weights, less their constant. Returns the largest, and the exponent."""
    if cell.settings.coupled:  # each call is compiled for its own case
        largest = _set_log_weights(cell, scratch, noise, True)
    else:
        largest = _set_log_weights(cell, scratch, noise, False)
    ess_target, exponent = tempering[0], like(tempering[1], largest)
    if ess_target > 0:
        exponent = solve_exponent(scratch.particles, largest, ess_target)
    return largest, exponent


@inline
def add_particles(
    cell: CellArrays,
    slot: int,
    scratch: Scratch,
    x: LaneArray,
    noise: LaneArray,
    scale: Lanes,
    total: Lanes,
    path: float,
    score: float,
) -> None:
    """Add the gradient for p = path × u and s = score × u.

    Here u = scale × `scratch.particles`, and `total` is its sum.
    """
    if cell.settings.coupled and path:
        _set_coupled_moments(scratch, noise, scale)
    else:
        _set_moments(scratch, noise, scale)
    _add_gradient(cell, cell.sums[slot], scratch, x, total, like(path, x), like(score, x))


@inline
def finish_gradient(cell: CellArrays, batch_size: int, dims: range) -> None:
    """Fill `cell.gradient` with the mean ascent direction over the batch."""
    gradient, D = cell.gradient, len(cell.sigma)
    for d in dims:
        scale = 1 / (cell.sigma[d] * batch_size)
        for i in range(d * D, d * D + D):
            gradient[i] = _over_slots(cell, i) * scale
        gradient[D * D + d] = _over_slots(cell, D * D + d) * scale
        gradient[D * D + D + d] = _over_slots(cell, D * D + D + d) * (1 / batch_size)


@inline
def _over_slots(cell: CellArrays, i: int) -> Lanes:
    total = cell.sums[0, i]
    for slot in range(1, len(cell.sums)):
        total += cell.sums[slot, i]
    return like(total, cell.gradient)


@inline
def _precision_times(cell: CellArrays, start: int, stride: int, d: int) -> Lanes:
    """Entry d of Λy, for the vector y = parameters[start::stride]."""
    values, at = cell.parameters, start + d * stride
    result = values[at] * cell.precision[0, d]
    if d > 0:
        result += values[at - stride] * cell.precision[1, d - 1]
    if d + 1 < len(cell.sigma):
        result += values[at + stride] * cell.precision[1, d]
    return result


@inline
def set_linear_term(cell: CellArrays, scratch: Scratch, x: LaneArray) -> None:
    linear_map, D = cell.linear_map, len(x)
    for d in range(D):
        value = linear_map[d, D]
        for j in range(D):
            value += linear_map[d, j] * x[j]
        scratch.linear[d] = value


@inline
def _set_log_weights(cell: CellArrays, scratch: Scratch, noise: LaneArray, coupled: bool) -> Lanes:
    """Fill in the log-weights and return the largest. Two particles share each load."""
    log_w, linear, quadratic = scratch.particles, scratch.linear, cell.quadratic
    K, last = len(log_w), len(linear) - 1
    largest = like(-math.inf, log_w)
    for k in range(0, K, 2):
        j = min(k + 1, K - 1)
        e, f = like(noise[last * K + k], log_w), like(noise[last * K + j], log_w)
        slope, half = linear[last], quadratic[last, 1]
        one, other = e * (slope + half * e), f * (slope + half * f)
        for d in range(last - 1, -1, -1):
            from_e = from_f = linear[d]
            if coupled:
                from_e, from_f = from_e + quadratic[d, 2] * e, from_f + quadratic[d, 2] * f
            e, f = like(noise[d * K + k], log_w), like(noise[d * K + j], log_w)
            one += e * (from_e + quadratic[d, 1] * e)
            other += f * (from_f + quadratic[d, 1] * f)
        log_w[j], log_w[k] = other, one
        largest = maximum(largest, maximum(one, other))
    return largest


@inline
def _add_summary(summary: LaneArray, log_w: LaneArray, largest: Lanes, exponent: Lanes) -> None:
    total, squares = raw_sums(log_w, largest)
    summary[0] += like(largest + log(total / len(log_w)), summary)
    summary[1] += like(total * total / squares, summary)
    summary[2] += like(exponent, summary)


@inline
def _set_moments(scratch: Scratch, noise: LaneArray, scale: Lanes) -> None:
    """Sum u e and u e², two dimensions at a time so that additions need not wait."""
    u, moments, K = scratch.particles, scratch.moments, len(scratch.particles)
    for d in range(0, len(moments), 2):
        c = min(d + 1, len(moments) - 1)
        first = second = next_first = next_second = zero = like(0, u)
        for k in range(K):
            e, f = like(noise[d * K + k], u), like(noise[c * K + k], u)
            ue, uf = u[k] * e, u[k] * f
            first, second = first + ue, second + ue * e
            next_first, next_second = next_first + uf, next_second + uf * f
        moments[c, 0], moments[c, 1], moments[c, 2] = scale * next_first, scale * next_second, zero
        moments[d, 0], moments[d, 1], moments[d, 2] = scale * first, scale * second, zero


@inline
def _set_coupled_moments(scratch: Scratch, noise: LaneArray, scale: Lanes) -> None:
    """Sum u e, u e² and u e_d e_d+1. The last dimension pairs with itself: its H_d,d+1 is 0."""
    u, moments, K = scratch.particles, scratch.moments, len(scratch.particles)
    for d in range(len(moments)):
        c = min(d + 1, len(moments) - 1)
        first = second = cross = like(0, u)
        for k in range(K):
            e, f = like(noise[d * K + k], u), like(noise[c * K + k], u)
            ue = u[k] * e
            first, second, cross = first + ue, second + ue * e, cross + ue * f
        moments[d, 0], moments[d, 1], moments[d, 2] = scale * first, scale * second, scale * cross


@inline
def _add_gradient(
    cell: CellArrays,
    sums: LaneArray,
    scratch: Scratch,
    x: LaneArray,
    total: Lanes,
    path: Lanes,
    score: Lanes,
) -> None:
    """Add one observation's gradient to `sums`.

    For σb, path is l + He and score is e. For c, they are e ⊙ (l + He) and e² − 1.
    """
    moments, linear, quadratic, D = scratch.moments, scratch.linear, cell.quadratic, len(x)
    for d in range(D):
        first, second = moments[d, 0], moments[d, 1]
        diagonal, beside = quadratic[d, 0], quadratic[d, 2]
        path_b = linear[d] * total + diagonal * first + beside * moments[min(d + 1, D - 1), 0]
        path_c = linear[d] * first + diagonal * second + beside * moments[d, 2]
        if d > 0:
            path_b += quadratic[d - 1, 2] * moments[d - 1, 0]
            path_c += quadratic[d - 1, 2] * moments[d - 1, 2]
        for_b = path * path_b + score * first
        for j in range(D):
            sums[d * D + j] += for_b * x[j]
        sums[D * D + d] += for_b
        sums[D * D + D + d] += path * path_c + score * (second - total)
