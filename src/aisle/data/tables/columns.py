"""Choose the columns to model, and turn their entries into numbers."""

import re
from collections import defaultdict
from collections.abc import Collection
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from aisle.data.tables.numbers import MISSING, has_unit, parse_number
from aisle.data.tables.sheet import Sheet, tidy
from aisle.errors import InputError

_UNNAMED = re.compile(r"|Unnamed: \d+|\.\.\.1")
_INDEX_NAME = re.compile(r"(?i:#|id|idx|index|no\.?|row|rownames|.+[ _.]id)|.*[a-z](ID|Id)")
SHORTEST_COUNTER = 5


class Table(NamedTuple):
    """`values` has shape (rows, columns), with NaN for a missing entry."""

    names: list[str]
    values: np.ndarray
    row_numbers: np.ndarray


def select_columns(sheet: Sheet, exclude: list[str], keep: Collection[str] = ()) -> Table:
    """Adds a note for each kind of column that it leaves out. None in `keep` is an index."""
    if unknown := [name for name in exclude if name not in sheet.names]:
        raise InputError(f"it has no column {unknown[0]!r} to exclude: {', '.join(sheet.names)}.")
    kept: dict[str, np.ndarray] = {}
    left_out = defaultdict(list)
    for position, (heading, entries) in enumerate(zip(sheet.names, sheet.columns, strict=True)):
        name = heading or f"column_{position + 1}"
        if heading in exclude:
            left_out["excluded"].append(name)
        elif (values := read_numbers(entries, name, sheet)) is None:
            left_out["text"].append(name)
        elif name not in keep and is_index(heading, values, position):
            left_out["index"].append(name)
        elif (distinct := len(np.unique(values[~np.isnan(values)]))) < 2:
            left_out["constant" if distinct else "empty"].append(name)
        elif name in kept:
            raise InputError(f"column {position + 1} repeats the name {name!r}. Rename it.")
        else:
            kept[name] = values
    notes = [f"Left out {kind} columns: {', '.join(names)}." for kind, names in left_out.items()]
    if not kept:
        raise InputError(f"it has no column of numbers that vary. {' '.join(notes)}")
    sheet.notes += notes
    return Table(list(kept), np.stack(list(kept.values()), 1), sheet.row_numbers)


def read_numbers(entries: np.ndarray | list[str], name: str, sheet: Sheet) -> np.ndarray | None:
    """None for a column of text. Text among numbers is an error: it is too often a typo."""

    def fault(index: int, cause: str) -> InputError:
        return InputError(
            f"row {sheet.row_numbers[index]}, column {name!r}: {str(entries[index])!r} {cause}. "
            "Correct it, write NA for a missing value, or add the column to data.exclude."
        )

    values = entries if isinstance(entries, np.ndarray) else None
    if values is None and sheet.decimal == "." and "_" not in "".join(entries):  # float() takes 1_0
        with suppress(ValueError):
            values = np.array(entries, dtype=float)
    if values is None:
        readings = {entry: parse_number(entry, sheet.decimal) for entry in set(entries)}
        text = [i for i, entry in enumerate(entries) if readings[entry] is None]
        values = np.array([readings[entry] for entry in entries], dtype=float)
        other_mark = "," if sheet.decimal == "." else "."
        units = [i for i in text if has_unit(entries[i])]
        foreign = [i for i in text if parse_number(entries[i], other_mark) is not None]
        if len(text) > 2 * (np.isfinite(values).sum() + len(units) + len(foreign)):
            return None
        if units:
            raise fault(units[0], "has a unit or sign beside the number")
        if foreign:
            raise fault(foreign[0], f"does not use the table's decimal mark, {sheet.decimal!r}")
        if text:
            raise fault(text[0], "is not a number, unlike the rest of its column")
    if np.isinf(values).any():
        raise fault(int(np.isinf(values).argmax()), "is infinite")
    return values


def read_labels(entries: np.ndarray | list[str]) -> np.ndarray:
    """A column as strings, with the empty one for a missing entry."""
    texts = entries if isinstance(entries, list) else [f"{value:.15g}" for value in entries]
    missing = MISSING - {"none"}  # among labels it is an answer, as in none, some, much
    labels = {text: "" if text.lower() in missing else tidy(text) for text in set(texts)}
    return np.array([labels[text] for text in texts], dtype=object)


def is_index(heading: str, values: np.ndarray, position: int) -> bool:
    if not (values == values.round()).all():
        return False
    if position == 0 and _UNNAMED.fullmatch(heading):  # even with repeats, as after a concat
        return True
    if len(np.unique(values)) < len(values):
        return False
    counts_rows = values[0] in (0, 1) and (np.diff(values) == 1).all()
    named = _INDEX_NAME.fullmatch(heading) is not None
    return named or bool(position == 0 and counts_rows and len(values) >= SHORTEST_COUNTER)
