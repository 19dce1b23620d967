"""The compiled entry points."""

import hashlib
from pathlib import Path
from typing import Any

import numpy as np
from numba import njit

from aisle.engines.fused.gradient import batch_gradient
from aisle.engines.fused.lanes import lanes
from aisle.engines.fused.layout import Block, Scratch, Settings
from aisle.engines.fused.noise import fill_normal, start_stream
from aisle.engines.fused.update import adam_step, normalised_step


def _entry_points(source_digest: str) -> tuple[Any, Any]:
    """Numba's cache watches this file only, but it keys on a closure's variables too."""
    compiled = njit(cache=True, nogil=True, error_model="numpy", _nrt=False)

    @compiled
    def run_block(
        settings: Settings,
        block: Block,
        scratch: Scratch,
        first_step: int,
        rows: np.ndarray,
        rates: np.ndarray,
    ) -> None:
        """Take a step for each batch of `rows`. With no `rates`, only measure."""
        _ = source_digest
        measuring = len(rates) == 0
        for i in range(len(rows)):
            batch_gradient(settings, block, scratch, first_step + i, rows[i], measuring)
            if measuring:
                continue
            if settings.adam:
                adam_step(settings, block, first_step + i, rates[i])
            else:
                normalised_step(settings, block, rates[i])

    @compiled
    def draw_noise(key: np.ndarray, step: int, observations: int, out: np.ndarray) -> None:
        """The noise that `run_block` uses, for tests and benchmarks. `out`'s rows are reused."""
        _ = source_digest
        state = start_stream(lanes(key), step)
        for n in range(observations):
            state = fill_normal(state, lanes(out[n % len(out)]))

    return run_block, draw_noise


_sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
run_block, draw_noise = _entry_points(hashlib.sha256(_sources).hexdigest())
