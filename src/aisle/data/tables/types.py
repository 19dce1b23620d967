"""Decide whether each column is numeric, binary, ordinal, a count or categorical, and note it."""

from collections import Counter, defaultdict
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from aisle.data.dataset import KINDS, ColumnType, Table
from aisle.data.tables.columns import (
    check_names,
    doubt_ticks,
    read_answers,
    read_labels,
    read_numbers,
    select_columns,
)
from aisle.data.tables.numbers import encode_labels, label_key, match_labels
from aisle.data.tables.sheet import Entries, Sheet, as_strings, column_names, listing, tidy
from aisle.errors import InputError

BLANK = "(blank)"  # the label of a box that is not ticked
LONGEST_SCALE = 11  # from 0 to 10
LEAST_SKEWNESS = 0.3  # of a column that is taken for counts
MOST_LABELS, MOST_LABELS_UNASKED = 1000, 50
ROWS_PER_LABEL = 5  # from this mean on, a label that occurs once stands out


@dataclass(frozen=True)
class TypeChoices:
    """What the user asked for in `data.types`, `data.order` and lists such as `data.ordinal`."""

    auto: bool
    listed: dict[str, str]  # a column's kind, by its name
    scales: list[list[str]]  # each a list of labels, from low to high

    @classmethod
    def from_keys(cls, types: Any, order: Any, lists: dict[str, Any]) -> "TypeChoices":
        if types not in (None, "auto"):
            raise InputError(
                f"data.types is auto or null, not {types!r}. To set a column's type, list it, "
                "as in data.ordinal=[q1,q2]."
            )
        listed: dict[str, str] = {}
        for kind, names in lists.items():
            for name in as_strings(names):
                if listed.setdefault(name, kind) != kind:
                    raise InputError(f"{name!r} is in data.{listed[name]} and in data.{kind}.")
        if order is None:
            given = []
        elif isinstance(order, list) and all(isinstance(scale, list) for scale in order):
            given = order
        else:
            given = [order]
        scales = [list(map(tidy, as_strings(scale))) for scale in given]
        if any(len(set(scale)) < max(2, len(scale)) for scale in scales):
            raise InputError(
                "data.order lists two or more labels from low to high, each once, as in "
                "[never,often,always]. Several scales are a list of such lists."
            )
        return cls(types == "auto", listed, scales)

    def __bool__(self) -> bool:
        return bool(self.auto or self.listed or self.scales)


def typed_columns(
    sheet: Sheet, exclude: list[str], choices: TypeChoices
) -> tuple[Table, list[ColumnType]]:
    """Select the columns to model and type each. Labels are stored as their type's `levels`."""
    for name, kind in choices.listed.items():
        check_names(column_names(sheet), [name], f"for data.{kind}")
        if name in exclude:
            raise InputError(f"column {name!r} is in data.{kind} and in data.exclude.")
    from_text = _encode_text_columns(sheet, exclude, choices)
    table = select_columns(sheet, exclude, keep={*choices.listed, *from_text})
    entries, types = dict(zip(column_names(sheet), sheet.columns, strict=True)), []
    for name, values in zip(table.names, table.values.T, strict=True):
        present = ~np.isnan(values)
        distinct, first, place = np.unique(values[present], return_index=True, return_inverse=True)
        kind = choices.listed.get(name) or _guess_kind(values[present], distinct, choices.auto)
        if name in from_text:
            column = from_text[name]
        elif kind in ("numeric", "count"):
            column = ColumnType(kind)
        else:
            spelled = read_labels([str(entries[name][i]) for i in np.flatnonzero(present)[first]])
            words = zip(spelled, distinct + 0.0, strict=True)  # adding 0.0 turns −0 into 0
            labels = [word if word.isalpha() else f"{value:.15g}" for word, value in words]
            column = _labelled_type(name, kind, labels)
        if column.kind == "count":
            check_counts(name, values, table.row_numbers, "Take the column out of data.count.")
        if column.labels:
            values[present] = np.array(column.levels)[place]
        types.append(column)
    for text in _type_notes(table.names, types, choices):
        sheet.note(text)
    return table, types


