"""Tell a table's header and rows from the titles, comments and footnotes around them."""

import re
from collections import Counter
from collections.abc import Iterable
from itertools import islice, zip_longest
from typing import NamedTuple

import numpy as np

from aisle.data.tables.numbers import is_number, is_text, parse_number
from aisle.data.tables.sheet import Reading, Sheet, check_entries, listed_rows, numbered_names, tidy
from aisle.errors import InputError

SAMPLE_ROWS, SAMPLE_COLUMNS = 300, 200
MOST_TITLES = 9
YEARS = range(1800, 2101)
_RULE = re.compile(r"[-=+|: ]*(---|===)[-=+|: ]*|```\w*|sep=.?")
_PROSE = re.compile(r": |(\S+ ){3}")


class Row(NamedTuple):
    number: int  # its line in the file
    entries: list[str]


def filled_rows(rows: Iterable[Row], reading: Reading) -> list[Row]:
    """Collect the rows that are neither empty nor skipped, and stop parsing at the size limit."""
    filled, entries = [], 0
    kept, skipped = listed_rows(reading, "keep_rows"), listed_rows(reading, "skip_rows")
    for row in rows:
        entries += max(len(row.entries), 1)
        check_entries(entries)
        if (any(row.entries) or row.number in kept) and row.number not in skipped:
            filled.append(row if row.entries else Row(row.number, [""]))
    return filled


def find_table(rows: list[Row], reading: Reading) -> Sheet:
    """Make a sheet of the header and the rows of data, and note which lines were left out."""
    kept, last = listed_rows(reading, "keep_rows"), rows[-1].number if rows else 0
    rows = [row for row in rows if row.number in kept or not _is_comment_or_rule(row.entries)]
    if len(rows) < 2:
        raise InputError("it has fewer than two rows. Check data.path.")
    # The commonest length of a row. In a tie, the lower row wins.
    width = Counter(len(row.entries) for row in rows[:SAMPLE_ROWS][::-1]).most_common(1)[0][0]
    start, header = _find_header(rows[:SAMPLE_ROWS], width, reading)
    body = rows[start + 1 :] if header else rows[start:]
    if header and not any(map(is_number, header)):  # drop its repeats, as in joined files
        body = [row for row in body if row.number in kept or row.entries != rows[start].entries]
    while body and body[-1].number not in kept and _is_footnote(body, width):
        body.pop()
    if not body:
        raise InputError("it has a header and no rows.")

    names = [tidy(name) for name in header] or numbered_names(_used_width(body, width))
    check_entries(len(body) * len(names))
    needed = max((i + 1 for i, name in enumerate(names) if name), default=len(names))
    for number, entries in body:
        if len(entries) < needed or any(entries[len(names) :]):
            raise InputError(
                f"row {number} has {len(entries)} entries, and the table has {needed} columns. "
                "Mend it, add it to data.skip_rows, or set data.separator."
            )
    numbers = np.array([row.number for row in body])
    columns = zip_longest(names, *(row.entries for row in body), fillvalue="")
    sheet = Sheet(names, [list(column[1:]) for column in islice(columns, len(names))], numbers)

    if header:
        sheet.note(
            f"Found the names in row {rows[start].number}; data.header overrules that.",
            routine=True,
        )
    elif reading.get("header") is None:
        sheet.note("Found no names; data.header overrules that.", routine=True)
        if _stands_apart([row.entries for row in body[:SAMPLE_ROWS]]):
            answers = ("if so", "header", True), ("if that is data", "header", False)
            sheet.doubt(f"The numbers in row {numbers[0]} may be the columns' names.", *answers)
    used = [*numbers, rows[start].number, *listed_rows(reading, "skip_rows")]
    if ignored := np.setdiff1d(np.arange(1, last + 1), used).tolist():
        sheet.note(
            f"Found no row of data on {len(ignored):,} lines, as in a title, comment, footnote or "
            f"empty row (data.keep_rows keeps one): {', '.join(map(str, ignored[:20]))}."
        )
    if len(header) > len(rows[start].entries):
        sheet.note(
            "Took each row's first entry as its name; data.row_names overrules it.", routine=True
        )
    if wide := [
        row.number for row in body if _may_be_shifted(row, width) and row.number not in kept
    ]:
        sheet.doubt_rows(wide, "shifted by an extra separator")
    return sheet


