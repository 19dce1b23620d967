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
    """slopes.csv: each statistic's slope, for each method in each setting."""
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


def measured(runs: Runs) -> list[str]:
    """The statistics that all these runs have. The last two need a `reference`."""
    return [name for name in STATISTICS if all(name in r.metrics for r in runs.index)]


def is_resolved(result: Result, name: str) -> bool:
    """Whether the estimate stands clear of its own noise."""
    return result.metrics[name] > RESOLVED_ERRORS * result.metrics[f"{name}_se"] > 0


def fit_slope(results: Iterable[Result], name: str) -> Slope | None:
    """Least squares of log(statistic) on log K, with a 95% interval from the sampling errors."""
    used = [r for r in results if r.K >= SMALLEST_K and is_resolved(r, name)]
    if len({r.K for r in used}) < 2:
        return None
    log_K = np.log([r.K for r in used])
    value, error = (np.array([r.metrics[key] for r in used]) for key in (name, f"{name}_se"))
    # Unweighted: the precise points at small K would otherwise decide a large-K rate.
    leverage = (log_K - log_K.mean()) / np.square(log_K - log_K.mean()).sum()
    slope, spread = leverage @ np.log(value), 1.96 * math.hypot(*(leverage * error / value))
    return Slope(float(slope), float(slope - spread), float(slope + spread))


def no_decay_verdict(slope: Slope | None) -> str:
    if slope is None or slope.low <= NO_DECAY <= slope.high:
        return UNDECIDED
    return HOLDS if slope.low > NO_DECAY else FAILS