def note_ratings(table: Table, sheet: Sheet) -> None:
    """Note the columns that look like ratings, in a table that is fitted without types."""
    names = []
    for name, values in zip(table.names, table.values.T, strict=True):
        seen = values[~np.isnan(values)]
        if abs(seen).max() <= 100 and _guess_kind(seen, np.unique(seen), auto=True) == "ordinal":
            names.append(name)
    if names:
        sheet.note(
            f"These look like ratings, but are fitted as Gaussian: {listing(names)}. "
            "data.types=auto fits them as ordered answers."
        )


def check_counts(name: str, values: np.ndarray, row_numbers: np.ndarray, cure: str) -> None:
    if (wrong := (values < 0) | (values % 1 > 0)).any():
        raise InputError(
            f"row {row_numbers[wrong.argmax()]}, column {name!r}: {values[wrong][0]:g} is not a "
            f"count, a whole number from 0 up. {cure}"
        )


def _guess_kind(seen: np.ndarray, distinct: np.ndarray, auto: bool) -> str:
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


def _labelled_type(name: str, kind: str, labels: list[str]) -> ColumnType:
    if len(labels) > (most := 2 if kind == "binary" else MOST_LABELS):
        raise InputError(
            f"column {name!r} has {len(labels):,} different answers, and data.{kind} takes "
            f"{most:,} at most: {listing(labels, most=5)}. Merge some, or take it out of the list."
        )
    return ColumnType(kind, tuple(labels))


