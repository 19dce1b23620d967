"""From one observation's log-weights to each particle's coefficient u = a·v + b·v²."""

import math

from aisle.training.engines.fused.simd import (
    LaneArray,
    Lanes,
    absolute,
    any_lane,
    exp2,
    inline,
    is_single,
    like,
    maximum,
    minimum,
    sqrt,
    where,
)

LOG_2 = math.log(2)
MAX_ITERATIONS = 60


@inline
def _log2_weight(gap: Lanes, exponent: Lanes) -> Lanes:
    """log₂ w^α, floored where its square would be a slow, subnormal number."""
    return maximum(gap * (exponent * (1 / LOG_2)), -58.0 if is_single(gap) else -500.0)


@inline
def raw_sums(log_w: LaneArray, largest: Lanes) -> tuple[Lanes, Lanes]:
    """Σ w and Σ w², with the largest weight scaled to 1."""
    total = squares = like(0, log_w)
    for k in range(len(log_w)):
        w = exp2(_log2_weight(log_w[k] - largest, like(1, log_w)))
        total, squares = total + w, squares + w * w
    return total, squares


@inline
def to_coefficients(
    log_w: LaneArray, largest: Lanes, exponent: Lanes, a: float, b: float
) -> tuple[Lanes, Lanes]:
    """Overwrite the log-weights with u / scale. Returns that scale, and Σ u."""
    u = log_w
    total = part = like(0, u)
    if b == 0:
        for k in range(len(u)):
            u[k] = w = exp2(_log2_weight(log_w[k] - largest, exponent))
            total += w
        scale = a / total
        return scale, scale * total
    if a == 0:
        for k in range(len(u)):
            w = exp2(_log2_weight(log_w[k] - largest, exponent))
            u[k] = square = w * w
            total, part = total + w, part + square
        scale = b / (total * total)
        return scale, scale * part
    for k in range(len(u)):
        u[k] = w = exp2(_log2_weight(log_w[k] - largest, exponent))
        total, part = total + w, part + where(w < 1, w, 0)
    # The largest weight is 1. Summing the rest apart keeps v (1 − v) accurate as v nears 1.
    rest = where(total < 1.5, part, total - 1)
    scale, result = 1 / (total * total), like(0, u)
    for k in range(len(u)):
        u[k] = unscaled = (a * rest + (a + b * u[k])) * u[k]
        result += unscaled
    return scale, scale * result


@inline
def solve_exponent(log_w: LaneArray, largest: Lanes, ess_target: float) -> Lanes:
    """The largest α ≤ 1 with ESS(w^α) ≥ ηK, by Halley's method inside a bracket."""
    low, alpha = _first_guess(log_w, largest, -math.log(ess_target))
    high = like(2, log_w)
    # Halley's method triples the correct digits, so a step this small is the last one needed.
    tolerance = 0.1 if is_single(alpha) else 1e-6
    unsolved = (low < 1) & (low > 0)
    for _ in range(MAX_ITERATIONS):
        if not any_lane(unsolved):
            break
        excess, step = _halley_step(log_w, largest, alpha, math.sqrt(1 / ess_target - 1))
        low, high = where(excess > 0, low, alpha), where(excess > 0, alpha, high)
        proposed, last = alpha + alpha * step, absolute(step) < tolerance
        inside = (proposed > low) & (minimum(proposed, 1) < high)
        proposed = where(last | inside, proposed, sqrt(low) * sqrt(high))
        # A solved lane stays put, so no replicate depends on its neighbours.
        alpha = where(unsolved, minimum(proposed, 1), alpha)
        unsolved = (unsolved ^ (unsolved & last)) & (low < 1)
    return alpha


@inline
def _first_guess(log_w: LaneArray, largest: Lanes, allowed: float) -> tuple[Lanes, Lanes]:
    """A lower bound on α, and a guess from log(K / ESS) ≈ α²κ₂ + α³κ₃ in log w's cumulants."""
    first = second = third = lowest = like(0, log_w)
    for k in range(len(log_w)):
        gap = log_w[k] - largest
        first, second, third = first + gap, second + gap * gap, third + gap * gap * gap
        lowest = minimum(lowest, gap)
    mean = first * (1 / len(log_w))
    variance = second * (1 / len(log_w)) - mean * mean
    cumulant = third * (1 / len(log_w)) - mean * (3 * variance + mean * mean)
    symmetric = sqrt(allowed / variance)
    skew = symmetric * cumulant / variance
    low = minimum(allowed / absolute(lowest), 1)
    return low, minimum(maximum(low, symmetric * (1 + 0.5 * skew * (skew - 1))), 1)


@inline
def _halley_step(
    log_w: LaneArray, largest: Lanes, alpha: Lanes, target: float
) -> tuple[Lanes, Lanes]:
    """How far the weights' coefficient of variation is above `target`, and α's relative step.

    That coefficient, cv = √(K / ESS − 1), is nearly linear in α. With L = log(K / ESS), the
    derivatives of L are differences of the moments of log w under the weights w and w².
    """
    w0 = w1 = w2 = s0 = s1 = s2 = like(0, log_w)
    for k in range(len(log_w)):
        t = _log2_weight(log_w[k] - largest, alpha)
        w = exp2(t)
        wt = w * t
        w0, w1, w2 = w0 + w, w1 + wt, w2 + wt * t
        s0, s1, s2 = s0 + w * w, s1 + wt * w, s2 + wt * wt
    per_w, per_s = 1 / w0, 1 / s0
    mean_w, mean_s = w1 * per_w, s1 * per_s
    slope = (2 * LOG_2) * (mean_s - mean_w)
    variances = 2 * (s2 * per_s - mean_s * mean_s) - (w2 * per_w - mean_w * mean_w)
    ratio = len(log_w) * s0 * (per_w * per_w)
    cv = sqrt(maximum(ratio - 1, 0))
    bend = (2 * LOG_2**2) * variances / slope + slope - ratio * slope / (2 * (ratio - 1))
    newton = (target - cv) * cv * (2 / (ratio * slope))
    return cv - target, newton / minimum(maximum(1 + 0.5 * bend * newton, 0.5), 2)
