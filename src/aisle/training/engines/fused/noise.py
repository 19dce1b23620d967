"""Standard normal noise: Doty-Humphrey's sfc32 generator, then the Box–Muller transform.

Each replicate has a key, and each step starts a new stream from it. The noise is therefore a
function of (seed, replicate, step), whatever the thread count and wherever a run was resumed.
"""

import math

import numpy as np

from aisle.streams import Stream, generator
from aisle.training.engines.fused.simd import (
    LaneArray,
    Lanes,
    bits_of,
    float_from_bits,
    inline,
    like,
    minus_twice_log,
    signed_to_float,
    sine_cosine,
    sqrt,
)

Generator = tuple[Lanes, Lanes, Lanes, Lanes]

# Enough rounds for a one-bit change of the step to reach every bit of the state.
WARM_UP_ROUNDS = 18


def replicate_keys(seed: int, stream: Stream, replicates: int) -> np.ndarray:
    """Three 32-bit words for each replicate."""
    return generator(seed, stream).integers(2**32, size=(replicates, 3), dtype=np.uint32)


@inline
def _next_bits(state: Generator) -> tuple[Lanes, Generator]:
    a, b, c, counter = state
    bits = a + b + counter
    return bits, (b ^ (b >> 9), c + (c << 3), ((c << 21) | (c >> 11)) + bits, counter + 1)


@inline
def start_stream(key: LaneArray, step: int) -> Generator:
    state = (key[0], key[1], key[2] ^ step, like(1, key))
    for _ in range(WARM_UP_ROUNDS):
        _, state = _next_bits(state)
    return state


@inline
def fill_normal(state: Generator, out: LaneArray, antithetic: bool) -> Generator:
    """Fill a float32 array of even length. Antithetic noise has each number beside its negative."""
    half = len(out) // 2
    pairs = (half + 1) // 2 if antithetic else half
    # Three short loops pipeline better than one long one.
    for i in range(pairs):
        radius_bits, state = _next_bits(state)
        angle_bits, state = _next_bits(state)
        # 31 bits make the uniform behind the radius, so the tails reach 6.66.
        out[2 * i] = signed_to_float(radius_bits >> 1) + 0.5
        out[2 * i + 1] = float_from_bits(angle_bits)
    for i in range(pairs):
        out[2 * i] = minus_twice_log(out[2 * i], 31)
    for i in range(pairs):
        # The lowest bit gives the radius a sign, so the angle needs only half of the circle.
        bits = bits_of(out[2 * i + 1])
        radius = float_from_bits(bits_of(sqrt(out[2 * i])) ^ (bits << 31))
        sine, cosine = sine_cosine(signed_to_float(bits) * (math.pi / 2**32))
        out[2 * i], out[2 * i + 1] = radius * cosine, radius * sine
    if antithetic:
        for i in range(half - 1, -1, -1):
            value = out[i]
            out[2 * i], out[2 * i + 1] = value, value * -1.0
    return state