def _encode_text_columns(
    sheet: Sheet, exclude: Collection[str], choices: TypeChoices
) -> dict[str, ColumnType]:
    """Replace each column of labels in the sheet by their indices, and return its type."""
    types, unused, crowded = {}, list(choices.scales), []
    has_lone_label = []  # for each column with few labels, the rows whose label occurs once
    for position, name in enumerate(column_names(sheet)):
        entries, kind = sheet.columns[position], choices.listed.get(name)
        if {name, sheet.names[position]} & set(exclude) or not (kind or choices.auto):
            continue
        if kind == "binary" and len(marks := set(read_labels(entries))) == 2 and "" in marks:
            types[name] = ColumnType("binary", (BLANK, max(marks)))
            sheet.columns[position] = (read_labels(entries) != "").astype(float)
            continue
        error = None
        is_labelled = kind == "categorical" or _has_none_on_a_scale(entries, choices, sheet)
        try:
            if not is_labelled and read_numbers(entries, name, sheet) is not None:
                continue
        except InputError as caught:  # answers such as 0, 1, 2 and 3+ may be labels all the same
            error = caught
        if kind in ("numeric", "count"):
            raise error or InputError(f"column {name!r} holds text. Take it out of data.{kind}.")

        answers = read_labels(entries)
        found = Counter(answers[answers != ""])
        scale = None if kind == "categorical" else _scale_of(name, kind, answers, choices, sheet)
        if scale:
            unused = [other for other in unused if other != scale]
            labels, codes = _labels_on_scale(found, scale, sheet.decimal)
            kind = kind or ("binary" if len(scale) == 2 else "ordinal")
        elif error and kind != "binary":
            raise InputError(
                f"{error} If they are all answers, list them in data.order, or the column in "
                "data.categorical."
            )
        elif not kind and len(found) > min(MOST_LABELS_UNASKED, max(2, found.total() // 2)):
            crowded.append(f"{name} ({len(found):,})")
            continue
        else:
            answers = read_answers(entries, name, sheet)
            doubt_ticks(sheet, name, answers)
            found = Counter(answers[answers != ""])
            keys = {label: label_key(label, sheet.decimal) for label in sorted(found)}
            labels = sorted(keys, key=lambda label: (isinstance(keys[label], str), keys[label]))
            codes = {label: place for place, label in enumerate(labels)}
            kind = kind or ("binary" if len(labels) == 2 else "categorical")
        types[name] = _labelled_type(name, kind, labels)
        sheet.columns[position] = encode_labels(answers, codes)
        if found.total() >= ROWS_PER_LABEL * len(found):
            has_lone_label.append([bool(answer) and found[answer] == 1 for answer in answers])
    if len(has_lone_label) > 1:  # as a survey's export has the questions' wording under their names
        lines = sheet.row_numbers[np.mean(has_lone_label, 0) > 0.5].tolist()
        if lines := [line for line in lines if line not in sheet.kept_rows]:
            sheet.doubt_rows(lines, "further headings, since no other row has their labels")
    if unused:
        raise InputError(
            f"no column has the labels of data.order, {listing(unused[0])}. Check their spelling, "
            "and set data.types=auto or list the columns in data.ordinal."
        )
    if crowded:
        sheet.note(
            f"Too many different labels to be taken for categories: {listing(crowded)}. "
            f"data.categorical=[NAME] fits a column with up to {MOST_LABELS:,}."
        )
    return types


def _has_none_on_a_scale(entries: Entries, choices: TypeChoices, sheet: Sheet) -> bool:
    """Whether `none` is an answer here, not a gap: a scale lists it with all the other labels."""
    scales = [scale for scale in choices.scales if "none" in map(str.lower, scale)]
    found = set(read_labels(entries)) - {""} if scales else set()
    matched = [len(match_labels(found, scale, sheet.decimal)) for scale in scales]
    return len(found) in matched and "none" in map(str.lower, found)


def _scale_of(
    name: str, kind: str | None, answers: np.ndarray, choices: TypeChoices, sheet: Sheet
) -> list[str] | None:
    """The list in `data.order` that holds all of a column's labels. A near miss is refused."""
    found = dict.fromkeys(answers[answers != ""])
    matches = [(match_labels(found, scale, sheet.decimal), scale) for scale in choices.scales]
    known, scale = max(matches, key=lambda match: len(match[0]), default=({}, []))
    if not (stray := [label for label in found if label not in known]):
        return scale
    if len(known) > len(stray):
        row = sheet.row_numbers[np.argmax(answers == stray[0])]
        raise InputError(
            f"row {row}, column {name!r}: {stray[0]!r} is not in data.order, unlike most of the "
            "column's labels. Correct it, add it to data.order or data.missing, or list the "
            "column in data.categorical. For a row of further headings, set data.skip_rows."
        )
    if kind == "ordinal":
        raise InputError(
            f"column {name!r} holds text, whose order only you know: {listing(sorted(found))}. "
            "List its labels from low to high, as in data.order=[never,often,always]."
        )
    return None


def _labels_on_scale(
    found: Counter[str], scale: list[str], decimal: str
) -> tuple[list[str], dict[str, int]]:
    """The scale's labels in use, each in its commonest spelling, and every spelling's index."""
    ranks = match_labels(found, scale, decimal)
    spelled = {ranks[label]: label for label, _ in reversed(found.most_common())}
    used = sorted(spelled)
    return [spelled[rank] for rank in used], {k: used.index(rank) for k, rank in ranks.items()}


def _type_notes(names: list[str], types: list[ColumnType], choices: TypeChoices) -> list[str]:
    alike = defaultdict(list)
    for name, column in zip(names, types, strict=True):
        alike[column].append(name)
    notes = []
    for kind in KINDS:
        if columns := [column for column in alike if column.kind == kind]:
            described = "; ".join(listing(alike[c], most=50) + _describe_labels(c) for c in columns)
            notes.append(f"{kind.capitalize()} columns: {described[:2000]}.")
    uneven = [c for c in alike if c.kind == "ordinal" and len(set(np.diff(c.levels))) > 1]
    if gaps := [name for column in uneven for name in alike[column]]:
        notes.append(
            f"No row gives one of the ratings within the range of: {listing(gaps)}. Only the "
            "ratings that occur are fitted. If one is a code for no answer, put it in data.missing."
        )
    picked = (n for c, own in alike.items() if c.kind == "categorical" for n in own)
    if unordered := [name for name in picked if name not in choices.listed]:
        notes.append(
            f"The labels of {listing(unordered)} are fitted without an order. If they have one, "
            "list them from low to high in data.order."
        )
    return notes


def _describe_labels(column: ColumnType) -> str:
    if column.kind == "binary" and column.labels != ("0", "1"):
        return " ({} = 0, {} = 1)".format(*column.labels)
    separator = " < " if column.kind == "ordinal" else ", "
    return f" ({listing(column.labels, separator)})" if column.is_one_hot else ""
