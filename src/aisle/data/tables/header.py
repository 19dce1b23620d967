"""Tell a text table's header from the titles above it and the data below it."""

import math
from collections import Counter
from itertools import pairwise
from typing import NamedTuple

from aisle.data.tables.numbers import is_number, is_text, parse_number
from aisle.errors import InputError


class Row(NamedTuple):
    number: int  # its line in the file
    entries: list[str]


def usual_width(rows: list[Row]) -> int:
    widths = Counter(len(row.entries) for row in reversed(rows))
    return widths.most_common(1)[0][0] if rows else 0


def find_header(sample: list[Row], stated: bool | None) -> tuple[list[str] | None, int]:
    """The header's entries, if there is one, and the index of the first row of data."""
    width = usual_width(sample)
    lower = [row.entries for row in sample[len(sample) // 2 :] if len(row.entries) == width]
    numeric = [
        i
        for i in range(min(width, 200))
        if sum(is_number(entries[i]) for entries in lower)
        > sum(is_text(entries[i]) for entries in lower)
    ]
    for index, row in enumerate(sample):
        entries = row.entries
        if is_comment(row) or (index == 0 and entries[0].startswith("sep=")):
            continue
        if entries[0] == "#" and len(entries) == width + 1:  # as numpy.savetxt writes it
            entries = entries[1:]
        data_follow = any(is_number(c) for r in sample[index + 1 : index + 2] for c in r.entries)
        if len(entries) == width - 1 > 1 and not any(map(is_number, entries)) and data_follow:
            if not any(entries[-1] for entries in lower):  # the rows end in a separator
                return entries, index + 1
            return ["", *entries], index + 1  # R leaves out the heading of its row names
        under = [entries[i] for i in numeric if i < len(entries)]
        words, numbers = sum(map(is_text, under)), sum(map(is_number, under))
        if (
            words + numbers <= len(numeric) / 2
            and numeric
            and (words or not numbers or is_text(entries[0]))
        ):
            continue  # a title, or a line such as "Exported, 2024"
        names_below = any(
            len(below.entries) == width and all(is_text(below.entries[i]) for i in numeric)
            for below in sample[index + 1 : index + 10]
        )
        if (len(entries) < width and (words or not numbers)) or (
            numbers and not all(entries) and names_below
        ):
            continue
        if stated is None:
            stated = words > 0 or not numeric or _numbers_as_header(row, numeric, lower)
            if numbers > words > 0 or (
                not stated and _stands_apart(row, numeric, sample[index + 1 :])
            ):
                raise _unclear_header(row)
            if not stated and width == 2 and index and len(sample[index - 1].entries) == 1:
                raise InputError(
                    f"row {row.number} may be two numbers, or one with a decimal comma. "
                    "Set data.header=false for two, or data.separator=semicolon for one."
                )
        if stated:
            return [entries[0].lstrip("# ") or entries[0], *entries[1:]], index + 1
        return None, index
    raise InputError("found no table of numbers in it. Check data.separator and data.header.")


def _numbers_as_header(row: Row, numeric: list[int], lower: list[list[str]]) -> bool:
    """pandas writes 0, 1, 2, … as names. Other even steps, such as years, may be data too."""
    entries = [row.entries[i] for i in numeric if i < len(row.entries) and row.entries[i]]
    if len(entries) < 2 or not all(entry.isdecimal() for entry in entries):
        return False
    values = [int(entry) for entry in entries]
    whole_below = all(not is_number(r[i]) or r[i].isdecimal() for r in lower for i in numeric)
    if values == list(range(len(values))) and (
        not whole_below or len(values) > 2 or not row.entries[0]
    ):
        return True
    steps = {b - a for a, b in pairwise(values)}
    if len(values) > 2 and len(steps) == 1 and steps != {0}:
        raise _unclear_header(row)
    return False


def _stands_apart(row: Row, numeric: list[int], below: list[Row]) -> bool:
    """Years or wavelengths as names lie far outside the values under them."""

    def far(i: int) -> bool:
        read = (
            parse_number("".join(r.entries[i : i + 1]).replace(",", "."), ".")
            for r in (row, *below)
        )
        first, *rest = [value for value in read if value is not None and not math.isnan(value)] or [
            0.0
        ]
        if len(rest) < 5:
            return False
        margin = 3 * (max(rest) - min(rest))
        return not min(rest) - margin <= first <= max(rest) + margin

    return sum(map(far, numeric)) > len(numeric) / 2


def _unclear_header(row: Row) -> InputError:
    return InputError(
        f"row {row.number} may hold the columns' names or their first values. "
        "Set data.header=true or data.header=false."
    )


def is_comment(row: Row) -> bool:
    return row.entries[0].startswith("#") and not any(row.entries[1:]) and is_text(row.entries[0])
