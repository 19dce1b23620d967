"""Read the numbers in a table's entries, however they are spelled."""

import math
import re
import unicodedata
from collections.abc import Iterable

from aisle.errors import InputError

MISSING = {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "none", "\\n", ".", "?"}
MISSING |= {"-", "--", "–", "—"}
BOOLEANS = {"true": 1.0, "false": 0.0}


def _number_pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{grouping} '’]\d{{3}})+)"
    return re.compile(
        rf"[+-]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[+-]?\d+)?", re.ASCII
    )


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_WITH_UNIT = re.compile(r"-?[$€£¥] ?-?[\d.,]+|-?[\d.,]+( ?[%$€£¥°]\w?| [a-zμ/]{1,6})")


def parse_number(entry: str, decimal: str) -> float | None:
    """NaN for a missing entry, and None for text."""
    text = _plain(entry)
    if text in MISSING:
        return math.nan
    if text in BOOLEANS:
        return BOOLEANS[text]
    if text.lstrip("+-") in ("inf", "infinity"):
        return math.inf
    if text[-1] == "-" or text[0] + text[-1] == "()":  # as accountants write negatives
        text = "-" + (text[:-1] if text[-1] == "-" else text[1:-1])
    if not _NUMBER[decimal].fullmatch(text):
        return None
    return float(re.sub(rf"[^\d+\-e{decimal}]", "", text).replace(",", "."))


def is_text(entry: str) -> bool:
    return all(parse_number(entry, decimal) is None for decimal in _NUMBER)


def is_number(entry: str) -> bool:
    return _plain(entry) not in MISSING and not is_text(entry)


def has_unit(entry: str) -> bool:
    return _WITH_UNIT.fullmatch(_plain(entry)) is not None


def find_decimal(entries: Iterable[tuple[int, str, str]], separator: str) -> str:
    """The file's decimal mark, from (row, column, entry) triples. `1,234` alone does not tell."""
    votes, doubt = {".": 0, ",": 0}, None
    dotted: dict[str, tuple[int, str, str]] = {}
    whole: set[str] = set()
    for row, column, entry in entries:
        if "," not in entry and "." not in entry:
            whole.update([column] if entry.isdecimal() else [])
            continue
        readings = {mark: parse_number(entry, mark) for mark in votes}
        possible = [mark for mark, value in readings.items() if value is not None]
        if len(possible) == 1:
            votes[possible[0]] += 1
        elif possible and is_number(entry) and ("," in entry or separator == ";"):
            doubt = doubt or (row, column, entry)
        elif possible and is_number(entry) and separator != ",":
            dotted.setdefault(column, (row, column, entry))
        if sum(votes.values()) >= 1000:
            break
    # 2.443 in a column that also holds 900 looks like thousands.
    doubt = doubt or next((place for column, place in dotted.items() if column in whole), None)
    if doubt and not any(votes.values()):
        raise InputError(
            f"row {doubt[0]}, column {doubt[1]!r}: {doubt[2]!r} may be a decimal or a number of "
            "thousands. Set data.decimal=point or data.decimal=comma."
        )
    return max(votes, key=votes.__getitem__)


def _plain(entry: str) -> str:
    return unicodedata.normalize("NFKC", entry).replace("−", "-").strip().lower()
