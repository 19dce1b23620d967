"""Find a table's dates or times, and read them by pandas."""

import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from aisle.data.tables.columns import check_names, may_be_identifier, read_labels
from aisle.data.tables.numbers import is_text, parse_column
from aisle.data.tables.sheet import Entries, Sheet, as_strings, column_names
from aisle.errors import InputError

SAMPLED = 8  # entries of a column from which pandas infers formats
LONGEST_SHORT_SPAN = pd.Timedelta(days=90 * 365)  # 68 is read as 2068, and 69 as 1969
# pandas infers no format with a two-digit year, or without a day.
_DAYS = [
    mark.join(parts)
    for parts in (("%m", "%d", "%y"), ("%d", "%m", "%y"), ("%y", "%m", "%d"))
    for mark in "/.-"
]
_DAYS += ["%d-%b-%y", "%d %b %y", "%d%b%Y", "%y%m%d"]
_CLOCKS = ["", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p"]
_MONTHS = ["%b-%Y", "%m.%Y", "%m/%Y", "%m-%Y", "%Y%m", "%Y.%m", "%YM%m", "%Y %m", "%Y %b"]
_PARTIAL = ["%b-%y", "%b %y", "%b-%d", "%b %d"]  # Feb-01 may be a month or a day
_FORMATS = [day + clock for day, clock in product(_DAYS, _CLOCKS)]
_FORMATS += [*_MONTHS, *_PARTIAL, "%Y%m%d %H%M%S"]
_BY_DIGITS = {10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
# Numbers of these sizes count so many seconds from this day: Unix times, and Excel's days.
_COUNTS = [(1e8 / unit, 4e9 / unit, unit, "1970") for unit in (1, 1e-3, 1e-6, 1e-9)]
_COUNTS += [(2e4, 6e4, 86400, "1899-12-30")]
_TIME = re.compile(
    r"(?i)(.*[\W_])?(date|time|datetime|timestamp|unix|day|week|month|quarter|year|period)\W?|t|ts"
)
_DATE_AS_NUMBER = re.compile(r"(19|20)\d{6}|\d\d?\.(19|20)\d\d")
_QUARTER = re.compile(r"^Q([1-4])\W?(\d{4})$|^(\d{4})(?:\W?Q)?([1-4])$")
_ZONE_AT_MIDNIGHT = re.compile(r"(?<=[T ]00:00:00) ?[+-]\d\d:?\d\d$")


class Dates(NamedTuple):
    """Each row's date, as written and as read. A reading holds times, or else plain numbers."""

    columns: list[str]
    written: np.ndarray
    readings: dict[str, pd.Index]  # by format; there are several if the file leaves it open

    @property
    def known(self) -> np.ndarray:
        return np.asarray(next(iter(self.readings.values())).notna())

    def take(self, rows: np.ndarray) -> "Dates":
        readings = {form: times[rows] for form, times in self.readings.items()}
        return Dates(self.columns, self.written[rows], readings)


def find_dates(sheet: Sheet, date: Any, form: str | None, excluded: list[str]) -> Dates | None:
    """The dates in the columns that `date` names, or else in the first that is mostly dates."""
    columns = named_columns(sheet)
    if date is False:
        return None
    if named := as_strings(date):
        check_names(list(columns), named, "for data.date")
        if dates := _dates_in(named, [columns[name] for name in named], form, sheet):
            _doubt_further_dates(sheet, dates, excluded)
            return dates
        raise InputError(
            f"cannot read the dates in {named[0]!r}, such as {str(columns[named[0]][-1])!r}. Set "
            "data.date_format, such as %d/%m/%Y."
        )
    likely = {name: c for name, c in columns.items() if _may_be_dates(name, c, sheet)}
    for name in sorted(likely, key=lambda name: not _is_text(likely[name])):
        if dates := _dates_in([name], [likely[name]], form, sheet):
            dates = _with_clock(dates, columns, sheet)
            found, times = next(iter(dates.readings.items()))
            if found in ("", "count") and not is_sorted(times):  # it may be a measurement
                if name not in excluded:
                    sheet.doubt(
                        f"Column {name!r} may be the time, though it is not in order.",
                        ("to sort by it", "date", name),
                        ("to fit it", "keep", [name]),
                        ("to leave it out", "exclude", [name]),
                    )
            elif times.nunique() > 1:
                _doubt_further_dates(sheet, dates, excluded)
                return dates
    if form:
        raise InputError(f"no column has dates in the format {form}. Name it in data.date.")
    for name, entries in columns.items():
        if name not in (*excluded, *sheet.keep) and _may_be_time(name, entries, sheet):
            sheet.doubt(
                f"Column {name!r} may be the time, in a form that may need data.date_format.",
                ("if so", "date", name),
                ("if the rows are oldest first", "date", False),
            )
            break
    return None


def named_columns(sheet: Sheet) -> dict[str, Entries]:
    """The index and the columns. A repeated name stands for its first column."""
    columns = dict(sheet.index)
    for name, entries in zip(column_names(sheet), sheet.columns, strict=True):
        columns.setdefault(name, entries)
    return columns


def _may_be_dates(name: str, entries: Entries, sheet: Sheet) -> bool:
    sample = [entry for entry in read_labels(_sample(entries)) if entry]
    is_dated = _TIME.fullmatch(name) or all(map(_DATE_AS_NUMBER.fullmatch, sample))
    return bool(sample and (_is_text(entries) or (is_dated and name not in sheet.keep)))


def _may_be_time(name: str, entries: Entries, sheet: Sheet) -> bool:
    if _is_text(entries):
        labels = read_labels(entries)
        has_digits = all(re.search(r"\d|^$", entry) for entry in read_labels(_sample(entries)))
        return len(set(labels)) > 1 and bool(
            _TIME.fullmatch(name) or (has_digits and 2 * len(set(labels)) > len(labels))
        )
    values = parse_column(entries, sheet.decimal)[0]
    steps = np.diff(values)
    # A column that rises gives the file's own order.
    is_falling = len(steps) and (steps < 0).all()
    return bool(is_falling and (name in sheet.index or may_be_identifier(name, values)))


def is_sorted(times: pd.Index) -> bool:
    """Whether the known times all rise or all fall."""
    times = times.dropna()
    return bool(times.is_monotonic_increasing or times.is_monotonic_decreasing)


def _is_text(entries: Entries) -> bool:
    sample = [entry for entry in read_labels(_sample(entries)) if entry]
    return 2 * sum(map(is_text, sample)) >= max(len(sample), 1)


def _with_clock(dates: Dates, columns: dict[str, Entries], sheet: Sheet) -> Dates:
    """The dates with their time of day, if they repeat and another column has it."""
    if len(set(dates.written)) == len(dates.written):
        return dates
    for name, entries in columns.items():
        sample = read_labels(_sample(entries))
        pattern = (
            r"\d{6}" if _TIME.fullmatch(name) and ":" not in sample[-1] else r"\d\d?:\d\d.{0,10}"
        )
        if (
            name not in dates.columns
            and all(re.fullmatch(pattern, entry) for entry in sample)
            and len(set(read_labels(entries))) > 1
        ):
            names = [*dates.columns, name]
            return _dates_in(names, [columns[each] for each in names], None, sheet) or dates
    return dates


def _doubt_further_dates(sheet: Sheet, dates: Dates, excluded: list[str]) -> None:
    """Refuse a table in which some series seem to have a column of dates to themselves."""
    ours = next(iter(dates.readings.values()))
    for place, (name, entries) in enumerate(zip(column_names(sheet), sheet.columns, strict=True)):
        is_ours = name in dates.columns and place == column_names(sheet).index(name)
        if is_ours or name in excluded or place == len(sheet.names) - 1:
            continue
        is_namesake = re.sub(r"[\W\d_]", "", name) == dates.columns[0]
        other = (is_namesake or _is_text(entries)) and _dates_in([name], [entries], None, sheet)
        if not other or (other.written == dates.written).all():
            continue
        theirs = next(iter(other.readings.values()))
        if is_namesake or (theirs.is_unique and (theirs.argsort() != ours.argsort()).any()):
            raise InputError(
                f"column {place + 1}, {name!r}, holds other dates than {dates.columns[0]!r}. If "
                "each series has its own, stack the series and set data.group. If those dates do "
                "not matter, give that column a name of its own and put it in data.exclude."
            )


def _dates_in(
    names: list[str], parts: list[Entries], form: str | None, sheet: Sheet
) -> Dates | None:
    cells = zip(*map(read_labels, parts), strict=True)
    written = np.array([" ".join(row).strip() for row in cells], dtype=object)
    numbers = (
        None if len(parts) > 1 or _is_text(parts[0]) else parse_column(parts[0], sheet.decimal)[0]
    )
    readings = _readings(written, form)
    if numbers is None or form:
        return Dates(names, written, readings) if readings else None
    seen = numbers[~np.isnan(numbers)]
    if min(map(len, written[written != ""]), default=0) > 4:  # not a year, or a count of days
        whole = {f: times for f, times in readings.items() if times.notna().sum() == len(seen)}
        if whole:
            return Dates(names, written, whole)
    for low, high, seconds, origin in _COUNTS:
        if ((low < seen) & (seen < high)).all():
            times = pd.Timestamp(origin) + pd.to_timedelta(numbers * seconds, "s").round("ms")
            return Dates(names, written, {"count": times})
    # A long or a fractional number may be a date whose day or month comes first.
    is_count = not (seen % 1).any() and (seen < 10_000).all()
    plain = pd.Index(numbers)
    return Dates(names, written, {"": plain}) if is_count or is_sorted(plain) else None


def _readings(written: np.ndarray, stated: str | None) -> dict[str, pd.Index]:
    """The different readings that make dates of the most entries, if that is over half."""
    parsed = {}
    if not stated and _ZONE_AT_MIDNIGHT.search(written[-1]):  # a day is the same day in every zone
        written = np.array([_ZONE_AT_MIDNIGHT.sub("", entry) for entry in written], dtype=object)
    for form in [str(stated)] if stated else dict.fromkeys(_formats(written)):
        try:
            times = _parsed(written, form)
        except (ValueError, re.error) as error:
            raise InputError(f"{error}. Check data.date_format.") from error
        if form in _PARTIAL and not stated and not is_sorted(times.unique()):
            continue
        if "%y" not in form or not times.max() - times.min() > LONGEST_SHORT_SPAN:
            parsed[form] = times
        elif stated:
            raise InputError("the dates' century is unknown. Write their years with four digits.")
    most = max((times.notna().sum() for times in parsed.values()), default=0)
    best: dict[str, pd.Index] = {}
    for form, times in parsed.items():
        is_repeat = any((times == other).sum() == most for other in best.values())
        if times.notna().sum() == most and not is_repeat:
            best[form] = times
    return best if 2 * most > len(written) else {}


def _parsed(written: Any, form: str) -> pd.Index:
    if form == "mixed":
        written = [_QUARTER.sub(_first_day, entry) for entry in written]
    return pd.to_datetime(written, format=form, errors="coerce", utc=True).tz_localize(None)


def _first_day(quarter: re.Match) -> str:
    """The ISO date on which a quarter such as Q1 2020, 2020Q1 or 20201 begins."""
    year, number = quarter[2] or quarter[3], int(quarter[1] or quarter[4])
    return f"{year}-{3 * number - 2:02}-01"


def _formats(written: np.ndarray) -> Iterator[str]:
    """The formats that a column's entries may have."""
    if all(re.fullmatch(r"(19|20)\d\d[1-4]", entry) for entry in written):
        yield "mixed"
    yield "ISO8601"
    for entry in _sample(written):
        if re.fullmatch(r"(19|20)\d+", entry) and len(entry) in _BY_DIGITS:
            yield _BY_DIGITS[len(entry)]
        elif entry.isdecimal() and len(entry) < 6:
            continue
        for day_first in (False, True):
            with warnings.catch_warnings(action="ignore"), suppress(ValueError):
                form = guess_datetime_format(entry, dayfirst=day_first) or ""
                if "%Y" in form and not re.match(r"%Y\W?%d", form):  # a month follows a year
                    yield form
        for form in _FORMATS:
            with suppress(ValueError):
                datetime.strptime(entry, form)
                yield form
        if re.search(r"\d{4}", entry) and re.search(r"Q\d|[A-Za-z]{3}.*\d{4}", entry):
            yield "mixed"  # which leaves no doubt of day and month


def _sample(entries: Any) -> Any:
    return entries[:: max(1, len(entries) // SAMPLED)]
