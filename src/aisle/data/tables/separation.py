"""Find the coefficients of a logistic regression that have no finite estimate."""

import math
from collections.abc import Sequence

import numpy as np

TOLERANCE = 1e-6  # in standard deviations of a term; the solver's own is a tenth of it
ROWS_AT_FIRST = 2000


def without_estimate(design: np.ndarray, outcomes: np.ndarray, names: Sequence[str]) -> list[str]:
    """Their names. `design` has full rank, and no intercept."""
    centre, scale = design.mean(0), design.std(0)
    rows = np.column_stack([np.ones(len(design)), (design - centre) / scale])
    rows *= 2 * outcomes[:, None] - 1
    separated = _separated(rows)
    if not separated.any():
        return []
    # A coefficient is finite only if the other rows determine it (Albert and Anderson 1984).
    free = _free_directions(rows[~separated])
    free[:, 0] -= free[:, 1:] @ (centre / scale)  # the intercept where the terms are 0
    is_free = np.linalg.norm(free, axis=0) > TOLERANCE
    return [name for name, is_lost in zip(["intercept", *names], is_free, strict=True) if is_lost]


def _separated(rows: np.ndarray) -> np.ndarray:
    """Which rows have row · b > 0 for some b that leaves no row below 0."""
    separated = np.zeros(len(rows), bool)
    # Each round finds a direction that is independent of the earlier ones.
    while not separated.all():
        found = _best_margins(rows[~separated]) > TOLERANCE
        if not found.any():
            break
        separated[~separated] = found
    return separated


def _best_margins(rows: np.ndarray) -> np.ndarray:
    """Maximise the sum of rows · b, with none below 0 and b in a box: a linear programme.

    Few rows bind, so it starts from some and adds those that its answer puts below 0.
    """
    from scipy.optimize import linprog  # slow to import, and most commands load no groups

    stride = math.ceil(len(rows) / ROWS_AT_FIRST)
    used = np.arange(len(rows)) % stride == 0
    while True:
        margins = rows @ linprog(-rows.sum(0), -rows[used], np.zeros(used.sum()), bounds=(-1, 1)).x
        broken = np.flatnonzero((margins < -TOLERANCE / 10) & ~used)
        if not len(broken):
            return np.asarray(margins)
        used[broken[np.argsort(margins[broken])[:ROWS_AT_FIRST]]] = True


def _free_directions(rows: np.ndarray) -> np.ndarray:
    """A basis of the b with rows · b = 0, one to a row."""
    _, sizes, directions = np.linalg.svd(np.linalg.qr(rows, "r"))
    return np.asarray(directions[(sizes > TOLERANCE * len(rows) ** 0.5).sum() :])
