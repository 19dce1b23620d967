"""Elementary functions of lanes, as polynomials that vectorise. Each is accurate to about 1e-6."""

import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from aisle.engines.fused.lanes import (
    Lanes,
    bits_of,
    exp,
    float_from_bits,
    inline,
    is_single,
    like,
    signed_to_float,
    to_single,
    where,
)


def _fit(f: Callable, low: float, high: float, degree: int) -> tuple[float, ...]:
    """A near-minimax polynomial's coefficients, lowest power first."""
    fitted = Chebyshev.interpolate(f, degree, domain=[low, high])
    return tuple(float(c.real) for c in fitted.convert(kind=Polynomial).coef)


_EXP2 = _fit(lambda t: np.expm1(t * math.log(2)) / t, -0.5, 0.5 + 1e-3, 4)
_LOG = _fit(lambda t: -2 * np.log1p(t) / t, math.sqrt(0.5) - 1, math.sqrt(2) - 1, 6)
_SINE = _fit(lambda s: np.sin(np.sqrt(s)) / np.sqrt(s), 0, (math.pi / 2) ** 2, 3)
_COSINE = _fit(lambda s: np.cos(np.sqrt(s)), 0, (math.pi / 2) ** 2, 4)

_ONE_BITS = 0x3F800000
_SQRT_HALF_BITS = 0x3F3504F3
_MANTISSA_WIDTH = 23
# Adding this rounds a float32 to a whole number, and leaves its biased exponent in the low bits.
_ROUNDER = 1.5 * 2.0**_MANTISSA_WIDTH + 127


@inline
def maximum(a: Lanes, b: Lanes) -> Lanes:
    """The larger one, or `a` if either is NaN."""
    return where(b > a, b, a)


@inline
def minimum(a: Lanes, b: Lanes) -> Lanes:
    """The smaller one, or `a` if either is NaN."""
    return where(b < a, b, a)


@inline
def _horner(coefficients: tuple[float, ...], x: Lanes) -> Lanes:
    value = like(coefficients[-1], x)
    for i in range(len(coefficients) - 2, -1, -1):
        value = value * x + coefficients[i]
    return value


@inline
def _split_horner(coefficients: tuple[float, ...], x: Lanes) -> Lanes:
    """Even and odd powers apart, which halves the chain of dependent operations."""
    return _horner(coefficients[1::2], x * x) * x + _horner(coefficients[::2], x * x)


@inline
def exp2(x: Lanes) -> Lanes:
    """2^x for x in [−126, 0], and exactly 1 at 0. Float64 goes to the C library."""
    if not is_single(x):
        return exp(x * math.log(2))
    single = to_single(x)
    rounded = single + _ROUNDER
    fraction = single - (rounded - _ROUNDER)
    power = float_from_bits(bits_of(rounded) << _MANTISSA_WIDTH)
    return like((_horner(_EXP2, fraction) * fraction + 1) * power, x)


@inline
def minus_twice_log(x: Lanes, shift: int) -> Lanes:
    """−2 log(x / 2^shift) for positive float32 x, through x = m · 2^e with m in [√½, √2)."""
    moved = bits_of(x) + (_ONE_BITS - _SQRT_HALF_BITS)
    e = signed_to_float((moved >> _MANTISSA_WIDTH) - (127 + shift))
    t = float_from_bits((moved & (2**_MANTISSA_WIDTH - 1)) + _SQRT_HALF_BITS) - 1
    return _split_horner(_LOG, t) * t + e * (-2 * math.log(2))


@inline
def sine_cosine(angle: Lanes) -> tuple[Lanes, Lanes]:
    """For angles in [−π/2, π/2]."""
    square = angle * angle
    return _horner(_SINE, square) * angle, _horner(_COSINE, square)
