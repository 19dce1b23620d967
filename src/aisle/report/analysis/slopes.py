"""How the gradient's statistics scale with K."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from aisle.experiment.results.collect import Result
from aisle.report.analysis.grouping import Runs, alike_except, method_keys, method_labels, titled
from aisle.report.analysis.verdicts import FAILS, HOLDS, UNDECIDED

STATISTICS = {
    "snr": "signal-to-noise ratio",
    "variance": "variance",
    "bias_kl": "relative bias against −∇KL(π‖q)",
    "bias_chi2": "relative bias against −∇χ²(π‖q)",
    "bias_elbo": "relative bias against ∇ELBO",
    "bias_iwae": "relative bias against the bound's gradient",
}
ROW_KEYS = ("K", *method_keys())
SMALLEST_K = 10  # the rates are limits for large K
RESOLVED_ERRORS = 3
NO_DECAY = -0.1


class Slope(NamedTuple):
    value: float
    low: float
    high: float


def slope_table(runs: Runs) -> pd.DataFrame:
    """slopes.csv: each statistic's slope against K, for each method in each setting."""
    if axis_of(runs) != "K":
        return pd.DataFrame()
    rows, labels = [], method_labels(runs)
    for group, title in titled(alike_except(runs, ROW_KEYS), ROW_KEYS):
        for label, line in group.groupby(labels, sort=False):
            slopes = {name: fit_slope(line.index, name) for name in measured(line)}
            row: dict[str, object] = {"settings": title, "estimator": label}
            for name, slope in slopes.items():
                row[name] = slope.value if slope else None
                row[f"{name}_margin"] = slope.high - slope.value if slope else None
            rows.append(row | {"snr does not decay": no_decay_verdict(slopes["snr"])})
    return pd.DataFrame(rows)


def axis_of(runs: Runs) -> str:
    """The setting against which the statistics are drawn: K, unless D alone varies."""
    return "D" if runs["K"].nunique() == 1 < runs["D"].nunique() else "K"


def measured(runs: Runs) -> list[str]:
    """The statistics that all these runs have. The last two need a `reference`."""
    return [name for name in STATISTICS if all(name in r.metrics for r in runs.index)]


def is_resolved(result: Result, name: str) -> bool:
    """Whether the estimate stands clear of its own noise."""
    return result.metrics[name] > RESOLVED_ERRORS * result.metrics[f"{name}_se"] > 0


def fit_slope(results: Iterable[Result], name: str, axis: str = "K") -> Slope | None:
    """Least squares of log(statistic) on log K or D, with a 95% interval for sampling error."""
    used = [r for r in results if (axis == "D" or r.K >= SMALLEST_K) and is_resolved(r, name)]
    log_size = np.log([int(r.settings[axis]) for r in used])
    if len(set(log_size)) < 2:
        return None
    value, error = (np.array([r.metrics[key] for r in used]) for key in (name, f"{name}_se"))
    # Unweighted: the precise points at small K would otherwise decide a large-K rate.
    leverage = (log_size - log_size.mean()) / np.square(log_size - log_size.mean()).sum()
    slope, spread = leverage @ np.log(value), 1.96 * math.hypot(*(leverage * error / value))
    return Slope(float(slope), float(slope - spread), float(slope + spread))


def no_decay_verdict(slope: Slope | None) -> str:
    if slope is None or slope.low <= NO_DECAY <= slope.high:
        return UNDECIDED
    return HOLDS if slope.low > NO_DECAY else FAILS
