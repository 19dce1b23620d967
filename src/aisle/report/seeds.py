"""Means and standard errors over seeds, of final values and of curves."""

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike


def mean_and_error(values: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Along the first axis. What is not finite becomes NaN, as does the error of one seed."""
    seeds = np.asarray(values, float)
    seeds = np.where(np.isfinite(seeds), seeds, np.nan)
    mean = seeds.mean(0)
    if len(seeds) == 1:
        return mean, mean * np.nan
    return mean, seeds.std(0, ddof=1) / np.sqrt(len(seeds))


def mean_curve(
    curves: Sequence[tuple[np.ndarray, np.ndarray]],
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """x, mean and error. A seed that has ended keeps its last value, so the mean does not jump."""
    longest = max((x for x, _ in curves), key=lambda x: x[-1])
    return longest, *mean_and_error([np.interp(longest, x, y) for x, y in curves])


def seeds_sentence(counts: Iterable[int], marks: str) -> str:
    """What the `marks`, such as bars, stand for, given the number of seeds behind each."""
    fewest, *_, most = sorted([*counts] * 2)
    if most == 1:
        return f"There is one seed, so there are no {marks}: a difference may be chance."
    seeds = most if fewest == most else f"{fewest} to {most}"
    lone = "; one seed alone has none" if fewest == 1 else ""
    return f"Means over {seeds} seeds; {marks} are ± one standard error over seeds{lone}."
