"""Find the rows that hold a total, a mean or the like of the others, by their numbers."""

import math
import re
from typing import NamedTuple

import numpy as np

from aisle.data.tables.numbers import is_number, parse_column
from aisle.data.tables.sheet import Sheet

LONGEST_BLOCK = 9
COLUMNS_JUDGED = 6
# A label never drops a row. It settles a match that could be chance, as any maximum is.
LABELS = ("(grand )?totals?|sum", "mean|average", "sd|std|stdev", "count", "min", "median", "max")
SUM, SD, POPULATION_SD = 0, 2, 9  # indices into `_statistics`
FEWEST_SUMMARISED = 4  # fewer rows have too few different statistics to stand out
SUM_SLACK = 2e-3  # relative, since a sum's terms may have been rounded too
SURE = 1e-4  # the chance of an accident below which rows are dropped


class Match(NamedTuple):
    partly: bool  # it equals one statistic in half of its columns
    notably: bool  # and not only in values that other rows have too
    chance: float  # that a real row would match as well in every column; 0 if that is settled


def drop_summaries(sheet: Sheet, kept: set[int]) -> list[int]:
    """Drop the rows that summarise the others, and return the lines of doubtful ones that stay.

    Ever longer blocks of last rows are tested against the rows above, starting again after each
    that is dropped. Then the first row is tested against the rest.
    """
    values, lines = _sample_columns(sheet), sheet.row_numbers.tolist()
    end, count, doubts = len(values), 1, set[int]()
    while values.size and count <= min(LONGEST_BLOCK, end - 2):
        block = range(end - count, end)
        labels = [_named_statistic(sheet, i) for i in block]
        matches = _matches(values[: block[0]], values[block], labels)
        all_match = all(m.partly for m in matches)
        is_summary = all_match and math.prod(m.chance for m in matches) < SURE
        if is_summary and not kept & {lines[i] for i in block}:
            end, count = block[0], 1
            continue
        if labels[0] is not None or (all_match and any(m.notably for m in matches)):
            doubts.update(block)
        count += 1
    dropped = list(range(end, len(values)))
    if values.size and end > 2:
        first = _matches(values[1:end], values[:1], [None])[0]
        if first.chance < SURE and lines[0] not in kept:
            dropped.insert(0, 0)
        if first.notably:
            doubts.add(0)
        doubts.update(_first_subtotal(values[:end]))
    skipped = [lines[index] for index in dropped]
    for line in skipped:
        sheet.note_item(
            "Skipped summaries of the other rows (data.keep_rows keeps one)", f"row {line}"
        )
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
def _matches(others: np.ndarray, rows: np.ndarray, labels: list[int | None]) -> list[Match]:
    """How well each row equals a statistic of the others, to the digits that it is written with."""
    statistics = np.array([_statistics(column) for column in others.T]).T
    _, _, sd, _, lowest, _, highest, *_ = statistics
    matches = []
    for row, label in zip(rows, labels, strict=True):
        digits = [len(np.format_float_positional(value).partition(".")[2]) for value in row]
        slack = np.maximum(0.501 * 0.1 ** np.array(digits), 1e-6 * abs(statistics))
        gap, filled = np.maximum(abs(statistics - row), slack), max(np.isfinite(row).sum(), 1)
        slack[SUM] = np.fmax(slack[SUM], SUM_SLACK * abs(statistics[SUM]))
        hit = gap <= slack
        nearby = np.where(row == row.round(), 2, 0)
        new = hit & ~(abs(others - row) <= nearby).any(0)
        new &= len(others) >= FEWEST_SUMMARISED
        # An SD may divide by n, and a labelled total need only exceed every other row.
        if label is None:
            named = np.zeros(len(row), bool)
        elif label == SD:
            named = hit[SD] | hit[POPULATION_SD]
        elif label == SUM:
            named = hit[SUM] | (row > highest)
        else:
            named = hit[label]
        # The middle of a range tells nothing, since an experiment's design has a run there.
        telling = new & ~np.isclose(2 * row, lowest + highest)
        far = abs(row) > 2 * np.maximum(highest, -lowest)
        all_are_sums = filled > 1 and hit[SUM].sum() == filled
        total = telling[SUM] & (far | all_are_sums)
        chances = np.where(telling, gap / sd, 1)
        chance = min(chances.clip(max=1).prod(1)[hit.sum(1) == filled], default=1.0)
        settled = 2 * (named | total).sum() >= filled
        partly = settled or 2 * hit.sum(1).max() >= filled
        matches.append(Match(partly, 2 * new.sum(1).max() > filled, 0.0 if settled else chance))
    return matches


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
