"""Read entries as numbers, or match them to labels, however they are spelled."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import islice

import numpy as np

from aisle.data.tables.sheet import Entries, Sheet, StoredNumber

DECIMALS = {"point": ".", "comma": ","}
MISSING = {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "none", "\\n", ".", "?"}
MISSING |= {"-", "--", "–", "—", "#null!"}
VOTES_PER_COLUMN, ENTRIES_SEARCHED = 30, 3000  # for the decimal mark
_WORDS = dict.fromkeys(MISSING, math.nan) | {"true": 1.0, "false": 0.0}
# Only forms that change no value. Unicode's own NFKC would turn 10³ into 103.
_TO_ASCII = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_TO_ASCII |= str.maketrans("−\u00a0\u2007\u2009\u202f\u3000", "-     ")
_NUMBER = {
    mark: re.compile(
        rf"[+-]?((\d+|[1-9]\d{{0,2}}([{group} '’]\d{{3}})+)([{mark}]\d*)?|[{mark}]\d+)(e[+-]?\d+)?"
    )
    for mark, group in ((".", ","), (",", "."))
}


def parse_number(entry: str, decimal: str) -> float | None:
    """Read one entry as a number. A missing entry gives NaN, and text gives None."""
    if isinstance(entry, StoredNumber):
        return float(entry)
    if (text := normalised(entry)) in _WORDS:
        return _WORDS[text]
    if "_" not in text and (decimal == "." or "." not in text):  # float() takes 1_0
        with suppress(ValueError):
            return float(text.replace(decimal, "."))
    # Accountants write a negative as 5- or (5).
    if text.endswith("-"):
        text = "-" + text[:-1]
    elif text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    if not _NUMBER[decimal].fullmatch(text):
        return None
    return float(re.sub(rf"[^\d+\-e{decimal}]", "", text).replace(",", "."))


def parse_column(entries: Entries, decimal: str) -> tuple[np.ndarray, list[int]]:
    """Read a column: its numbers, with NaN for gaps and text, and the indices of the text."""
    if isinstance(entries, np.ndarray):
        return entries, []
    if decimal == "." and "_" not in "".join(entries):
        with suppress(ValueError):
            return np.array([e if e and e != "NA" else "nan" for e in entries], dtype=float), []
    readings = {entry: parse_number(entry, decimal) for entry in set(entries)}
    values = [readings[entry] for entry in entries]
    return np.array(values, dtype=float), [i for i, value in enumerate(values) if value is None]


def is_text(entry: str) -> bool:
    """Whether an entry is neither missing nor a number with either decimal mark."""
    return all(parse_number(entry, decimal) is None for decimal in _NUMBER)


def is_number(entry: str) -> bool:
    return normalised(entry) not in MISSING and not is_text(entry)


def find_decimal(sheet: Sheet) -> tuple[str, str | None]:
    """The decimal mark that most entries show and, if none shows one, where a `1,234` is."""
    votes, doubt, separator = {".": 0, ",": 0}, None, sheet.separator
    for name, entries in zip(sheet.names, sheet.columns, strict=True):
        if isinstance(entries, np.ndarray) or not re.search("[.,]", "".join(entries)):
            continue
        # 2.443 looks like thousands among semicolons, or in a column that also holds 900.
        dots_group = separator == ";" or (separator != "," and any(map(str.isdecimal, entries)))
        marked = (e for e in entries if ("." in e or "," in e) and not isinstance(e, StoredNumber))
        for entry in islice(marked, VOTES_PER_COLUMN if any(votes.values()) else ENTRIES_SEARCHED):
            marks = [mark for mark in votes if parse_number(entry, mark) is not None]
            if len(marks) == 1:
                votes[marks[0]] += 1
                if votes[marks[0]] % VOTES_PER_COLUMN == 0:
                    break
            elif marks and not doubt and is_number(entry) and ("," in entry or dots_group):
                doubt = f"row {sheet.row_numbers[entries.index(entry)]}, column {name!r}: {entry!r}"
    return max(votes, key=votes.__getitem__), None if any(votes.values()) else doubt


def normalised(entry: str) -> str:
    """An entry in lower case, with ASCII for wide characters, minus signs and special spaces."""
    return (entry if entry.isascii() else entry.translate(_TO_ASCII)).strip().lower()


def match_labels(found: Iterable[str], labels: Sequence[str], decimal: str) -> dict[str, int]:
    """Map each found label to its index in `labels`, if it has an exact or a single loose match."""
    exact, alike = {label: place for place, label in enumerate(labels)}, defaultdict(list)
    for place, label in enumerate(labels):
        alike[label_key(label)].append(place)
    matches = {f: [exact[f]] if f in exact else alike[label_key(f, decimal)] for f in found}
    return {label: match[0] for label, match in matches.items() if len(match) == 1}


def label_key(label: str, decimal: str = ".") -> float | str:
    """A key that is equal for 3 and 3.0, for true and 1, and for Agree and agree."""
    number = parse_number(label, decimal)
    # A float cannot tell longer numbers apart.
    return number if number is not None and abs(number) < 2**53 else label.casefold()


def encode_labels(entries: np.ndarray, codes: dict[str, int]) -> np.ndarray:
    return np.array([codes.get(entry, math.nan) for entry in entries], dtype=float)
