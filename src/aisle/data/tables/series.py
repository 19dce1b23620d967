"""Load a table's columns as time series, in the order of its dates."""

import re
from typing import Any, NamedTuple, Unpack

import numpy as np
import pandas as pd
import torch

from aisle.data.dataset import Dataset, DataSummary, Table
from aisle.data.tables.calendar import in_time, steps_between
from aisle.data.tables.columns import check_names, read_answers, read_labels, select_columns
from aisle.data.tables.dates import Dates, find_dates, named_columns
from aisle.data.tables.formats import opened
from aisle.data.tables.numbers import is_number, is_text
from aisle.data.tables.sheet import Reading, Sheet, as_strings, check_entries, column_names
from aisle.errors import InputError

TRANSFORMS = ("log_returns", "differences", "none")
_VOLUME = re.compile(r"(?i)(.*[ _.])?(volume( .*)?|vol\.)|<(vol|tickvol|openint|spread)>")
_SERIES = re.compile(r"(?i)<?(symbol|ticker|series|asset|code|name|id)>?")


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
    with opened(path, {"exclude": exclude}, **reading) as sheet:
        check_names(list(named_columns(sheet)), as_strings(group), "for data.group")
        excluded = [*as_strings(exclude), *as_strings(group)]
        if dates := find_dates(sheet, date, date_format, excluded):
            dates, excluded = _join_headings(sheet, dates, excluded)
        if group is None:
            group = _group_column(sheet, dates, excluded)
            excluded += as_strings(group)
        if transform == "log_returns":
            excluded += _no_prices(sheet, excluded)
        table = select_columns(sheet, [name for name in excluded if name not in sheet.index])
        if transform == "log_returns":
            _check_prices(table)
        rows = _by_date(table, dates, group, sheet) if dates else _undated(table, group, sheet)
        names = tuple(rows.names)
        values, places = _in_steps(rows, transform, sheet)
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
    days, date_steps = _dates_of_steps(rows.labels, places, steps) if dates else ((), ())
    binary, complete = torch.zeros(count, dtype=torch.bool), ~series.isnan().any(1)
    summary = DataSummary(
        mean, std, binary, complete, names, steps, dates=days, date_steps=date_steps
    )
    shape = f"Fitting {count} series of {steps:,} steps, with data.transform={transform}: "
    notes = [(shape + ", ".join(names))[:500] + ".", *sheet.sentences()]
    return Dataset((series, torch.arange(count)), described=summary, notes=notes)