def _may_be_shifted(row: Row, width: int) -> bool:
    """Whether a row is too long, and has a gap that could have pushed its other entries along."""
    return len(row.entries) > width and not all(row.entries[: width - 1])


def _stands_apart(rows: list[list[str]]) -> bool:
    """Whether a first row of numbers is unlike the others, as item numbers or wavelengths are."""
    first, *rest = ([v for e in row if (v := parse_number(e, ".")) is not None] for row in rows)
    rest = [row for row in rest if len(row) == len(first)]
    if len(first) < 2 or len(rest) < 4:
        return False
    top, below = np.array(first), np.array(rest)
    rises, others_rise = (np.diff(top) > 0).all(), (np.diff(below) > 0).all(1)
    is_new = not (below == top).any() and all(3 * len(set(c)) <= len(c) for c in below.T)
    is_whole = not (top % 1).any() and (below % 1 > 0).mean() > 0.95
    return bool(is_new or is_whole or (rises and len(top) > 6 and others_rise.mean() < 0.25))


def _is_comment_or_rule(entries: list[str]) -> bool:
    first = entries[0] or "".join(entries)
    if first.startswith("#"):
        return not any(entries[1:]) and is_text(first)
    return first.startswith(("-", "=", "+", "|", ":", "`", "s")) and bool(
        _RULE.fullmatch("".join(entries))
    )


