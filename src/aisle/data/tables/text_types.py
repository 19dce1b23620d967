"""Give a type to a sheet's columns of labels, and put each label's place in its stead."""

from collections import Counter, defaultdict
from collections.abc import Collection

import numpy as np

from aisle.data.column_types import ColumnType
from aisle.data.tables.answers import coded, listing, meaning, places
from aisle.data.tables.columns import read_labels, read_numbers
from aisle.data.tables.sheet import Entries, Sheet, column_names
from aisle.data.tables.type_choices import TypeChoices
from aisle.errors import InputError

MOST_LABELS, MOST_LABELS_UNASKED = 1000, 50
ROWS_TO_A_LABEL = 5  # from this mean on, a label that occurs once stands out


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