def _join_headings(sheet: Sheet, dates: Dates, excluded: list[str]) -> tuple[Dates, list[str]]:
    """Add to the names the rows above the first date, such as a row of tickers.

    Returns the other rows' dates, and the columns that are no series, by their whole names.
    """
    above = range(dates.known.argmax())
    cells = [[str(column[row]) for row in above] for column in sheet.columns]
    before, excluded = column_names(sheet), [*excluded, *dates.columns]
    has_tickers = len(set(before)) < len(before) or dates.written[0].lower() in ("ticker", "symbol")
    if not above or (not has_tickers and any(is_number(cell) for own in cells for cell in own)):
        return dates, excluded
    for position, (name, more) in enumerate(zip(before, cells, strict=True)):
        if name not in dates.columns:
            sheet.names[position] = " ".join(
                [sheet.names[position], *filter(lambda cell: is_text(cell) or has_tickers, more)]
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


def _group_column(sheet: Sheet, dates: Dates | None, excluded: list[str]) -> str | None:
    """The one column of text that tells apart the rows of a date. If no date repeats, it asks."""
    times = next(iter(dates.readings.values())) if dates else pd.Index(sheet.row_numbers)
    texts = {
        name: entries
        for name, entries in named_columns(sheet).items()
        if name not in excluded and 1 < len(set(entries)) <= len(entries) / 2
        if _SERIES.fullmatch(name) or is_text(str(entries[-1]))
    }
    if times.is_unique:
        for name in filter(_SERIES.fullmatch, texts):
            answers = ("if so", "group", name), ("if they are one series", "exclude", [name])
            sheet.doubt(f"Column {name!r} may name several series, one below another.", *answers)
        return None
    fits = [n for n in texts if pd.MultiIndex.from_arrays([times, list(texts[n])]).is_unique]
    if len(fits) == 1 and not re.search(r"\d:\d", str(texts[fits[0]][-1])):
        sheet.note(f"Made a series of each {fits[0]!r}; data.group overrules that.", routine=True)
        return fits[0]
    return None


class _Rows(NamedTuple):
    """The series side by side, oldest first."""

    names: list[str]
    values: np.ndarray
    present: np.ndarray  # whether the file has that row for that series, be it blank
    times: pd.Index | None = None
    labels: Any = None


def _undated(table: Table, group: str | None, sheet: Sheet) -> _Rows:
    if group is not None:
        raise InputError("data.group needs dates. Name their column in data.date.")
    sheet.note("Took the rows in the file's order, oldest first.")
    return _Rows(table.names, table.values, np.ones(table.values.shape, bool))


def _by_date(table: Table, dates: Dates, group: str | None, sheet: Sheet) -> _Rows:
    members = np.full(len(dates.written), "", dtype=object)
    if group is not None:
        entries = named_columns(sheet)[str(group)]
        is_na = np.array([entry == "NA" for entry in entries])  # which is a ticker too
        members = read_answers(
            np.where(is_na, "", entries).tolist() if is_na.any() else entries, group, sheet
        )
        members[is_na] = "NA"
        if (blank := members == "").any():
            line = sheet.row_numbers[blank][0]
            raise InputError(f"row {line} has no {group!r}. Fill it in, or use data.skip_rows.")
    times, labels = in_time(dates, members, sheet)
    index = pd.MultiIndex.from_arrays([times, members])
    if index.has_duplicates:
        row = index.duplicated().argmax()
        first = np.argmax((times == times[row]) & (members == members[row]))
        raise InputError(
            f"the dates repeat: rows {sheet.row_numbers[first]} and {sheet.row_numbers[row]} both "
            f"have {dates.written[row]}. If a column says which series a row belongs to, set "
            "data.group=COLUMN. If one holds the time of day, set data.date=[DAY,TIME]. If a row "
            "is there twice, use data.skip_rows. data.date=false takes the rows as they come."
        )
    check_entries(len(table.names) * int(np.prod(index.levshape)))
    frame = pd.DataFrame(table.values, index, table.names).unstack().sort_index()
    present = pd.DataFrame(1.0, index, table.names).unstack().sort_index().notna().to_numpy()
    alone = group is not None and len(table.names) == 1
    names = [member if alone else f"{name} {member}".strip() for name, member in frame]
    labels = labels[np.unique(times, return_index=True)[1]]
    return _Rows(names, frame.to_numpy(), present, frame.index, labels)


def _in_steps(rows: _Rows, transform: str, sheet: Sheet) -> tuple[np.ndarray, np.ndarray]:
    """The values at each step, and each row's step in each series, or a negative number.

    A move across k steps has k times the variance, so it is divided by √k. The steps before its
    last are missing, and those for which the file has no row are added.
    """
    levels = np.log(rows.values) if transform == "log_returns" else rows.values
    moves, added = np.full(levels.shape, np.nan), np.zeros(levels.shape, int)
    for series, name in enumerate(rows.names):
        known = np.flatnonzero(~np.isnan(levels[:, series]))
        in_file = np.diff(rows.present[:, series].cumsum()[known])
        spans = steps_between(rows.times[known]) if rows.times is not None else None
        spans = in_file if spans is None else spans
        added[known[1:], series] = np.maximum(spans - in_file, 0)
        moves[known[1:], series] = np.diff(levels[known, series]) / np.sqrt(spans)
        if gaps := int((spans > 1).sum()):
            sheet.note_item("Counted the steps across gaps", f"{gaps:,} in {name}")
    if rows.present.all():
        added[:] = added.max(1, keepdims=True)
    if added.sum(0).max() > 10 * len(levels):
        raise InputError(
            f"most of its steps would lie in gaps, as before {rows.labels[added.max(1).argmax()]}. "
            "Correct that date, or use data.skip_rows. data.date=false takes the rows as they come."
        )
    places = rows.present.argmax(0) + (rows.present + added).cumsum(0) - 1
    places = np.where(rows.present, places - (transform != "none"), -1)
    check_entries((places.max() + 1) * len(rows.names))
    values, is_step = np.full((places.max() + 1, len(rows.names)), np.nan), places >= 0
    values[places[is_step], is_step.nonzero()[1]] = (levels if transform == "none" else moves)[
        is_step
    ]
    return values, places


def _dates_of_steps(labels: np.ndarray, places: np.ndarray, steps: int) -> tuple[tuple, tuple]:
    """Each step's date if the series agree on it. Otherwise all the dates, and each one's steps."""
    places = np.where(places < steps, places, -1)
    labels, places = labels[places.max(1) >= 0], places[places.max(1) >= 0]
    shared = places.max(1)
    if len(set(shared)) < len(shared) or ((places >= 0) & (places != shared[:, None])).any():
        return tuple(labels), tuple(map(tuple, places.T.tolist()))
    days = np.full(steps, "", dtype=object)
    days[shared] = labels
    return tuple(days), ()
