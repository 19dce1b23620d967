"""Give each of a table's columns a type, and say which."""

from collections import Counter, defaultdict
from collections.abc import Collection
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from aisle.data.dataset import KINDS, ColumnType
from aisle.data.tables.columns import Table, check_names, read_labels, read_numbers, select_columns
from aisle.data.tables.numbers import coded, listing, meaning, places
from aisle.data.tables.sheet import Entries, Sheet, as_names, column_names, tidy
from aisle.errors import InputError

LONGEST_SCALE = 11  # from 0 to 10
LEAST_SKEWNESS = 0.3

MOST_LABELS, MOST_LABELS_UNASKED = 1000, 50
ROWS_TO_A_LABEL = 5  # from this mean on, a label that occurs once stands out


@dataclass(frozen=True)
class TypeChoices:
    auto: bool
    listed: dict[str, str]  # a column's kind, by its name
    scales: list[list[str]]  # each a list of labels, from low to high

    @classmethod
    def from_keys(cls, types: Any, order: Any, **lists: Any) -> "TypeChoices":
        if types not in (None, "auto"):
            raise InputError(
                f"data.types is auto or null, not {types!r}. To set a column's type, list it, "
                "as in data.ordinal=[q1,q2]."
            )
        listed: dict[str, str] = {}
        for kind, names in lists.items():
            for name in as_names(names):
                if listed.setdefault(name, kind) != kind:
                    raise InputError(f"{name!r} is in data.{listed[name]} and in data.{kind}.")
        several = isinstance(order, list) and all(isinstance(scale, list) for scale in order)
        given = [] if order is None else order if several else [order]
        scales = [list(map(tidy, as_names(scale))) for scale in given]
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


def code_labels(
    sheet: Sheet, exclude: Collection[str], choices: TypeChoices
) -> dict[str, ColumnType]:
    types, unused, crowded = {}, list(choices.scales), []
    lone = []
    for position, name in enumerate(column_names(sheet)):
        entries, kind = sheet.columns[position], choices.listed.get(name)
        if {name, sheet.names[position]} & set(exclude) or not (kind or choices.auto):
            continue
        fault, is_labelled = None, kind == "categorical" or _ranks_none(entries, choices, sheet)
        try:
            if not is_labelled and read_numbers(entries, name, sheet) is not None:
                continue
        except InputError as error:  # answers such as 0, 1, 2 and 3+ may be labels all the same
            fault = error
        if kind in ("numeric", "count"):
            raise fault or InputError(f"column {name!r} holds text. Take it out of data.{kind}.")

        answers = read_labels(entries)
        found = Counter(answers[answers != ""])
        scale = None if kind == "categorical" else _scale_of(name, kind, answers, choices, sheet)
        if scale:
            unused = [other for other in unused if other != scale]
            labels, codes = _in_order(found, scale, sheet.decimal)
            kind = kind or ("binary" if len(scale) == 2 else "ordinal")
        elif fault and kind != "binary":
            raise InputError(f"{fault} If they are all answers, list them in data.order.")
        elif not kind and len(found) > min(MOST_LABELS_UNASKED, max(2, found.total() // 2)):
            crowded.append(f"{name} ({len(found):,})")
            continue
        else:
            labels = _sorted(name, found, sheet)
            codes = {label: place for place, label in enumerate(labels)}
            kind = kind or ("binary" if len(labels) == 2 else "categorical")
        types[name] = labelled_type(name, kind, labels)
        sheet.columns[position] = coded(answers, codes)
        if found.total() >= ROWS_TO_A_LABEL * len(found):
            lone.append([bool(answer) and found[answer] == 1 for answer in answers])
    if len(lone) > 1:  # as a survey's export has the questions' wording under their names
        for line in sheet.row_numbers[np.mean(lone, 0) > 0.5]:
            doubt = "may be further headings, since no other row has their labels"
            sheet.note(f"Kept rows that {doubt} (if so, set data.skip_rows)", f"row {line}")
    if unused:
        raise InputError(
            f"no column has the labels of data.order, {listing(unused[0])}. Check their spelling, "
            "and set data.types=auto or list the columns in data.ordinal."
        )
    if crowded:
        sheet.notes.append(
            f"Too many different labels to be taken for categories: {listing(crowded)}. "
            f"data.categorical=[NAME] fits a column with up to {MOST_LABELS:,}."
        )
    return types


def labelled_type(name: str, kind: str, labels: list[str]) -> ColumnType:
    if len(labels) > (most := 2 if kind == "binary" else MOST_LABELS):
        raise InputError(
            f"column {name!r} has {len(labels):,} different answers, and data.{kind} takes "
            f"{most:,} at most: {listing(labels, most=5)}. Merge some, or take it out of the list."
        )
    return ColumnType(kind, tuple(labels))


def _ranks_none(entries: Entries, choices: TypeChoices, sheet: Sheet) -> bool:
    """Among numbers none is a missing entry, unless a scale lists it with the column's others."""
    scales = [scale for scale in choices.scales if "none" in map(str.lower, scale)]
    found = set(read_labels(entries)) - {""} if scales else set()
    on_a_scale = any(len(places(found, scale, sheet.decimal)) == len(found) for scale in scales)
    return on_a_scale and "none" in map(str.lower, found)


def _scale_of(
    name: str, kind: str | None, answers: np.ndarray, choices: TypeChoices, sheet: Sheet
) -> list[str] | None:
    """The list in `data.order` that holds a column's labels."""
    found = dict.fromkeys(answers[answers != ""])
    matches = [(places(found, scale, sheet.decimal), scale) for scale in choices.scales]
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


def _in_order(
    found: Counter[str], scale: list[str], decimal: str
) -> tuple[list[str], dict[str, int]]:
    """The scale's labels that are in use, each in the column's commonest spelling."""
    ranks = places(found, scale, decimal)
    spelled = {ranks[label]: label for label, _ in reversed(found.most_common())}
    used = sorted(spelled)
    return [spelled[rank] for rank in used], {k: used.index(rank) for k, rank in ranks.items()}


def _sorted(name: str, found: Counter[str], sheet: Sheet) -> list[str]:
    """Numbers by size, and then text by the alphabet."""
    alike = defaultdict(list)
    for label in sorted(found):
        alike[meaning(label, sheet.decimal)].append(label)
    # They are not merged, because AA, Aa and aa are three genotypes.
    if twins := [" and ".join(map(repr, same)) for same in alike.values() if len(same) > 1]:
        sheet.notes.append(
            f"In column {name!r}, these count as different answers: {listing(twins, '; ', 3)}. "
            "If they are the same, spell them alike."
        )
    order = sorted(alike, key=lambda key: (isinstance(key, str), key))
    return [label for key in order for label in alike[key]]
