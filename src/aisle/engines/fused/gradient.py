"""The φ-gradient of the Gaussian model, in closed form.

With z = Ax + b + σ ⊙ e, the log-weight is a quadratic in the noise: constant + l·e + ½ eᵀHe, where
l = σ ⊙ (Σ⁻¹μ + x − Λ(Ax + b)) and H = I − σΛσ. Each estimator needs only three weighted moments
of the noise for each dimension.
"""

import numpy as np

from aisle.engines.fused.lanes import LaneArray, Lanes, exp, inline, lanes, like, log
from aisle.engines.fused.layout import Block, Scratch, Settings
from aisle.engines.fused.noise import fill_normal, start_stream
from aisle.engines.fused.weighting import (
    raw_sums,
    solve_exponent,
    subtract_largest,
    to_coefficients,
)


@inline
def batch_gradient(
    settings: Settings, block: Block, scratch: Scratch, step: int, rows: np.ndarray, summarise: bool
) -> None:
    """Fill `block.gradient` with the mean ascent direction over these rows."""
    x, sums, particles = lanes(block.x), lanes(scratch.sums), lanes(scratch.particles)
    _set_quadratic(settings, block, scratch)
    for i in range(len(sums)):
        sums[i] = like(0, sums)
    state = start_stream(lanes(block.key), step)
    for row in rows:
        state = fill_normal(state, lanes(scratch.noise))
        _set_linear_term(scratch, x[row])
        if settings.K > 1 or summarise:
            total = _weigh(settings, block, scratch, summarise)
        else:  # a lone particle has v = 1
            particles[0] = total = like(settings.a + settings.b, sums)
        _set_moments(scratch)
        _add_observation(settings, scratch, x[row], total)
    _unscale(block, scratch, len(rows))


@inline
def _set_quadratic(settings: Settings, block: Block, scratch: Scratch) -> None:
    """l and H cancel to zero at the optimum, so they are formed in the parameters' precision."""
    parameters, sigma = lanes(block.parameters), lanes(scratch.sigma)
    linear_map, D = lanes(scratch.linear_map), len(sigma)
    for d in range(D):
        sigma[d] = exp(parameters[D * D + D + d])
    for d in range(D):
        for j in range(D):
            pull = (1.0 if j == d else 0.0) - _precision_times(settings, parameters, j, D, d)
            linear_map[d, j] = like(sigma[d] * pull, linear_map)
        pull = lanes(block.prior_pull)[d] - _precision_times(settings, parameters, D * D, 1, d)
        linear_map[d, D] = like(sigma[d] * pull, linear_map)
        diagonal = 1 - sigma[d] * sigma[d] * settings.diagonal[d]
        beside = sigma[d] * sigma[min(d + 1, D - 1)] * -settings.beside[d]
        lanes(scratch.diagonal)[d] = like(diagonal, linear_map)
        lanes(scratch.beside)[d] = like(beside, linear_map)


@inline
def _precision_times(
    settings: Settings, values: LaneArray, start: int, stride: int, d: int
) -> Lanes:
    """Entry d of Λy, for the vector y = values[start::stride]."""
    at = start + d * stride
    result = values[at] * settings.diagonal[d]
    if d > 0:
        result += values[at - stride] * settings.beside[d - 1]
    if d + 1 < len(settings.diagonal):
        result += values[at + stride] * settings.beside[d]
    return result


@inline
def _set_linear_term(scratch: Scratch, x: LaneArray) -> None:
    linear_map, D = lanes(scratch.linear_map), len(x)
    for d in range(D):
        value = linear_map[d, D]
        for j in range(D):
            value += linear_map[d, j] * x[j]
        lanes(scratch.linear)[d] = value


@inline
def _noise_pair(scratch: Scratch, d: int) -> tuple[LaneArray, LaneArray]:
    """The noise of dimension d and of the next. The last pairs with itself: its H_d,d+1 is 0."""
    K, following = len(scratch.particles), min(d + 1, len(scratch.linear) - 1)
    return lanes(scratch.noise[d * K :]), lanes(scratch.noise[following * K :])


@inline
def _weigh(settings: Settings, block: Block, scratch: Scratch, summarise: bool) -> Lanes:
    """Fill `scratch.particles` with the coefficients u, and return their sum."""
    log_w, linear = lanes(scratch.particles), lanes(scratch.linear)
    for k in range(len(log_w)):
        log_w[k] = like(0, log_w)
    for d in range(len(linear)):
        own, following = _noise_pair(scratch, d)
        slope, half, beside = linear[d], 0.5 * lanes(scratch.diagonal)[d], lanes(scratch.beside)[d]
        for k in range(len(log_w)):
            e = like(own[k], log_w)
            log_w[k] += e * (slope + half * e + beside * like(following[k], log_w))

    largest = subtract_largest(log_w)
    exponent = like(settings.exponent, log_w)
    if settings.ess_target > 0:
        exponent = solve_exponent(log_w, settings.ess_target)
    if summarise:
        summary, (total, squares) = lanes(block.summary), raw_sums(log_w)
        summary[0] += like(largest + log(total / len(log_w)), summary)
        summary[1] += like(total * total / squares, summary)
        summary[2] += like(exponent, summary)
    return to_coefficients(log_w, exponent, settings.a, settings.b)


@inline
def _set_moments(scratch: Scratch) -> None:
    u, moments = lanes(scratch.particles), lanes(scratch.moments)
    for d in range(len(moments)):
        own, following = _noise_pair(scratch, d)
        first = second = cross = like(0, u)
        for k in range(len(u)):
            e = like(own[k], u)
            ue = u[k] * e
            first, second, cross = first + ue, second + ue * e, cross + ue * like(following[k], u)
        moments[d, 0], moments[d, 1], moments[d, 2] = first, second, cross


@inline
def _add_observation(settings: Settings, scratch: Scratch, x: LaneArray, total: Lanes) -> None:
    """For σb, path is l + He and score is e. For c, they are e ⊙ (l + He) and e² − 1."""
    moments, sums, D = lanes(scratch.moments), lanes(scratch.sums), len(x)
    linear, diagonal, beside = lanes(scratch.linear), lanes(scratch.diagonal), lanes(scratch.beside)
    for d in range(D):
        first, second = moments[d, 0], moments[d, 1]
        path_b = linear[d] * total + diagonal[d] * first + beside[d] * moments[min(d + 1, D - 1), 0]
        path_c = linear[d] * first + diagonal[d] * second + beside[d] * moments[d, 2]
        if d > 0:
            path_b += beside[d - 1] * moments[d - 1, 0]
            path_c += beside[d - 1] * moments[d - 1, 2]
        for_b = settings.path * path_b + settings.score * first
        for j in range(D):
            sums[d * D + j] += for_b * x[j]
        sums[D * D + d] += for_b
        sums[D * D + D + d] += settings.path * path_c + settings.score * (second - total)


@inline
def _unscale(block: Block, scratch: Scratch, batch_size: int) -> None:
    gradient, sums, sigma = lanes(block.gradient), lanes(scratch.sums), lanes(scratch.sigma)
    D = len(sigma)
    for d in range(D):
        scale = 1 / (sigma[d] * batch_size)
        for i in range(d * D, d * D + D):
            gradient[i] = like(sums[i], gradient) * scale
        gradient[D * D + d] = like(sums[D * D + d], gradient) * scale
        gradient[D * D + D + d] = like(sums[D * D + D + d], gradient) * (1 / batch_size)
