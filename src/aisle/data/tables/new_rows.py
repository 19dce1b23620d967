"""Read further rows as a fitted table's were read, finding each column by its name."""

from collections.abc import Sequence

import numpy as np

from aisle.data.column_types import ColumnType
from aisle.data.tables.answers import coded, listing, places
from aisle.data.tables.columns import read_labels, read_numbers
from aisle.data.tables.sheet import Entries, Sheet, column_names
from aisle.data.tables.typed import check_counts
from aisle.errors import InputError

_CURE = "Correct it, or leave the cell empty."


def rows_like(sheet: Sheet, names: Sequence[str], types: Sequence[ColumnType]) -> np.ndarray:
    """Of shape (rows, columns), with the columns in the order of `names`."""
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
        (_labelled if column.labels else _numbers)(entries[name], name, column, sheet)
        for name, column in zip(names, types, strict=True)
    ]
    return np.stack(columns, 1)


def _numbers(entries: Entries, name: str, column: ColumnType, sheet: Sheet) -> np.ndarray:
    if (values := read_numbers(entries, name, sheet)) is None:
        raise InputError(f"Column {name!r} holds text, but held numbers in the fitted table.")
    if column.kind == "count":
        check_counts(name, values, sheet.row_numbers, _CURE)
    return values


def _labelled(entries: Entries, name: str, column: ColumnType, sheet: Sheet) -> np.ndarray:
    answers = read_labels(entries)
    known = places(set(answers) - {""}, column.labels, sheet.decimal)
    values = coded(answers, {label: column.levels[place] for label, place in known.items()})
    # Among numbers, none is a missing entry.
    blank = ("", "none") if column.labels[0].lstrip("-").isdecimal() else ("",)
    for index in np.flatnonzero(np.isnan(values)):
        if answers[index].lower() not in blank:
            raise InputError(
                f"Row {sheet.row_numbers[index]}, column {name!r}: {answers[index]!r} is not among "
                f"the fitted answers, {listing(column.labels)}. {_CURE}"
            )
    return values
