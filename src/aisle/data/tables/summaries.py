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
SUM, SD, POPULATION_SD = 0, 2, 9  # indices into `_statistics`
FEWEST_SUMMARISED = 4  # fewer rows have too few different statistics to stand out
SUM_SLACK = 2e-3  # relative, since a sum's terms may have been rounded too
MISS_PENALTY = 30  # the factor on the chance for each column that does not match


def drop_summaries(sheet: Sheet, kept: set[int]) -> list[int]:
    """Drop the rows that summarise the others, and return the lines of doubtful ones that stay.

    Ever longer blocks of last rows are tested against the rows above, starting again after each
    that is dropped. Then the first row is tested against the rest.
    """
    values, lines = _sample_columns(sheet), sheet.row_numbers.tolist()
    end, count, doubts = len(values), 1, set()
    while values.size and count <= min(LONGEST_BLOCK, end - 2):
        block = range(end - count, end)
        labels = [_named_statistic(sheet, i) for i in block]
        chances = _match_chances(values[: block[0]], values[block], labels)
        if math.prod(chances) < SURE and not kept & {lines[i] for i in block}:
            end, count = block[0], 1
            continue
        if chances[0] < (DOUBTFUL if count == 1 else SURE) or labels[0] is not None:
            doubts.add(block[0])
        count += 1
    dropped = list(range(end, len(values)))
    if values.size and end > 2:
        if lines[0] not in kept and _match_chances(values[1:end], values[:1], [None])[0] < SURE:
            dropped.insert(0, 0)
        doubts.update(_first_subtotal(values[:end]))
    for line in (skipped := [lines[index] for index in dropped]):
        sheet.note("Skipped summaries of the other rows (data.keep_rows keeps one)", f"row {line}")
    sheet.drop_rows(skipped)
    return sorted({lines[index] for index in doubts} - {*skipped, *kept})


def _sample_columns(sheet: Sheet) -> np.ndarray:
    """The numbers of a few numeric columns, of shape (rows, columns), without row counters."""
    columns = [c for c in sheet.columns if any(is_number(str(e)) for e in c[-LONGEST_BLOCK:])]
    columns.sort(key=lambda column: not is_number(str(column[-1])))
    parsed = [parse_column(column, sheet.decimal)[0] for column in columns[:COLUMNS_JUDGED]]
    parsed = [c for c in parsed if not (np.diff(c[:4]) == 1).all()]  # a counter runs on
    values = np.array(parsed).reshape(len(parsed), len(sheet.row_numbers)).T
    return np.where(np.isfinite(values), values, np.nan)


def _named_statistic(sheet: Sheet, row: int) -> int | None:
    """The index in LABELS of the statistic that this row, and no other, is labelled with."""
    for column in (column for column in sheet.columns if isinstance(column, list)):
        for statistic, words in enumerate(LABELS):
            label = column[row]
            if re.fullmatch(f"({words})[:.]?", label, re.I) and column.count(label) == 1:
                return statistic
    return None


@np.errstate(all="ignore")
def _match_chances(others: np.ndarray, rows: np.ndarray, labels: list[int | None]) -> list[float]:
    """For each row, the chance that a real one would match a statistic as well; NaN if none."""
    statistics = np.array([_statistics(column) for column in others.T]).T
    _, mean, sd, _, _, _, highest, *_ = statistics
    chances = []
    for row, label in zip(rows, labels, strict=True):
        digits = [len(np.format_float_positional(value).partition(".")[2]) for value in row]
        slack = np.maximum(0.501 * 0.1 ** np.array(digits), 1e-6 * abs(statistics))
        slack[SUM] = np.fmax(slack[SUM], SUM_SLACK * abs(statistics[SUM]))
        hit, filled = abs(statistics - row) <= slack, ~np.isnan(row)
        # An SD may divide by n, and a labelled total need only exceed every other row.
        named = hit[label or SUM] | (hit[POPULATION_SD] & (label == SD))
        named |= (row > highest) & (label == SUM)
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


def _statistics(column: np.ndarray) -> list[float]:
    """A column's statistics: those of LABELS, then the quartiles and other measures of spread."""
    x = column[~np.isnan(column)]
    if len(x) < 2:
        return [math.nan] * 12
    sd, order = x.std(ddof=1), np.percentile(x, [0, 50, 100, 25, 75])
    return [x.sum(), x.mean(), sd, len(x), *order, x.std(), sd**2, sd / len(x) ** 0.5]


def _first_subtotal(values: np.ndarray) -> list[int]:
    """The index of the first row that sums those above it, as a list of at most one."""
    sums, highest = np.nancumsum(values, 0)[1:-1], np.fmax.accumulate(values)[1:-1]
    hits = (np.isclose(values[2:], sums, rtol=SUM_SLACK) & (values[2:] > highest)).sum(1)
    return (np.flatnonzero(hits > max(values.shape[1] / 2, 1))[:1] + 2).tolist()