def _find_header(sample: list[Row], width: int, reading: Reading) -> tuple[int, list[str]]:
    """The index of the first row below the titles, and its names: none if it is data.

    The lower half of the sample shows which columns are numeric. Rows are tested on those, without
    the first column if there are others, since a title starts there.
    """
    lower = [row.entries for row in sample[len(sample) // 2 :] if len(row.entries) == width]
    columns = list(zip(*lower, strict=True))[:SAMPLE_COLUMNS]
    used_width = _used_width([row for row in sample if len(row.entries) == width], width)
    numeric = [i for i, c in enumerate(columns) if sum(map(is_number, c)) > sum(map(is_text, c))]
    tested = [i for i in numeric if i] or numeric or range(min(used_width, SAMPLE_COLUMNS))
    has_names, kept = reading.get("header"), listed_rows(reading, "keep_rows")
    for index, (number, entries) in enumerate(sample):
        below = [row.entries for row in sample[index + 1 :] if len(row.entries) == width]
        if entries[0] == "#" and len(entries) == width + 1:  # as numpy.savetxt writes it
            entries = entries[1:]
        length = len(entries) - (0 if entries[-1] else width - used_width)
        lacks_a_name = length > 1 and length == used_width - 1 and all(entries[:length])
        has_number = any(map(is_number, entries))
        next_row = sample[index + 1].entries if index + 1 < len(sample) else []
        may_be_names = has_names is not False and not has_number and any(map(is_number, next_row))
        if lacks_a_name and may_be_names:
            _check_row_names(number, below, reading)
            return index, ["", *entries]

        is_sparse = 2 * sum(any(entries[i : i + 1]) for i in tested) <= len(tested)
        is_short = is_sparse or len(entries) < used_width
        is_title = is_short and is_text(entries[0] or "".join(entries))
        if entries[0].startswith("# ") or (has_number and sum(map(bool, entries)) < width):
            # A comment, or a partial row with a number, is a title if the names are still to come.
            candidates = below[:MOST_TITLES] if numeric else []
            is_title |= any(all(is_text(row[i]) for i in tested) for row in candidates)
        if is_title and number not in kept:
            continue

        if has_names is None:
            has_names = not numeric or _holds_names(Row(number, entries), numeric, below)
            if not has_names and index:
                _check_title(sample[index - 1], entries, reading.get("separator"))
        if not has_names:
            return index, []
        return index, [entries[0].lstrip("# ") or entries[0], *entries[1:]]
    raise InputError("found no table in it. Check data.separator and data.header.")


def _holds_names(row: Row, numeric: list[int], below: list[list[str]]) -> bool:
    """Whether a row is a header, judged by the numeric columns. A doubtful row is refused."""
    cells = {i: row.entries[i] for i in numeric if any(row.entries[i : i + 1])}
    words, numbers = (sum(map(test, cells.values())) for test in (is_text, is_number))
    if words >= max(numbers, 1):
        return True
    whole = []
    if all(cell.isdecimal() for cell in cells.values()):
        whole = [int(cell) for cell in cells.values()]
    decimals = [any(is_number(r[i]) and not r[i].isdecimal() for r in below) for i in cells]
    counts_from_0 = whole == list(range(max(len(whole), 2)))  # as pandas names columns
    if counts_from_0 and (len(whole) > 2 or any(decimals) or not row.entries[0]):
        return True

    are_years = whole and len(set(whole)) == len(whole) and all(year in YEARS for year in whole)
    if words or are_years or (cells and not numbers):  # Na may be a gap, or sodium
        raise InputError(
            f"row {row.number} may hold the columns' names or their first values. "
            "Set data.header=true or data.header=false."
        )
    return False


def _check_row_names(number: int, below: list[list[str]], reading: Reading) -> None:
    """Refuse a header that lacks one name, unless the rows start with row names, as in R."""
    stated = reading.get("row_names")
    if stated is None:
        first, *rest = zip(*below, strict=True)
        # A column of three digits each may be the second half of an unquoted 20,408.
        split = any(all(re.fullmatch(r"\d{3}(\.\d+)?", entry) for entry in c) for c in rest)
        commas = reading.get("separator") == ","
        counted = all(map(str.isdecimal, first)) and not split
        stated = len(set(first)) == len(first) and (counted or not commas)
    if not stated:
        raise InputError(
            f"the rows have one entry more than the header in row {number}. Put quotes around "
            "entries such as 20,408, or set data.row_names=true if each row starts with its name."
        )


def _check_title(title: Row, first: list[str], separator: str | None) -> None:
    """Refuse a title that may really be the header of rows that were split wrongly."""
    text, *more = filter(None, title.entries)
    if more:  # an unquoted 20,408 or 20 408 would have added entries to the rows
        split = separator in (",", " ")
    else:  # the title holds another separator, or the rows were split at decimal commas
        decimals = re.fullmatch(r"-?\d+,(\d+ -?\d+,)*\d+", ",".join(first))
        is_alone = len(title.entries) == 1 and separator == ","
        split = bool((is_alone and decimals) or re.search("[,;]", text))
    if split and not text.startswith("#"):
        raise InputError(
            f"the rows have more entries than row {title.number}. If that is a title, set "
            "data.header=false. If not, set data.separator, or put quotes around entries such as "
            "20,408."
        )


def _is_footnote(body: list[Row], width: int) -> bool:
    """Whether the last row is a footnote. Prose that other rows hold too is an answer."""
    first, *rest = body[-1].entries
    if width == 1 or any(rest) or not is_text(first):
        return False
    above = (row.entries[0] for row in islice(body, min(len(body) - 1, SAMPLE_ROWS)))
    return len(rest) < width - 1 or (bool(_PROSE.search(first)) and first not in above)


def _used_width(rows: list[Row], width: int) -> int:
    """The number of columns, without the empty ones that trailing separators make."""
    while width > 1 and not any(any(row.entries[width - 1 :]) for row in rows):
        width -= 1
    return width
