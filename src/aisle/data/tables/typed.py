"""Give each of a table's columns a type, and say which."""

from collections import defaultdict
from itertools import pairwise

import numpy as np

from aisle.data.column_types import KINDS, ColumnType
from aisle.data.tables.answers import listing
from aisle.data.tables.columns import Table, check_names, read_labels, select_columns
from aisle.data.tables.sheet import Sheet, column_names
from aisle.data.tables.text_types import code_labels, labelled_type
from aisle.data.tables.type_choices import TypeChoices
from aisle.errors import InputError

LONGEST_SCALE = 11  # from 0 to 10
LEAST_SKEWNESS = 0.3


def typed_columns(
    sheet: Sheet, exclude: list[str], choices: TypeChoices
) -> tuple[Table, list[ColumnType]]:
    """A labelled column comes back as its type's `levels`."""
    for name, kind in choices.listed.items():
        check_names(column_names(sheet), [name], f"for data.{kind}")
        if name in exclude:
            raise InputError(f"column {name!r} is in data.{kind} and in data.exclude.")
    from_text = code_labels(sheet, exclude, choices)
    table = select_columns(sheet, exclude, keep={*choices.listed, *from_text})
    entries, types = dict(zip(column_names(sheet), sheet.columns, strict=True)), []
    for name, values in zip(table.names, table.values.T, strict=True):
        present = ~np.isnan(values)
        distinct, first, place = np.unique(values[present], return_index=True, return_inverse=True)
        kind = choices.listed.get(name) or _kind_of(values[present], distinct, choices.auto)
        if name in from_text:
            column = from_text[name]
        elif kind in ("numeric", "count"):
            column = ColumnType(kind)
        else:
            spelled = read_labels([str(entries[name][i]) for i in np.flatnonzero(present)[first]])
            words = zip(spelled, distinct + 0.0, strict=True)  # true and false stay words
            column = labelled_type(
                name, kind, [w if w.isalpha() else f"{v:.15g}" for w, v in words]
            )
        if column.kind == "count":
            check_counts(name, values, table.row_numbers, "Take the column out of data.count.")
        if column.labels:
            values[present] = np.array(column.levels)[place]
        types.append(column)
    sheet.notes += _notes(table.names, types, choices)
    return table, types


def check_counts(name: str, values: np.ndarray, row_numbers: np.ndarray, cure: str) -> None:
    if (wrong := (values < 0) | (values % 1 > 0)).any():
        raise InputError(
            f"row {row_numbers[wrong.argmax()]}, column {name!r}: {values[wrong][0]:g} is not a "
            f"count, a whole number from 0 up. {cure}"
        )


def ratings_note(table: Table) -> list[str]:
    """For a table that is fitted without types."""
    names = []
    for name, values in zip(table.names, table.values.T, strict=True):
        seen = values[~np.isnan(values)]
        if abs(seen).max() <= 100 and _kind_of(seen, np.unique(seen), auto=True) == "ordinal":
            names.append(name)
    note = (
        f"These look like ratings, but are fitted as Gaussian: {listing(names)}. "
        "data.types=auto fits them as ordered answers."
    )
    return [note] if names else []


def _kind_of(seen: np.ndarray, distinct: np.ndarray, auto: bool) -> str:
    if len(distinct) == 2 and (auto or distinct.tolist() == [0, 1]):
        return "binary"
    if not auto or (distinct % 1).any() or abs(distinct).max() > 2**53:
        return "numeric"
    steps = np.diff(distinct).astype(np.int64)
    if steps.sum() // np.gcd.reduce(steps) < LONGEST_SCALE and len(seen) >= 2 * len(distinct):
        return "ordinal"
    starts_near_zero = 0 <= distinct[0] <= max(1, 0.1 * seen.mean())
    skewness = np.mean(((seen - seen.mean()) / seen.std()) ** 3)
    return "count" if starts_near_zero and skewness > LEAST_SKEWNESS else "numeric"


def _notes(names: list[str], types: list[ColumnType], choices: TypeChoices) -> list[str]:
    alike = defaultdict(list)
    for name, column in zip(names, types, strict=True):
        alike[column].append(name)
    notes = []
    for kind in KINDS:
        groups = [listing(own, most=50) + _answers(c) for c, own in alike.items() if c.kind == kind]
        notes += [f"{kind.capitalize()} columns: {'; '.join(groups)[:2000]}."] if groups else []
    gaps = [name for c, own in alike.items() if _skips_a_step(c) for name in own]
    if gaps:
        notes.append(
            f"No row gives one of the ratings within the range of: {listing(gaps)}. Only the "
            "ratings that occur are fitted. If one is a code for no answer, put it in data.missing."
        )
    picked = (n for c, own in alike.items() if c.kind == "categorical" for n in own)
    if any(name not in choices.listed for name in picked):
        notes.append(
            "Text is fitted without an order. If its labels have one, give it, as in "
            "data.order=[never,often,always]."
        )
    return notes


def _answers(column: ColumnType) -> str:
    if column.kind == "binary" and column.labels != ("0", "1"):
        return " ({} = 0, {} = 1)".format(*column.labels)
    separator = " < " if column.kind == "ordinal" else ", "
    return f" ({listing(column.labels, separator)})" if column.is_one_hot else ""


def _skips_a_step(column: ColumnType) -> bool:
    return column.kind == "ordinal" and len({b - a for a, b in pairwise(column.levels)}) > 1
