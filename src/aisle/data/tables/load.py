"""A user's table as a data set."""

from typing import Unpack

import numpy as np
import torch

from aisle.data.dataset import Dataset
from aisle.data.tables.columns import select_columns
from aisle.data.tables.files import opened
from aisle.data.tables.sheet import Reading, as_names
from aisle.errors import InputError
from aisle.streams import Stream, generator


def load_table(
    path: str | None = None,
    validation: float = 0.0,
    test: float = 0.0,
    exclude: list[str] | None = None,
    **reading: Unpack[Reading],
) -> Dataset:
    """`validation` and `test` are the fractions of rows to hold out, the same for every seed."""
    with opened(path, **reading) as sheet:
        table = select_columns(sheet, as_names(exclude))
    rows = np.flatnonzero(~np.isnan(table.values).all(1))  # a blank row tells the model nothing
    held, tested, trained = (
        torch.from_numpy(table.values[part]) for part in hold_out(rows, validation, test)
    )
    for name, column in zip(table.names, trained.T, strict=True):
        if len(column[~column.isnan()].unique()) < 2:
            raise InputError(
                f"{path}: column {name!r} does not vary in the training rows. "
                "Hold out fewer rows, or add it to data.exclude."
            )
    shape = (
        f"Fitting {len(trained):,} rows of {len(table.names)} columns: {', '.join(table.names)}."
    )
    return Dataset(trained, held, tested, table=table, notes=[shape[:500], *sheet.notes])


def hold_out(rows: np.ndarray, validation: float, test: float) -> list[np.ndarray]:
    """The validation, test and training rows, each in order."""
    if min(validation, test) < 0 or validation + test >= 1:
        raise InputError("data.validation and data.test are fractions, and must sum to below 1.")
    shuffled = generator(0, Stream.SPLIT).permutation(rows)
    counts = [max(1, round(share * len(rows))) if share else 0 for share in (validation, test)]
    return [np.sort(part) for part in np.split(shuffled, np.cumsum(counts))]
