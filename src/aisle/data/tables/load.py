"""Load a user's table as rows, and read new rows as a fitted table's were."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import torch

from aisle.data.dataset import KINDS, ColumnType, Dataset, Table
from aisle.data.tables.columns import read_labels, read_numbers, select_columns
from aisle.data.tables.formats import opened
from aisle.data.tables.numbers import encode_labels, match_labels
from aisle.data.tables.sheet import Entries, Reading, Sheet, as_strings, column_names, listing
from aisle.data.tables.types import BLANK, TypeChoices, check_counts, note_ratings, typed_columns
from aisle.errors import InputError
from aisle.streams import Stream, generator

_CURE = "Correct it, or leave the cell empty."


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
    """Load a table whose rows are observations. Each argument is a key under `data`."""
    lists = dict(zip(KINDS, (numeric, binary, ordinal, count, categorical), strict=True))
    choices = TypeChoices.from_keys(types, order, lists)
    with opened(path, {"exclude": exclude, **lists}, **reading) as sheet:
        if choices:
            table, columns = typed_columns(sheet, as_strings(exclude), choices)
        else:
            table, columns = select_columns(sheet, as_strings(exclude)), []
            note_ratings(table, sheet)
    blank = np.isnan(table.values).all(1)  # such a row tells the model nothing
    if lines := [str(line) for line in table.row_numbers[blank]]:
        sheet.note(f"Left out the rows with no entry to fit: {listing(lines)}.")
    parts = hold_out(np.flatnonzero(~blank), validation, test)
    if columns:
        parts = _with_every_label(table, columns, parts, sheet)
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
    notes = [shape[:500], *sheet.sentences()]
    return Dataset(trained, held, tested, table=table, notes=notes, types=counted)


def rows_like(sheet: Sheet, names: Sequence[str], types: Sequence[ColumnType]) -> np.ndarray:
    """Read new rows as the fitted ones were: shape (rows, columns), in the order of `names`."""
    present = column_names(sheet)
    if absent := [name for name in names if name not in present]:
        raise InputError(
            f"The rows lack these columns of the fitted table: {listing(absent)}. They have "
            f"{listing(present)}. Add an empty column for a question that was not asked."
        )
    if repeated := [name for name in names if present.count(name) > 1]:
        raise InputError(f"The rows have two columns named {repeated[0]!r}. Rename one.")
    entries = dict(zip(present, sheet.columns, strict=True))
    columns = [
        (_as_labels if column.labels else _as_numbers)(entries[name], name, column, sheet)
        for name, column in zip(names, types, strict=True)
    ]
    return np.stack(columns, 1)


def hold_out(rows: np.ndarray, validation: float, test: float) -> list[np.ndarray]:
    """Split rows into validation, test and training rows, in the same way for every seed."""
    if min(validation, test) < 0 or validation + test >= 1:
        raise InputError("data.validation and data.test are fractions, and must sum to below 1.")
    shuffled = generator(0, Stream.SPLIT).permutation(rows)
    counts = [max(1, round(share * len(rows))) if share else 0 for share in (validation, test)]
    return [np.sort(part) for part in np.split(shuffled, np.cumsum(counts))]


def _with_every_label(
    table: Table, types: list[ColumnType], parts: list[np.ndarray], sheet: Sheet
) -> list[np.ndarray]:
    """Move held-out rows to training until each label is there, or its probability would be 0."""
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
        sheet.note(
            f"Moved {len(causes):,} of the held-out rows to training, where no row had the answer: "
            f"{listing(causes)}."
        )
    return [*kept, trained]


def _as_numbers(entries: Entries, name: str, column: ColumnType, sheet: Sheet) -> np.ndarray:
    if (values := read_numbers(entries, name, sheet)) is None:
        raise InputError(f"Column {name!r} holds text, but held numbers in the fitted table.")
    if column.kind == "count":
        check_counts(name, values, sheet.row_numbers, _CURE)
    return values


def _as_labels(entries: Entries, name: str, column: ColumnType, sheet: Sheet) -> np.ndarray:
    answers = read_labels(entries)
    if column.labels[0] == BLANK:
        answers[answers == ""] = BLANK
    if "NA" in column.labels:
        answers[[entry == "NA" for entry in entries]] = "NA"
    known = match_labels(set(answers) - {""}, column.labels, sheet.decimal)
    values = encode_labels(answers, {label: column.levels[place] for label, place in known.items()})
    # Among numbers, none is a missing entry.
    blank = ("", "none") if column.labels[0].lstrip("-").isdecimal() else ("",)
    for index in np.flatnonzero(np.isnan(values)):
        if answers[index].lower() not in blank:
            raise InputError(
                f"Row {sheet.row_numbers[index]}, column {name!r}: {answers[index]!r} is not among "
                f"the fitted answers, {listing(column.labels)}. {_CURE}"
            )
    return values
