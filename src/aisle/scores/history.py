"""What a run measured as it trained, and its quartiles over replicates."""

import numpy as np
from torch import Tensor

# For each logged step, each metric's value in every replicate.
History = dict[int, dict[str, Tensor]]

QUARTILES = ("q25", "median", "q75")

# Below this a float64 error is rounding, and a log axis cannot show an exact 0.
ERROR_FLOOR = 1e-17

LEAST_FALL = 1  # nats; a smaller one is no divergence
# The best of many noisy values lies well above their mean, and the last may lie well below it.
NOISE_WIDTHS = 8
# A diverged bound is noisy too, so noise excuses at most these nats, or this share of the best.
WOBBLE_NATS, WOBBLE_SHARE = 10, 0.25


def metric_names(history: History) -> list[str]:
    return list(dict.fromkeys(name for measured in history.values() for name in measured))


def stacked(history: History, name: str) -> np.ndarray:
    """One metric, of shape (steps, replicates). It is NaN at a step that did not measure it."""
    gap = np.full(1, np.nan)  # only a fit has gaps, and it has one replicate
    rows = [m[name].numpy().reshape(-1) if name in m else gap for m in history.values()]
    return np.stack(rows)


def best_step(history: History, name: str) -> int:
    """The first step at which the metric was highest."""
    return list(history)[int(np.nan_to_num(stacked(history, name)[:, 0], nan=-np.inf).argmax())]


def has_blown_up(bounds: np.ndarray, log_likelihood: float) -> bool:
    """Whether a fit's bound fell from its best by more than its noise, and its gain or its size."""
    best = bounds.max()
    with np.errstate(invalid="ignore"):  # a bound can be −inf throughout
        wobble = min(NOISE_WIDTHS * _noise(bounds), max(WOBBLE_NATS, WOBBLE_SHARE * abs(best)))
        fell = best - bounds[-1] > max(LEAST_FALL, wobble, min(abs(best), best - bounds[0]))
    return bool(fell or not np.isfinite(log_likelihood))


def quartiles(values: np.ndarray) -> np.ndarray:
    """The quartiles along the last axis. One that rests on an infinity is infinite, not NaN."""
    ordered = np.sort(values, -1)
    position = np.array([0.25, 0.5, 0.75]) * (ordered.shape[-1] - 1)
    below, above = (ordered[..., f(position).astype(int)] for f in (np.floor, np.ceil))
    with np.errstate(invalid="ignore"):
        result = np.where(below == above, below, below + (position % 1) * (above - below))
    return np.moveaxis(result, -1, 0)


def _noise(bounds: np.ndarray) -> float:
    """The standard deviation about the trend, over a curve's second half without its last point."""
    bends = np.abs(np.diff(bounds[len(bounds) // 2 : -1], 2))
    bends = bends[np.isfinite(bends)]
    return float(np.median(bends)) / (0.6745 * 6**0.5) if len(bends) else 0.0  # for normal noise
