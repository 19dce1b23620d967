"""A run's history as a Parquet file, with one row for each logged step and replicate."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from aisle.errors import DamagedFile, InputError
from aisle.evaluation.history import History, metric_names, stacked

CURVES_VERSION = 1
INDEX = ("step", "replicate")
SECONDS = "seconds/train"

_VERSION_KEY = b"aisle.curves_version"


def write_curves(path: Path, history: History, elapsed: dict[int, float]) -> None:
    columns = {name: stacked(history, name) for name in metric_names(history)}
    points, replicates = next(iter(columns.values())).shape
    index = np.repeat(list(history), replicates), np.tile(np.arange(replicates), points)
    flat = dict(zip(INDEX, index, strict=True)) | {n: v.ravel() for n, v in columns.items()}
    flat[SECONDS] = np.repeat([elapsed.get(step, np.nan) for step in history], replicates)
    pq.write_table(pa.table(flat, metadata={_VERSION_KEY: str(CURVES_VERSION)}), path)


def read_curves(path: Path) -> pd.DataFrame:
    try:
        with pq.ParquetFile(path) as file:
            if int(file.schema_arrow.metadata[_VERSION_KEY]) > CURVES_VERSION:
                raise InputError("A later release of aisle wrote these curves. Upgrade aisle-vi.")
            return file.read(use_threads=False).to_pandas()
    except (pa.ArrowException, OSError) as error:
        raise DamagedFile(f"{path.name} is cut short or damaged.") from error


def by_metric(curves: pd.DataFrame) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The logged steps, and each metric with shape (steps, replicates)."""
    steps = curves["step"].unique()
    names = curves.columns.drop(list(INDEX))
    return steps, {name: curves[name].to_numpy().reshape(len(steps), -1) for name in names}
