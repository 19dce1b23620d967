"""Choose the columns to model, and turn their entries into numbers."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection
from itertools import compress
from typing import Any

import numpy as np

from aisle.data.dataset import Table
from aisle.data.tables.numbers import (
    MISSING,
    is_text,
    label_key,
    normalised,
    parse_column,
    parse_number,
)
from aisle.data.tables.sheet import Entries, Sheet, as_strings, column_names, listing, tidy
from aisle.errors import InputError

_UNNAMED = re.compile(r"|Unnamed: \d+|\.\.\.1")
_INDEX_NAME = re.compile(r"(?i:#|id|idx|index|no\.?|row|rownames|.+[ _.]id)|.*[a-z](ID|Id)")
_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])")
_WITH_UNIT = re.compile(r"-?[$€£¥] ?-?[\d.,]+|-?[\d.,]+( ?[%$€£¥°]\w?| [a-zμµ/]{1,6})")
_TWO_READINGS = re.compile(r"(?i)none|.*\d.*[-)]")  # None may mean 0, and 2- a grade
_CHOICES = re.compile(r"([12]?\d),(?!\1$|0)[12]?\d")  # two different options, as in 1,2
_IDENTIFIER = re.compile(r"(?i)(.*[ _.])?(seed|zip(code)?|postcode|phone|timestamp)")
_CODE = re.compile(r"0|9*[789]|9+\.9+|99+[0-9]|([678])\1+")  # as surveys mark a missing entry
_REGION = re.compile("[A-Z]{2}|EMEA|APAC|LATAM")
_TICKS = {"1", "x", "y", "yes", "true", "checked", "✓", "✔"}
SHORTEST_COUNTER, MOST_HEADINGS = 5, 4
FEWEST_IDENTIFIERS = 8  # different values; fewer may be a scale
# How far a code lies from the rest, in their standard deviations, if it occurs once, twice or more.
CODE_GAPS, OTHER_GAPS = (5, 2, 0.5), (50, 20, 10)  # the second for a value that looks like none


def select_columns(sheet: Sheet, exclude: list[str], keep: Collection[str] = ()) -> Table:
    """Read the numeric columns that vary, and note the rest. Those in `keep` are no index."""
    names = column_names(sheet)
    check_names(names, exclude, "to exclude")
    check_names(names, sheet.keep, "to keep")
    check_names(names, sheet.merge, "for data.merge")
    kept: dict[str, np.ndarray] = {}
    for position, (name, entries) in enumerate(zip(names, sheet.columns, strict=True)):
        wanted = name in keep or name in sheet.keep
        if name in exclude:
            sheet.note_item("Left out excluded columns", name)
        elif (values := read_numbers(entries, name, sheet)) is None:
            sheet.note_item("Left out text columns", name)
        elif not wanted and is_index(sheet.names[position], values, position):
            sheet.note_item("Left out index and date columns (data.keep keeps one)", name)
        elif (distinct := len(np.unique(values[~np.isnan(values)]))) < 2:
            doubt_ticks(sheet, name, read_labels(entries))
            sheet.note_item(f"Left out {'constant' if distinct else 'empty'} columns", name)
        elif name in kept:
            raise InputError(f"column {position + 1} repeats the name {name!r}. Rename it.")
        else:
            kept[name] = values
            if not wanted and may_be_identifier(name, values[~np.isnan(values)]):
                answers = ("if so", "exclude", [name]), ("to fit it", "keep", [name])
                sheet.doubt(f"Column {name!r} may hold identifiers or times.", *answers)
    if not kept:
        raise InputError(f"it has no column of numbers that vary. {' '.join(sheet.sentences())}")
    return Table(list(kept), np.stack(list(kept.values()), 1), sheet.row_numbers)


def read_numbers(entries: Entries, name: str, sheet: Sheet) -> np.ndarray | None:
    """Read a column as numbers, or give None if it is mostly text. Stray text is refused."""
    values, text = parse_column(entries, sheet.decimal)
    words, other_mark = {entries[i] for i in text}, "," if sheet.decimal == "." else "."
    with_unit = {word for word in words if _WITH_UNIT.fullmatch(normalised(word))}
    with_mark = {word for word in words if parse_number(word, other_mark) is not None}
    units, foreign = ([i for i in text if entries[i] in kind] for kind in (with_unit, with_mark))
    if len(text) > 2 * (np.isfinite(values).sum() + len(units) + len(foreign)):
        return None

    skip = "data.skip_rows"
    only_at_top = text == list(range(len(text)))
    if text and only_at_top and len(text) <= MOST_HEADINGS:
        skip += f"=[{','.join(map(str, sheet.row_numbers[text]))}]"
    for cause, rows in {
        "has a unit or sign beside the number": units,
        f"does not use the table's decimal mark, {sheet.decimal!r} (data.decimal)": foreign,
        "is not a number, unlike the rest of its column": text,
        "is infinite": np.flatnonzero(np.isinf(values)).tolist(),
    }.items():
        if rows:
            raise InputError(
                f"row {sheet.row_numbers[rows[0]]}, column {name!r}: {str(entries[rows[0]])!r} "
                f"{cause}. Correct it, or use data.missing, {skip} or data.exclude."
            )

    negative_or_missing = compress(entries, ~(values >= 0)) if isinstance(entries, list) else ()
    if odd := next(filter(_TWO_READINGS.fullmatch, map(str, negative_or_missing)), ""):
        sheet.note_item(
            f"Read as {'missing' if odd.isalpha() else 'negative'}", f"{odd!r} in {name}"
        )
    if name in sheet.keep:
        return values
    seen = values[~np.isnan(values)]
    is_scale = len(seen) and not (seen % 1).any() and abs(seen).max() < 20
    if odd and is_scale and (seen.min() == 1 if odd.isalpha() else odd.endswith("-")):
        sheet.doubt(
            f"{odd!r} in column {name!r} may be an answer, such as zero or a grade.",
            ("if so, to fit the answers as labels", "categorical", [name]),
            (f"if it is {'missing' if odd.isalpha() else 'negative'}", "keep", [name]),
        )
    if sheet.decimal == "," and isinstance(entries, list):
        pairs = [entry for entry in entries if "," in entry]
        has_singles = any(map(str.isdecimal, entries))
        are_halves = all(pair.endswith(",5") for pair in pairs)
        if has_singles and not are_halves and all(map(_CHOICES.fullmatch, pairs)):
            sheet.doubt(
                f"Entries such as {pairs[0]!r} in column {name!r} may be lists of choices.",
                ("if so", "categorical", [name]),
                ("if they are decimals", "keep", [name]),
            )
    for code in _far_values(seen):
        sheet.codes.setdefault(f"{code:.15g}", []).append(name)
    return values


def read_labels(entries: Entries) -> np.ndarray:
    """A column as strings, with the empty one for a missing entry."""
    texts = entries if isinstance(entries, list) else [f"{value:.15g}" for value in entries]
    missing = MISSING - {"none"}  # among labels it is an answer, as in none, some, much
    labels = {text: "" if normalised(text) in missing else tidy(text) for text in set(texts)}
    return np.array([labels[text] for text in texts], dtype=object)


def read_answers(entries: Entries, name: str, sheet: Sheet) -> np.ndarray:
    """A column of labels, with one spelling for each. Labels that are nearly alike are a doubt."""
    labels = read_labels(entries)
    found = Counter(labels[labels != ""])
    if isinstance(entries, list) and "NA" in entries and all(map(_REGION.fullmatch, found)):
        if name in sheet.keep:
            labels[[entry == "NA" for entry in entries]] = "NA"
        else:
            sheet.doubt(
                f"NA in column {name!r} may be a code like the others, as for a country.",
                ("if so", "keep", [name]),
                ("if it is missing", "missing", {name: ["NA"]}),
            )
    spelled, alike = {}, defaultdict(list)
    for label, _ in found.most_common():
        if (whole := re.sub(r"(?<=\d)[.,]0{1,2}$", "", label)) != label and whole in found:
            spelled[label] = whole
        else:
            alike[label_key("".join(label.split()), sheet.decimal)].append(label)
    twins = [same for same in alike.values() if len(same) > 1]
    if name in sheet.merge:
        spelled |= {label: same[0] for same in twins for label in same}
    elif twins and name not in sheet.keep:  # AA, Aa and aa are three genotypes
        shown = listing([" and ".join(map(repr, same)) for same in twins], "; ", 3)
        sheet.doubt(
            f"In column {name!r}, these labels may be the same: {shown}.",
            ("if so", "merge", [name]),
            ("if they differ", "keep", [name]),
        )
    return np.array([spelled.get(label, label) for label in labels], dtype=object)


def doubt_ticks(sheet: Sheet, name: str, labels: np.ndarray) -> None:
    """A column with one mark and many blanks may be a tick box, though it looks constant."""
    marks = labels[labels != ""]
    if len(marks) and len(marks) < 0.95 * len(labels) and len(set(marks)) == 1:
        is_tick = marks[0].lower() in _TICKS or (len(marks) > 2 and is_text(marks[0]))
        if is_tick:
            sheet.doubt(
                f"Column {name!r} has only {marks[0]!r} and blanks, so it may be a tick box.",
                ("if a blank means no", "binary", [name]),
                ("to leave it out", "exclude", [name]),
            )


def doubt_codes(sheet: Sheet) -> None:
    """Record a doubt for each far value. One that other columns hold too is listed by column."""
    for code, names in sheet.codes.items():
        names = list(dict.fromkeys(names))
        others = (
            c for n, c in zip(column_names(sheet), sheet.columns, strict=True) if n not in names
        )
        is_elsewhere = any(float(code) in parse_column(c, sheet.decimal)[0] for c in others)
        sheet.doubt(
            f"{code} lies far from the other values of {listing(names)}, and may mean missing.",
            ("if so", "missing", {name: [code] for name in names} if is_elsewhere else [code]),
            ("if it is a real value", "keep", names),
        )


def blank_missing_codes(sheet: Sheet, missing: Any) -> None:
    """Blank the entries that `data.missing` lists, for all columns or by a column's name."""
    names = column_names(sheet)
    by_name = missing if isinstance(missing, dict) else dict.fromkeys(names, missing)
    by_name = {str(name): as_strings(codes) for name, codes in by_name.items()}
    check_names(names, by_name, "for data.missing")
    for position, (name, entries) in enumerate(zip(names, sheet.columns, strict=True)):
        if not (codes := by_name.get(name)):
            continue
        numbers = parse_column(codes, ".")[0]
        values = parse_column(entries, sheet.decimal)[0]
        found = np.isin(values, [*numbers, *numbers.astype(np.float32)])
        if isinstance(entries, list):
            labels = {normalised(tidy(code)) for code in codes}
            spelled = {entry for entry in set(entries) if normalised(tidy(entry)) in labels}
            found |= [entry in spelled for entry in entries]
            sheet.columns[position] = ["" if f else e for e, f in zip(entries, found, strict=True)]
        else:
            sheet.columns[position] = np.where(found, np.nan, entries)
        if found.any():
            heading = "Took entries as missing, by data.missing"
            sheet.note_item(heading, f"{found.sum():,} in {name}", routine=True)


