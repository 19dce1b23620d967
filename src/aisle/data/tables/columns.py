"""Choose the columns to model, and turn their entries into numbers."""

import re
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from aisle.data.tables.numbers import MISSING, parse_column, parse_number, plain
from aisle.data.tables.sheet import Entries, Sheet, as_names, tidy
from aisle.errors import InputError

_UNNAMED = re.compile(r"|Unnamed: \d+|\.\.\.1")
_INDEX_NAME = re.compile(r"(?i:#|id|idx|index|no\.?|row|rownames|.+[ _.]id)|.*[a-z](ID|Id)")
_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])")
_WITH_UNIT = re.compile(r"-?[$€£¥] ?-?[\d.,]+|-?[\d.,]+( ?[%$€£¥°]\w?| [a-zμµ/]{1,6})")
SHORTEST_COUNTER = 5


class Table(NamedTuple):
    """`values` has shape (rows, columns), with NaN for a missing entry."""

    names: list[str]
    values: np.ndarray
    row_numbers: np.ndarray


def select_columns(sheet: Sheet, exclude: list[str], keep: Collection[str] = ()) -> Table:
    """Adds a note for each kind of column that it leaves out. None in `keep` is an index."""
    names = [heading or f"column_{i + 1}" for i, heading in enumerate(sheet.names)]
    _check_names(names, exclude, "to exclude")
    _check_names(names, sheet.keep, "to keep")
    kept: dict[str, np.ndarray] = {}
    for position, (name, entries) in enumerate(zip(names, sheet.columns, strict=True)):
        wanted = name in keep or name in sheet.keep
        if name in exclude:
            sheet.note("Left out excluded columns", name)
        elif (values := read_numbers(entries, name, sheet)) is None:
            sheet.note("Left out text columns", name)
        elif not wanted and is_index(sheet.names[position], values, position):
            sheet.note("Left out index and date columns (data.keep keeps one)", name)
        elif (distinct := len(np.unique(values[~np.isnan(values)]))) < 2:
            sheet.note(f"Left out {'constant' if distinct else 'empty'} columns", name)
        elif name in kept:
            raise InputError(f"column {position + 1} repeats the name {name!r}. Rename it.")
        else:
            kept[name] = values
            if not wanted and _may_identify(name, values[~np.isnan(values)]):
                doubt = "may be identifiers or times (data.exclude or data.keep settles it)"
                sheet.note(f"Kept columns that {doubt}", name)
    if not kept:
        raise InputError(f"it has no column of numbers that vary. {' '.join(sheet.notes)}")
    return Table(list(kept), np.stack(list(kept.values()), 1), sheet.row_numbers)


def read_numbers(entries: Entries, name: str, sheet: Sheet) -> np.ndarray | None:
    """None for a column of text. Text among numbers is an error: it is too often a typo."""
    values, text = parse_column(entries, sheet.decimal)
    other_mark = "," if sheet.decimal == "." else "."
    words = {entries[i] for i in text}
    with_unit = {word for word in words if _WITH_UNIT.fullmatch(plain(word))}
    with_mark = {word for word in words if parse_number(word, other_mark) is not None}
    units, foreign = ([i for i in text if entries[i] in kind] for kind in (with_unit, with_mark))
    if len(text) > 2 * (np.isfinite(values).sum() + len(units) + len(foreign)):
        return None
    for cause, rows in {
        "has a unit or sign beside the number": units,
        f"does not use the table's decimal mark, {sheet.decimal!r}": foreign,
        "is not a number, unlike the rest of its column": text,
        "is infinite": np.flatnonzero(np.isinf(values)).tolist(),
    }.items():
        if rows:
            raise InputError(
                f"row {sheet.row_numbers[rows[0]]}, column {name!r}: {str(entries[rows[0]])!r} "
                f"{cause}. Correct it, or use data.missing, data.skip_rows or data.exclude."
            )
    negatives = (entries[i] for i in np.flatnonzero(values < 0).tolist())
    if isinstance(entries, list) and (odd := next((e for e in negatives if e[-1] in "-)"), None)):
        sheet.note("Read as negative (if that is wrong, use data.exclude)", f"{odd!r} in {name}")
    for code in _far_values(values[~np.isnan(values)]):
        kind = "Kept far values that may stand for a missing entry (if so, set data.missing)"
        sheet.note(kind, f"{code:g} in {name}")
    return values


