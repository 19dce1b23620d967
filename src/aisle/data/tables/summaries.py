"""Find the rows at a table's ends that hold a total, a mean or the like of the others."""

import re
import warnings
from collections.abc import Callable

import numpy as np

from aisle.data.tables.numbers import is_number, parse_column
from aisle.data.tables.sheet import Sheet

LONGEST_BLOCK, COLUMNS_JUDGED = 9, 6
STATISTICS: dict[str, Callable] = {
    "(grand )?totals?|sum": np.nansum,
    "mean|average|avg": np.nanmean,
    "sd|std|std?.? ?dev": lambda x, axis: np.nanstd(x, axis, ddof=1),
    "count|n": lambda x, axis: np.isfinite(x).sum(axis),
    "min": np.nanmin,
    "median": np.nanmedian,
    "max": np.nanmax,
}


def find_summaries(sheet: Sheet) -> list[int]:
    """Drop the sums and the rows that are what their labels say; return other suspects' lines.

    Ever longer blocks of last rows are set against the rows above, and the first against the rest.
    """
    values, lines = _sample_columns(sheet), sheet.row_numbers.tolist()
    count, sure, suspects = len(values), set[int](), set[int]()
    labels = _labelled_rows(sheet)
    for size in range(1, min(LONGEST_BLOCK, count - 2) + 1 if values.size else 0):
        block = range(count - size, count)
        fits, stands_out, matches = _compare(
            values[: block[0]], values[block], [labels.get(i) for i in block]
        )
        sure.update(i for i, does in zip(block, fits, strict=True) if does)
        if any(stands_out) and all(matches):
            suspects.update(block)
    if values.size and (end := min(sure | suspects, default=count)) > 2:
        fits, stands_out, matches = _compare(values[1:end], values[:1], [labels.get(0)])
        sure.update([0] if fits[0] else [])
        suspects.update([0] if stands_out[0] else [], _first_subtotal(values[:end]))
    skipped = sorted({lines[i] for i in sure} - sheet.kept_rows)
    for line in skipped:
        sheet.note_item("Skipped summaries (data.keep_rows keeps one)", f"row {line}")
    sheet.drop_rows(skipped)
    # A name such as Max or SD may be an answer, but hardly in the last rows beside a true summary.
    named = {i for i, words in labels.items() if sure or "total" in words or "mean" in words}
    return sorted({lines[i] for i in suspects | named} - {*skipped, *sheet.kept_rows})


def _sample_columns(sheet: Sheet) -> np.ndarray:
    """The numbers of a few numeric columns, of shape (rows, columns), without row counters."""
    columns = [c for c in sheet.columns if any(is_number(str(e)) for e in c[-LONGEST_BLOCK:])]
    columns.sort(key=lambda column: not is_number(str(column[-1])))
    parsed = [parse_column(column, sheet.decimal)[0] for column in columns[:COLUMNS_JUDGED]]
    parsed = [c for c in parsed if not (np.diff(c[:4]) == 1).all()]  # a counter runs on
    values = np.array(parsed).reshape(len(parsed), len(sheet.row_numbers)).T
    return np.where(np.isfinite(values), values, np.nan)


def _labelled_rows(sheet: Sheet) -> dict[int, str]:
    """The first and last rows that alone have a statistic's name, each with that statistic."""
    if not (count := len(sheet.row_numbers)):
        return {}
    found = {}
    for column in (column for column in sheet.columns if isinstance(column, list)):
        for row in {0, *range(max(0, count - LONGEST_BLOCK), count)}:
            for words in STATISTICS:
                if (
                    re.fullmatch(f"({words})[:.]?", column[row], re.I)
                    and column.count(column[row]) == 1
                ):
                    found[row] = words
    return found


def _compare(
    others: np.ndarray, rows: np.ndarray, labels: list[str | None]
) -> tuple[list[bool], ...]:
    """Which rows are sure to be summaries, which stand out as such, and which may be.

    A statistic must match in half of a row's columns, to the digits that it is written with.
    """
    with warnings.catch_warnings(action="ignore"):  # of empty columns
        statistics = np.array([statistic(others, 0) for statistic in STATISTICS.values()])
    fits, stands_out, matches = [], [], []
    for row, label in zip(rows, labels, strict=True):
        digits = [len(np.format_float_positional(value).partition(".")[2]) for value in row]
        slack = np.maximum(0.501 * 0.1 ** np.array(digits), 1e-6 * abs(statistics))
        slack[0] = np.fmax(slack[0], 2e-3 * abs(statistics[0]))  # its terms may be rounded too
        hits, filled = abs(statistics - row) <= slack, max(np.isfinite(row).sum(), 1)
        # A whole number beside the others' values, as a rating is, often equals a statistic.
        is_new = ~(abs(others - row) <= np.where(row == row.round(), 2, 0)).any(0)
        new = (hits & is_new).sum(1)
        is_named = label and 2 * hits[list(STATISTICS).index(label)].sum() >= filled
        fits.append(bool(is_named or (len(others) > 3 and hits[0].sum() == filled > 1 and new[0])))
        most = max(new[0], new[1:3].max() if filled > 1 else 0)  # one mean may well be chance
        stands_out.append(len(others) > 3 and 2 * most > filled)
        matches.append(bool(label) or 2 * hits.sum(1).max() >= filled)
    return fits, stands_out, matches


def _first_subtotal(values: np.ndarray) -> list[int]:
    """The index of the first row that sums those above it, as a list of at most one."""
    sums, highest = np.nancumsum(values, 0)[1:-1], np.fmax.accumulate(values)[1:-1]
    is_large = (values[2:] > 1.1 * highest) & (values[2:] > 12)  # small counts often add up
    hits = (np.isclose(values[2:], sums, rtol=2e-3) & is_large).sum(1)
    return (np.flatnonzero(hits > max(values.shape[1] / 2, 1))[:1] + 2).tolist()
