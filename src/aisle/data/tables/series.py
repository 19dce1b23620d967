"""Load a table's columns as time series, in the order of its dates."""

import re
from typing import Any, Unpack

import numpy as np
import pandas as pd
import torch

from aisle.data.dataset import Dataset, DataSummary, Table
from aisle.data.tables.columns import check_names, read_labels, select_columns
from aisle.data.tables.dates import Dates, find_dates, in_time, named_columns
from aisle.data.tables.formats import opened
from aisle.data.tables.numbers import is_number, is_text
from aisle.data.tables.sheet import Reading, Sheet, as_strings, check_entries, column_names
from aisle.errors import InputError

TRANSFORMS = ("log_returns", "differences", "none")
_VOLUME = re.compile(r"(?i)(.*[ _.])?(volume( .*)?|vol\.)")


def load_series(
    path: str | None = None,
    transform: str = "log_returns",
    length: int | None = None,
    exclude: list[str] | None = None,
    date: Any = None,
    date_format: str | None = None,
    group: str | None = None,
    **reading: Unpack[Reading],
) -> Dataset:
    """Load each column as a time series. A data row is (a series' first values, its index)."""
    if transform not in TRANSFORMS:
        raise InputError(
            f"Unknown data.transform {transform!r}. Choose from {', '.join(TRANSFORMS)}."
        )
    with opened(path, **reading) as sheet:
        check_names(list(named_columns(sheet)), as_strings(group), "for data.group")
        excluded = [*as_strings(exclude), *as_strings(group)]
        if dates := find_dates(sheet, date, date_format):
            dates, excluded = _join_headings(sheet, dates, excluded)
        if transform == "log_returns":
            excluded += _no_prices(sheet, excluded)
        table = select_columns(sheet, [name for name in excluded if name not in sheet.index])
        if transform == "log_returns":
            _check_prices(table)
        frame = _by_date(table, dates, group, sheet) if dates else _undated(table, group, sheet)
        names, values = tuple(frame.columns), _transformed(frame, transform, sheet)
        if length is not None and not 2 <= length <= len(values):
            raise InputError(f"data.length must be from 2 to {len(values):,}, or null for all.")
        series = torch.from_numpy(values[:length].T.copy())
        mean = series.nanmean(1)
        std = (series - mean[:, None]).square().nanmean(1).sqrt()
        if constant := [name for name, spread in zip(names, std, strict=True) if not spread > 0]:
            raise InputError(
                f"the series {constant[0]!r} does not vary under data.transform={transform}. "
                + ("Remove its rows." if group else "Add it to data.exclude.")
            )
    count, steps = series.shape
    days = tuple(frame.index[-len(values) :][:length]) if dates else ()  # a move's last day
    binary, complete = torch.zeros(count, dtype=torch.bool), ~series.isnan().any(1)
    summary = DataSummary(mean, std, binary, complete, names, steps, dates=days)
    shape = f"Fitting {count} series of {steps:,} steps, with data.transform={transform}: "
    notes = [(shape + ", ".join(names))[:500] + ".", *sheet.sentences()]
    return Dataset((series, torch.arange(count)), described=summary, notes=notes)


def _join_headings(sheet: Sheet, dates: Dates, excluded: list[str]) -> tuple[Dates, list[str]]:
    """Add to the names the rows above the first date that hold no number, as a row of tickers.

    Returns the other rows' dates, and the columns that are no series, by their whole names.
    """
    above = range(dates.known.argmax())
    cells = [[str(column[row]) for row in above] for column in sheet.columns]
    before, excluded = column_names(sheet), [*excluded, *dates.columns]
    if not above or any(is_number(cell) for column in cells for cell in column):
        return dates, excluded
    for position, (name, more) in enumerate(zip(before, cells, strict=True)):
        if name not in dates.columns:
            sheet.names[position] = " ".join(
                [sheet.names[position], *filter(is_text, more)]
            ).strip()

    def renamed(names: list[str]) -> list[str]:
        pairs = list(zip(before, column_names(sheet), strict=True))
        result = []
        for name in names:
            result += [new for old, new in pairs if old == name] or [name]
        return result

    lines = sheet.row_numbers[above].tolist()
    sheet.note(f"Took as headings the rows above the first date: {', '.join(map(str, lines))}.")
    sheet.drop_rows(lines)
    sheet.keep = renamed(sheet.keep)
    return dates.take(np.arange(len(above), len(dates.written))), renamed(excluded)