def is_index(heading: str, values: np.ndarray, position: int) -> bool:
    """Whether a column numbers or dates the rows, judged by its heading and its values."""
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


def check_names(names: list[str], asked: Collection[str], purpose: str) -> None:
    if unknown := sorted(set(asked) - set(names)):
        raise InputError(f"it has no column {unknown[0]!r} {purpose}: {', '.join(names)}.")


def may_be_identifier(name: str, values: np.ndarray) -> bool:
    """Whether a column is named like an ID, is sorted, numbers the rows or ticks like a clock."""
    steps, distinct = np.diff(values), len(np.unique(values))
    if not (values == values.round()).all():
        return distinct > FEWEST_IDENTIFIERS and np.allclose(steps, steps[0], rtol=0.15, atol=0)
    in_order = (steps >= 0).all() or (steps <= 0).all()
    dense = distinct == len(values) and distinct > np.ptp(values) / 1.2
    is_named = _INDEX_NAME.fullmatch(name) or _IDENTIFIER.fullmatch(name)
    is_long = distinct == len(values) and 1e8 < values.max() < 4 * np.median(values)
    return bool(is_named or (distinct >= FEWEST_IDENTIFIERS and (in_order or dense or is_long)))


def _far_values(values: np.ndarray) -> list[float]:
    """The values beyond an unusual gap at either end, which may be codes for a missing entry."""
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) < 3 or len(values) < 10:
        return [value for value in distinct if len(distinct) == 2 and _is_negative_code(value)]
    usual, far = np.sort(np.diff(distinct))[-3:][0], []  # the widest gap but for one at each end
    for ends, repeats in ((distinct, counts), (distinct[::-1], counts[::-1])):
        most = 5 if abs(ends[0]) % 100 == 99 else 3  # codes at one end, such as 95 to 99
        outer = abs(np.diff(ends[:-1][: most + 1]))
        cut, gap = outer.argmax() + 1, outer.max()
        rows, spread = repeats[:cut].sum(), values[~np.isin(values, ends[:cut])].std()
        few = 2 * cut < len(ends) or 4 * rows < len(values)  # or rare, as in 1, 2, 8 and 9
        occurrences = min(rows // cut, len(CODE_GAPS))
        looks_like_one = ends[0] < 0 <= ends[cut] or _CODE.fullmatch(f"{abs(ends[0]):.15g}")
        least = (CODE_GAPS if looks_like_one else OTHER_GAPS)[occurrences - 1] * spread
        is_usual_code = _is_negative_code(ends[0]) or (ends[0] == -1 and repeats[0] > 1)
        if few and gap >= max(2 * usual, least):
            far += ends[:cut].tolist()
        elif is_usual_code and ends[1] >= 0 and len(ends) > 4:
            far.append(ends[0])
    return far


def _is_negative_code(value: float) -> bool:
    return value < -90 and _CODE.fullmatch(f"{-value:.15g}") is not None
