"""A run's per-replicate curves: the Parquet file, their quartiles and the run's own plot."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from matplotlib.figure import Figure
from torch import Tensor

from aisle.errors import InputError

CURVES_FILE = "curves.parquet"
CURVES_VERSION = 1
QUARTILES = ("q25", "median", "q75")

# Below this a float64 error is rounding, and a log axis cannot show an exact 0.
ERROR_FLOOR = 1e-17

_VERSION_KEY = b"aisle.curves_version"


def quartiles(values: np.ndarray) -> np.ndarray:
    """Along the last axis. A quartile that rests on an infinite value is infinite, not NaN."""
    ordered = np.sort(values, -1)
    position = np.array([0.25, 0.5, 0.75]) * (ordered.shape[-1] - 1)
    below, above = (ordered[..., f(position).astype(int)] for f in (np.floor, np.ceil))
    with np.errstate(invalid="ignore"):
        result = np.where(below == above, below, below + (position % 1) * (above - below))
    return np.moveaxis(result, -1, 0)


def write_curves(history: dict[int, dict[str, Tensor]], folder: Path) -> None:
    """One row for each logged step and replicate."""
    columns = {name: _stacked(history, name) for name in next(iter(history.values()))}
    points, replicates = next(iter(columns.values())).shape
    index = {
        "step": np.repeat(list(history), replicates),
        "replicate": np.tile(np.arange(replicates), points),
    }
    table = pa.table(index | {name: values.ravel() for name, values in columns.items()})
    table = table.replace_schema_metadata({_VERSION_KEY: str(CURVES_VERSION)})
    pq.write_table(table, folder / CURVES_FILE)


def read_curves(path: Path) -> pd.DataFrame:
    with pq.ParquetFile(path) as file:
        if int(file.schema_arrow.metadata[_VERSION_KEY]) > CURVES_VERSION:
            raise InputError("A later release of aisle wrote these curves. Upgrade aisle-vi.")
        return file.read(use_threads=False).to_pandas()


def plot_curves(
    history: dict[int, dict[str, Tensor]], names: list[str], folder: Path, label: str, log: bool
) -> None:
    figure = Figure(figsize=(6, 4))
    axes = figure.add_axes((0.14, 0.13, 0.82, 0.83))
    for name in names:
        values = quartiles(_stacked(history, name))
        low, median, high = values.clip(min=ERROR_FLOOR) if log else values
        (line,) = axes.plot(list(history), median, label=name)
        axes.fill_between(list(history), low, high, color=line.get_color(), alpha=0.2, linewidth=0)
    if log and any(np.isfinite(line.get_ydata()).any() for line in axes.lines):
        axes.set_yscale("log")
        axes.minorticks_off()
        axes.yaxis.set_major_formatter("{x:g}")
    axes.set(xlabel="step", ylabel=label)
    axes.legend(loc="best")
    figure.savefig(folder / "curves.png", dpi=110)


def _stacked(history: dict[int, dict[str, Tensor]], name: str) -> np.ndarray:
    return np.stack([measured[name].numpy().reshape(-1) for measured in history.values()])