def read_labels(entries: Entries) -> np.ndarray:
    """A column as strings, with the empty one for a missing entry."""
    texts = entries if isinstance(entries, list) else [f"{value:.15g}" for value in entries]
    missing = MISSING - {"none"}  # among labels it is an answer, as in none, some, much
    labels = {text: "" if plain(text) in missing else tidy(text) for text in set(texts)}
    return np.array([labels[text] for text in texts], dtype=object)


def blank_codes(sheet: Sheet, missing: Any) -> None:
    """`missing` holds numbers or labels: a list for all columns, or one for each named column."""
    by_name = missing if isinstance(missing, dict) else dict.fromkeys(sheet.names, missing)
    by_name = {str(name): as_names(codes) for name, codes in by_name.items()}
    _check_names(sheet.names, by_name, "for data.missing")
    for position, (name, entries) in enumerate(zip(sheet.names, sheet.columns, strict=True)):
        if not (codes := by_name.get(name)):
            continue
        numbers = parse_column(codes, ".")[0]
        values = parse_column(entries, sheet.decimal)[0]
        found = np.isin(values, [*numbers, *numbers.astype(np.float32)])
        if isinstance(entries, list):
            labels = {plain(tidy(code)) for code in codes}
            spelled = {entry for entry in set(entries) if plain(tidy(entry)) in labels}
            found |= [entry in spelled for entry in entries]
            sheet.columns[position] = ["" if f else e for e, f in zip(entries, found, strict=True)]
        else:
            sheet.columns[position] = np.where(found, np.nan, entries)
        if found.any():
            sheet.note("Took entries as missing, by data.missing", f"{found.sum():,} in {name}")


def is_index(heading: str, values: np.ndarray, position: int) -> bool:
    if not (values == values.round()).all():
        return False
    if position == 0 and _UNNAMED.fullmatch(heading):  # even with repeats, as after a concat
        return True
    distinct = np.unique(values)
    if len(distinct) > 2 and all(_DATE.fullmatch(f"{value:.0f}") for value in distinct):
        return True
    if len(distinct) < len(values):
        return False
    counts_rows = values[0] in (0, 1) and (np.diff(values) == 1).all()
    named = _INDEX_NAME.fullmatch(heading) is not None
    return named or bool(position == 0 and counts_rows and len(values) >= SHORTEST_COUNTER)


def _may_identify(name: str, values: np.ndarray) -> bool:
    """It is named so, or it is in order, or it numbers the rows in some other order."""
    steps, distinct = np.diff(values), len(np.unique(values))
    if not (values == values.round()).all():
        return distinct > 8 and np.allclose(steps, steps[0], rtol=0.15, atol=0)
    in_order = (steps >= 0).all() or (steps <= 0).all()
    dense = distinct == len(values) > np.ptp(values) / 1.2
    return bool(_INDEX_NAME.fullmatch(name) or (distinct > 7 and (in_order or dense)))


def _far_values(values: np.ndarray) -> list[float]:
    """Up to three values at either end that repeat, beyond a gap unlike the column's others."""
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) < 3 or len(values) < 10:
        return []
    gaps = np.sort(np.diff(distinct))
    usual, far = gaps[-3:][0], []
    for ends, repeats in ((distinct, counts), (distinct[::-1], counts[::-1])):
        outer = abs(np.diff(ends[: min(4, (len(ends) + 1) // 2)]))
        cut, gap = outer.argmax() + 1, outer.max()
        spread = values[~np.isin(values, ends[:cut])].std()
        repeated = repeats[:cut].sum() >= 2 * cut and gap >= max(2 * usual, spread / 2)
        if repeated or gap > 50 * spread:
            far += ends[:cut].tolist()
        elif ends[0] == -1 and ends[1] >= 0 and repeats[0] > 1 and len(ends) > 4:
            far.append(-1)
    return far


def _check_names(names: list[str], asked: Collection[str], purpose: str) -> None:
    if unknown := sorted(set(asked) - set(names)):
        raise InputError(f"it has no column {unknown[0]!r} {purpose}: {', '.join(names)}.")
