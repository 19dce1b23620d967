"""Quartiles over replicates, some of which may be infinitely wrong."""

import numpy as np

QUARTILES = ("q25", "median", "q75")

# Below this a float64 error is rounding, and a log axis cannot show an exact 0.
ERROR_FLOOR = 1e-17


def quartiles(values: np.ndarray) -> np.ndarray:
    """Along the last axis. A quartile that rests on an infinite value is infinite, not NaN."""
    ordered = np.sort(values, -1)
    position = np.array([0.25, 0.5, 0.75]) * (ordered.shape[-1] - 1)
    below, above = (ordered[..., f(position).astype(int)] for f in (np.floor, np.ceil))
    with np.errstate(invalid="ignore"):
        result = np.where(below == above, below, below + (position % 1) * (above - below))
    return np.moveaxis(result, -1, 0)
