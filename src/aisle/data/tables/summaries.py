"""Find the rows that hold a total, a mean or the like of the others, by their numbers."""

import math
import re

import numpy as np

from aisle.data.tables.numbers import is_number, parse_column
from aisle.data.tables.sheet import Sheet

LONGEST_BLOCK = 9
COLUMNS_JUDGED = 6
# The chance that a real row would match as well: below the first it is dropped, and below the
# second it gets a warning.
SURE, DOUBTFUL = 1e-4, 1e-2
# A label never drops a row. It settles a match that could be chance, as any maximum is.
LABELS = ("(grand )?totals?|sum", "mean|average", "sd|std|stdev", "count", "min", "median", "max")
FEWEST_SUMMARISED = 4  # fewer rows have too few different statistics to stand out
SUM_SLACK = 2e-3  # relative, since a sum's terms may have been rounded too
MISS_PENALTY = 30  # the factor on the chance for each column that does not match


def drop_summaries(sheet: Sheet, kept: set[int]) -> list[int]:
    """Returns the numbers of the rows that may be summaries too, and stay."""
    values, lines = _judged_columns(sheet), sheet.row_numbers.tolist()
    end, count, doubts = len(values), 1, set()
    while values.size and count <= min(LONGEST_BLOCK, end - 2):
        block = range(end - count, end)
        chances = _chances(values[: block[0]], values[block], [_label(sheet, i) for i in block])
        if math.prod(chances) < SURE and not kept & {lines[i] for i in block}:
            end, count = block[0], 1
            continue
        if chances[0] < (DOUBTFUL if count == 1 else SURE) or _label(sheet, block[0]) is not None:
            doubts.add(block[0])
        count += 1
    dropped = list(range(end, len(values)))
    if values.size and end > 2:
        if lines[0] not in kept and _chances(values[1:end], values[:1], [None])[0] < SURE:
            dropped.insert(0, 0)
        doubts.update(_first_subtotal(values[:end]))
    for line in (skipped := [lines[index] for index in dropped]):
        sheet.note("Skipped summaries of the other rows (data.keep_rows keeps one)", f"row {line}")
    sheet.drop(skipped)
    return sorted({lines[index] for index in doubts} - {*skipped, *kept})


def _first_subtotal(values: np.ndarray) -> list[int]:
    sums, highest = np.nancumsum(values, 0)[1:-1], np.fmax.accumulate(values)[1:-1]
    hits = (np.isclose(values[2:], sums, rtol=SUM_SLACK) & (values[2:] > highest)).sum(1)
    return (np.flatnonzero(hits > max(values.shape[1] / 2, 1))[:1] + 2).tolist()


def _judged_columns(sheet: Sheet) -> np.ndarray:
    columns = [c for c in sheet.columns if any(is_number(str(e)) for e in c[-LONGEST_BLOCK:])]
    columns.sort(key=lambda column: not is_number(str(column[-1])))
    parsed = [parse_column(column, sheet.decimal)[0] for column in columns[:COLUMNS_JUDGED]]
    parsed = [c for c in parsed if not (np.diff(c[:4]) == 1).all()]  # a counter runs on
    values = np.array(parsed).reshape(len(parsed), len(sheet.row_numbers)).T
    return np.where(np.isfinite(values), values, np.nan)


def _label(sheet: Sheet, row: int) -> int | None:
    """The statistic that the row names, unless other rows have that label too."""
    for column in (column for column in sheet.columns if isinstance(column, list)):
        for statistic, words in enumerate(LABELS):
            if (
                re.fullmatch(f"({words})[:.]?", column[row], re.I)
                and column.count(column[row]) == 1
            ):
                return statistic
    return None


def _statistics(column: np.ndarray) -> list[float]:
    """Those of LABELS, in that order, and then others."""
    x = column[~np.isnan(column)]
    if len(x) < 2:
        return [math.nan] * 12
    sd, order = x.std(ddof=1), np.percentile(x, [0, 50, 100, 25, 75])
    return [x.sum(), x.mean(), sd, len(x), *order, x.std(), sd**2, sd / len(x) ** 0.5]


@np.errstate(all="ignore")
def _chances(others: np.ndarray, rows: np.ndarray, labels: list[int | None]) -> list[float]:
    """Roughly how likely a real row is to match a statistic as well. NaN if it matches none."""
    statistics = np.array([_statistics(column) for column in others.T]).T
    _, mean, sd, _, _, _, highest, *_ = statistics
    chances = []
    for row, label in zip(rows, labels, strict=True):
        places = [len(np.format_float_positional(value).partition(".")[2]) for value in row]
        slack = np.maximum(0.501 * 0.1 ** np.array(places), 1e-6 * abs(statistics))
        slack[0] = np.fmax(slack[0], SUM_SLACK * abs(statistics[0]))
        hit, filled = abs(statistics - row) <= slack, ~np.isnan(row)
        # An SD may divide by n, and a labelled total need only exceed every other row.
        named = hit[label or 0] | (hit[-3] & (label == 2)) | ((row > highest) & (label == 0))
        # The slack times a heavy-tailed density, but a match of one digit is never remarkable.
        chance = slack / sd / (1 + ((row - mean) / sd) ** 2) ** 2
        chance = np.fmax(chance, (slack / statistics) ** 2).clip(max=1)
        ordinary = (abs(others - row) <= 2 * (row == row.round())).any(0)
        chance[:, ordinary | (len(others) < FEWEST_SUMMARISED)] = 1
        chance = np.where(hit, chance, MISS_PENALTY)[:, filled].prod(1).clip(max=1)
        matches = chance[2 * hit.sum(1) >= filled.sum()]
        settled = label is not None and 2 * named.sum() >= max(filled.sum(), 1)
        chances.append(0.0 if settled else min(matches, default=math.nan))
    return chances
