"""Find a table's dates, and the order in time of its rows."""

import re
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from aisle.data.tables.columns import check_names, read_labels
from aisle.data.tables.numbers import is_number, parse_column
from aisle.data.tables.sheet import Entries, Sheet, as_strings, column_names
from aisle.errors import InputError

SAMPLED = 8  # entries of a column from which pandas infers formats
LONGEST_SHORT_SPAN = pd.Timedelta(days=90 * 365)  # 68 is read as 2068, and 69 as 1969
# pandas infers no format with a two-digit year.
_SHORT_YEARS = ["%m/%d/%y", "%d/%m/%y", "%m.%d.%y", "%d.%m.%y", "%m-%d-%y", "%d-%m-%y"]
_SHORT_YEARS += ["%y/%m/%d", "%y.%m.%d", "%y-%m-%d", "%d-%b-%y", "%d %b %y"]
_COMPACT = re.compile(r"(19|20)\d{6}")


class Dates(NamedTuple):
    """Each row's date, as written and as read."""

    columns: list[str]
    written: np.ndarray
    readings: dict[str, pd.Index]  # by format; there are several if the file leaves it open

    @property
    def known(self) -> np.ndarray:
        return np.asarray(next(iter(self.readings.values())).notna())

    def take(self, rows: np.ndarray) -> "Dates":
        readings = {form: times[rows] for form, times in self.readings.items()}
        return Dates(self.columns, self.written[rows], readings)


def find_dates(sheet: Sheet, date: Any, date_format: str | None) -> Dates | None:
    """The dates in the columns that `date` names, or else in the first that is mostly dates."""
    if date is False:
        return None
    columns = named_columns(sheet)
    if named := as_strings(date):
        check_names(list(columns), named, "for data.date")
        parts = zip(*(read_labels(columns[name]) for name in named), strict=True)
        written = np.array([" ".join(part).strip() for part in parts], dtype=object)
        numbers = pd.Index(parse_column(list(written), sheet.decimal)[0])
        if not date_format and numbers.notna().mean() > 0.5:  # years, or seconds since 1970
            return Dates(named, written, {"": numbers})
        if readings := _readings(written, date_format):
            return Dates(named, written, readings)
        raise InputError(
            f"cannot read the dates in {named[0]!r}, such as {written[-1]!r}. Set "
            "data.date_format, such as %d/%m/%Y."
        )
    for name, entries in columns.items():
        sample = [entry for entry in read_labels(_sample(entries)) if entry]
        if all(map(_COMPACT.fullmatch, sample)):
            is_series = name in sheet.keep
        else:
            is_series = 2 * sum(map(is_number, sample)) > len(sample)
        if sample and not is_series:
            written = read_labels(entries)
            if len(set(written)) > 1 and (readings := _readings(written, date_format)):
                return Dates([name], written, readings)
    if date_format:
        raise InputError(f"no column has dates in the format {date_format}. Name it in data.date.")
    return None


def named_columns(sheet: Sheet) -> dict[str, Entries]:
    """The index and the columns. A repeated name stands for its first column."""
    columns = dict(sheet.index)
    for name, entries in zip(column_names(sheet), sheet.columns, strict=True):
        columns.setdefault(name, entries)
    return columns


def in_time(dates: Dates, sheet: Sheet) -> tuple[np.ndarray, np.ndarray]:
    """Each row's place in time, which equal dates share, and its date as the exports write it."""
    name = " and ".join(map(repr, dates.columns))
    if not dates.known.all():
        row = np.flatnonzero(~dates.known)[0]
        raise InputError(
            f"row {sheet.row_numbers[row]}, column {name}: {dates.written[row]!r} is not a date "
            "like the others. Correct it, or use data.skip_rows. data.date=false takes the rows "
            "in the file's order."
        )
    (form, times), *others = dates.readings.items()
    places = [pd.factorize(times, sort=True)[0] for times in dates.readings.values()]
    if others:
        doubt = (
            f"day and month are ambiguous in column {name}. Set "
            f"{' or '.join(f'data.date_format={_quoted(form)}' for form in dates.readings)}"
        )
        if not all(np.array_equal(places[0], place) for place in places):
            if not (places := [place for place in places if (np.diff(place) >= 0).all()]):
                raise InputError(f"{doubt}.")
            doubt += ". Until then the rows keep the file's order"
        sheet.note(f"The {doubt}. The exports have the dates as they are written.")
    moved = "Put the rows in" if (np.diff(places[0]) < 0).any() else "The rows are in"
    sheet.note(f"{moved} time order, by {name}; data.date overrules that.", routine=True)
    # Rewriting a date must not invent a century, or move it to another time zone's day.
    if others or not form or "%y" in form or pd.to_datetime(dates.written[0], format=form).tz:
        return places[0], dates.written
    return places[0], np.asarray(times.tz_localize(None).astype(str), dtype=object)


def _readings(written: np.ndarray, stated: str | None) -> dict[str, pd.Index]:
    """The different readings that make dates of the most entries, if that is over half."""
    parsed = {}
    for form in [str(stated)] if stated else dict.fromkeys(_formats(written)):
        try:
            times = pd.to_datetime(written, format=form, errors="coerce", utc=True)
        except (ValueError, re.error) as error:
            raise InputError(f"{error}. Check data.date_format.") from error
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


def _formats(written: np.ndarray) -> Iterator[str]:
    """The formats that a column's entries may have."""
    yield "ISO8601"
    for entry in _sample(written):
        for day_first in (False, True):
            with warnings.catch_warnings(action="ignore"):  # that the day cannot be first
                form = guess_datetime_format(entry, dayfirst=day_first) or ""
            if "%Y" in form and not re.match(r"%Y\W?%d", form):  # a month follows a leading year
                yield form
        if re.fullmatch(r"\d\d?\W\w+\W\d\d", entry):
            yield from _SHORT_YEARS


def _sample(entries: Any) -> Any:
    return entries[:: max(1, len(entries) // SAMPLED)]


def _quoted(form: str) -> str:
    """A format as the command line takes it."""
    return f"\"'{form}'\"" if re.search("[ ,]", form) else form