def _no_prices(sheet: Sheet, excluded: list[str]) -> list[str]:
    """The columns that the file itself calls volumes or percentages."""
    found = []
    for name, entries in zip(column_names(sheet), sheet.columns, strict=True):
        last = next(filter(None, entries[::-1]), "") if isinstance(entries, list) else ""
        are_shares = last.endswith("%") and all(e[-1] == "%" for e in read_labels(entries) if e)
        if (are_shares or _VOLUME.fullmatch(name)) and name not in (*excluded, *sheet.keep):
            sheet.note_item("Excluded what is no price (data.keep keeps one)", name)
            found.append(name)
    return found


def _check_prices(table: Table) -> None:
    if (wrong := table.values <= 0).any():
        row, column = np.argwhere(wrong)[0]
        raise InputError(
            f"row {table.row_numbers[row]}, column {table.names[column]!r} is not above 0, so it "
            "is no price. Add it to data.exclude or, if the table holds returns already, use "
            "data.transform=none."
        )


def _undated(table: Table, group: str | None, sheet: Sheet) -> pd.DataFrame:
    if group is not None:
        raise InputError("data.group needs dates. Name their column in data.date.")
    sheet.note(
        "Took the rows in the file's order, oldest first. If they have dates, set data.date and "
        "data.date_format."
    )
    return pd.DataFrame(table.values, columns=table.names)


def _by_date(table: Table, dates: Dates, group: str | None, sheet: Sheet) -> pd.DataFrame:
    """The series side by side, with a row for each date, oldest first."""
    places, labels = in_time(dates, sheet)
    members = np.full(len(places), "", dtype=object)
    if group is not None:
        members = read_labels(named_columns(sheet)[str(group)])
        if (blank := members == "").any():
            line = sheet.row_numbers[blank][0]
            raise InputError(f"row {line} has no {group!r}. Fill it in, or use data.skip_rows.")
    index = pd.MultiIndex.from_arrays([places, members])
    if index.has_duplicates:
        row = index.duplicated().argmax()
        first = np.argmax((places == places[row]) & (members == members[row]))
        raise InputError(
            f"the dates repeat: rows {sheet.row_numbers[first]} and {sheet.row_numbers[row]} both "
            f"have {dates.written[row]}. If a column says which series a row belongs to, set "
            "data.group=COLUMN. If one holds the time of day, set data.date=[DAY,TIME]. If a row "
            "is there twice, use data.skip_rows. data.date=false takes the rows as they come."
        )
    check_entries(len(table.names) * int(np.prod(index.levshape)))
    frame = pd.DataFrame(table.values, index, table.names).unstack().sort_index()
    alone = group is not None and len(table.names) == 1
    frame.columns = [member if alone else f"{name} {member}".strip() for name, member in frame]
    return frame.set_axis(labels[np.unique(places, return_index=True)[1]])


def _transformed(frame: pd.DataFrame, transform: str, sheet: Sheet) -> np.ndarray:
    """Each move since the last known value, so that a gap loses none."""
    values = np.ascontiguousarray(frame.to_numpy())
    if transform == "none":
        return values
    levels = np.log(values) if transform == "log_returns" else values
    moves: np.ndarray = levels[1:] - pd.DataFrame(levels).ffill().to_numpy()[:-1]
    gaps = (np.isnan(levels[:-1]) & ~np.isnan(moves)).sum(0)
    for name, count in zip(frame.columns[gaps > 0], gaps[gaps > 0], strict=True):
        sheet.note_item("Took the whole move across each gap as one step's", f"{count:,} in {name}")
    return moves
