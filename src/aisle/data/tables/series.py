"""A table whose columns are time series, in row order."""

from typing import Unpack

import numpy as np
import torch

from aisle.data.dataset import Dataset, DataSummary
from aisle.data.tables.columns import Table, select_columns
from aisle.data.tables.formats import opened
from aisle.data.tables.sheet import Reading, as_names
from aisle.errors import InputError

TRANSFORMS = ("log_returns", "differences", "none")


def load_series(
    path: str | None = None,
    transform: str = "log_returns",
    length: int | None = None,
    exclude: list[str] | None = None,
    **reading: Unpack[Reading],
) -> Dataset:
    """A row is one series, as (its first `length` values, its number)."""
    if transform not in TRANSFORMS:
        raise InputError(
            f"Unknown data.transform {transform!r}. Choose from {', '.join(TRANSFORMS)}."
        )
    with opened(path, **reading) as sheet:
        table = select_columns(sheet, as_names(exclude))
        values = _transformed(table, transform)
        if length is not None and not 2 <= length <= len(values):
            raise InputError(f"data.length must be from 2 to {len(values):,}, or null for all.")
        series = torch.from_numpy(values[:length].T.copy())
        mean = series.nanmean(1)
        std = (series - mean[:, None]).square().nanmean(1).sqrt()
        for index in (~(std > 0)).nonzero():
            raise InputError(
                f"the series {table.names[index]!r} does not vary under "
                f"data.transform={transform}. Add it to data.exclude."
            )
    count, steps = series.shape
    summary = DataSummary(mean, std, std < 0, ~series.isnan().any(1), tuple(table.names), steps)
    shape = f"Fitting {count} series of {steps:,} steps, with data.transform={transform}: "
    notes = [(shape + ", ".join(table.names))[:500] + ".", *sheet.notes]
    return Dataset((series, torch.arange(count)), described=summary, notes=notes)


def _transformed(table: Table, transform: str) -> np.ndarray:
    if transform != "log_returns":
        return table.values if transform == "none" else np.diff(table.values, axis=0)
    for row, column in np.argwhere(table.values <= 0):
        raise InputError(
            f"row {table.row_numbers[row]}, column {table.names[column]!r} is not above 0, so it "
            "is no price. If the table holds returns already, use data.transform=none."
        )
    return np.diff(np.log(table.values), axis=0)
