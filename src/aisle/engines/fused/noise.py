"""Standard normal noise: Doty-Humphrey's sfc32 generator, then the Box–Muller transform.

Each replicate has a key, and each step starts a new stream from it. The noise is therefore a
function of (seed, replicate, step), whatever the thread count and wherever a run was resumed.
"""

import math

import numpy as np

from aisle.data.streams import Stream, generator
from aisle.engines.fused.elementary import minus_twice_log, sine_cosine
from aisle.engines.fused.lanes import (
    LaneArray,
    Lanes,
    bits_of,
    float_from_bits,
    inline,
    like,
    signed_to_float,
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
def _radius(bits: Lanes) -> Lanes:
    """√(−2 log u) from 31 bits, so the tails reach 6.66. The spare bit gives it a sign."""
    radius = sqrt(minus_twice_log(signed_to_float(bits >> 1) + 0.5, 31))
    return float_from_bits(bits_of(radius) ^ (bits << 31))


@inline
def fill_normal(state: Generator, out: LaneArray) -> Generator:
    """Fill a float32 array of even length. Short loops keep their constants in registers."""
    for i in range(len(out)):
        bits, state = _next_bits(state)
        out[i] = float_from_bits(bits)
    for i in range(len(out) // 2):
        out[2 * i] = _radius(bits_of(out[2 * i]))
    for i in range(len(out) // 2):
        # The radius has a sign, so half of the circle is enough.
        sine, cosine = sine_cosine(signed_to_float(bits_of(out[2 * i + 1])) * (math.pi / 2**32))
        out[2 * i], out[2 * i + 1] = out[2 * i] * cosine, out[2 * i] * sine
    return state
