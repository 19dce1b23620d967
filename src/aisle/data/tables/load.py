"""A user's table as a data set."""

from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import torch

from aisle.data.column_types import ColumnType
from aisle.data.dataset import Dataset
from aisle.data.tables.answers import listing
from aisle.data.tables.columns import Table, select_columns
from aisle.data.tables.files import opened
from aisle.data.tables.sheet import Reading, as_names
from aisle.data.tables.type_choices import TypeChoices
from aisle.data.tables.typed import ratings_note, typed_columns
from aisle.errors import InputError
from aisle.streams import Stream, generator


def load_table(
    path: str | None = None,
    validation: float = 0.0,
    test: float = 0.0,
    exclude: list[str] | None = None,
    types: str | None = None,
    numeric: list[str] | None = None,
    binary: list[str] | None = None,
    ordinal: list[str] | None = None,
    count: list[str] | None = None,
    categorical: list[str] | None = None,
    order: list[Any] | None = None,
    **reading: Unpack[Reading],
) -> Dataset:
    """`validation` and `test` are the fractions of rows to hold out, the same for every seed."""
    choices = TypeChoices.from_keys(
        types,
        order,
        numeric=numeric,
        binary=binary,
        ordinal=ordinal,
        count=count,
        categorical=categorical,
    )
    with opened(path, **reading) as sheet:
        if choices:
            table, columns = typed_columns(sheet, as_names(exclude), choices)
        else:
            table, columns = select_columns(sheet, as_names(exclude)), []
            sheet.notes += ratings_note(table)
    blank = np.isnan(table.values).all(1)  # such a row tells the model nothing
    if lines := [str(line) for line in table.row_numbers[blank]]:
        sheet.notes.append(f"Left out the rows with no entry to fit: {listing(lines)}.")
    parts = hold_out(np.flatnonzero(~blank), validation, test)
    if columns:
        parts = _with_every_label(table, columns, parts, sheet.notes)
    held, tested, trained = (torch.from_numpy(table.values[part]) for part in parts)
    for name, column in zip(table.names, trained.T, strict=True):
        if len(column[~column.isnan()].unique()) < 2:
            raise InputError(
                f"{path}: column {name!r} does not vary in the training rows. "
                "Hold out fewer rows, or add it to data.exclude."
            )
    shape = (
        f"Fitting {len(trained):,} rows of {len(table.names)} columns: {', '.join(table.names)}."
    )
    counted = tuple(
        replace(column, frequencies=tuple(int((values == level).sum()) for level in column.levels))
        for column, values in zip(columns, trained.T, strict=False)
    )
    notes = [shape[:500], *sheet.notes]
    return Dataset(trained, held, tested, table=table, notes=notes, types=counted)


def hold_out(rows: np.ndarray, validation: float, test: float) -> list[np.ndarray]:
    """The validation, test and training rows, each in order."""
    if min(validation, test) < 0 or validation + test >= 1:
        raise InputError("data.validation and data.test are fractions, and must sum to below 1.")
    shuffled = generator(0, Stream.SPLIT).permutation(rows)
    counts = [max(1, round(share * len(rows))) if share else 0 for share in (validation, test)]
    return [np.sort(part) for part in np.split(shuffled, np.cumsum(counts))]


def _with_every_label(
    table: Table, types: list[ColumnType], parts: list[np.ndarray], notes: list[str]
) -> list[np.ndarray]:
    """Train on a row with each label. The fit would give any other a probability of zero."""
    *held, trained = parts
    causes = []
    for name, column, values in zip(table.names, types, table.values.T, strict=True):
        seen = set(np.unique(values[trained]))
        for label, level in zip(column.labels, column.levels, strict=True):
            if level not in seen:
                trained = np.union1d(trained, [np.argmax(values == level)])
                causes.append(f"{name} = {label}")
    kept = [np.setdiff1d(part, trained) for part in held]
    if any(len(before) and not len(after) for before, after in zip(held, kept, strict=True)):
        raise InputError(
            f"Every held-out row has an answer that no training row has: {listing(causes)}. "
            "Merge the rare answers, or add their column to data.exclude."
        )
    if causes:
        notes.append(
            f"Moved {len(causes):,} of the held-out rows to training, where no row had the answer: "
            f"{listing(causes)}."
        )
    return [*kept, trained]
