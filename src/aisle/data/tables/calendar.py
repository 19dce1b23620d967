"""Put dated rows in time order, and count the steps between them."""

import numpy as np
import pandas as pd

from aisle.data.tables.dates import Dates, is_sorted
from aisle.data.tables.sheet import Sheet
from aisle.errors import InputError

LONGEST_HOLIDAY = 8  # trading days, as at the lunar new year
REGULAR = 0.6  # the share of moves that must be one step, or else the rows have no calendar
DAY = np.timedelta64(1, "D")


def in_time(dates: Dates, members: np.ndarray, sheet: Sheet) -> tuple[pd.Index, np.ndarray]:
    """Each row's time, and its date as the exports write it. `members` names each row's series."""
    name = " and ".join(map(repr, dates.columns))
    if not dates.known.all():
        row = np.flatnonzero(~dates.known)[0]
        raise InputError(
            f"row {sheet.row_numbers[row]}, column {name}: {dates.written[row]!r} is not a date "
            "like the others. Correct it, or use data.skip_rows. data.date=false takes the rows "
            "in the file's order."
        )
    form, first = next(iter(dates.readings)), members == members[0]
    if is_open := len(dates.readings) > 1:
        # A file is in time order, forwards or backwards, under the right reading.
        own = {form: times[first] for form, times in dates.readings.items()}
        fits = [form for form, times in own.items() if is_sorted(times)]
        fits = fits or list(own)
        if len({tuple(dates.readings[form].argsort(kind="stable")) for form in fits}) > 1:
            answers = [
                (f"if the last is {dates.readings[f][-1]:%d %B %Y}", "date_format", f) for f in own
            ]
            sheet.doubt(f"Day and month are ambiguous in column {name}.", *answers)
        form = min(fits, key=lambda form: _unevenness(own[form].unique().sort_values()))
        sheet.note(f"Read the dates as {form}; data.date_format overrules that.", routine=True)
    times = dates.readings[form]
    moved = "The rows are in" if times.is_monotonic_increasing else "Put the rows in"
    sheet.note(f"{moved} time order, by {name}; data.date overrules that.", routine=True)
    # Rewriting a date must not invent a century, or move it to another time zone's day.
    has_zone = "%z" in form or (form == "ISO8601" and pd.Timestamp(dates.written[0]).tz)
    is_day = form and (times == times.normalize()).all()
    lacks_century = not form or ("%" in form and "%Y" not in form)
    if is_open or lacks_century or (has_zone and (first.all() or not is_day)):
        return times, dates.written
    return times, np.asarray(times.astype(str), dtype=object)


def steps_between(times: pd.Index) -> np.ndarray | None:
    """How many steps of their own calendar lie between rising times, or None if they have none."""
    if len(times) < 3:
        return None
    gaps = np.diff(times.to_numpy())
    steps = np.rint(gaps / (usual := np.sort(gaps)[(len(gaps) - 1) // 2]))
    if not isinstance(times, pd.DatetimeIndex):
        # Numbers such as 0959 and 201952 carry over before they reach a hundred.
        carries = np.diff(times // 100) > 0
        if (times % 100 < 60).all() and (times[1:][carries] % 100 <= 1).all():
            steps[carries] = 1
    elif usual < 5 * DAY:
        times = _from_opening(times)
        days = times.to_numpy().astype("datetime64[D]")
        open_days = _open_days(times)
        between = np.busday_count(days[:-1], days[1:], open_days.tolist())
        rows = np.unique(days, return_counts=True)[1]
        per_day = np.median(rows)
        if not open_days.all() or (per_day > 1 and (rows.max() + 1) * usual < DAY):  # it closes
            across = np.where(between - 1 > LONGEST_HOLIDAY, (between - 1) * per_day + 1, 1)
            is_recurring = _recurs(times, steps)
            steps = np.where(days[1:] > days[:-1], across, np.where(is_recurring, 1, steps))
    else:
        steps = np.rint(gaps / gaps[steps == 1].mean())  # months differ in length
    return np.maximum(steps, 1).astype(int) if np.mean(steps == 1) >= REGULAR else None


def _open_days(times: pd.DatetimeIndex) -> np.ndarray:
    """Which weekdays have rows. One that the times do not span counts as open."""
    counts = np.bincount(times.day_of_week, minlength=7)
    spanned = pd.date_range(times[0].normalize(), times[-1].normalize(), inclusive="neither")
    return (counts > counts.max() / 4) | ~np.isin(range(7), spanned.day_of_week)


def _from_opening(times: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """The times, moved so that each day starts after the longest pause, whatever their zone."""
    clock = np.unique(times - times.normalize())
    return times - clock[np.diff(clock, prepend=clock[-1] - DAY).argmax()]


def _recurs(times: pd.DatetimeIndex, steps: np.ndarray) -> np.ndarray:
    """Which moves start at a time of day that is usually followed by a pause, as at lunch."""
    pauses = pd.Series(steps > 1).groupby(np.asarray(times.time[:-1]))
    return np.asarray((pauses.transform("mean") > 0.5) & (pauses.transform("size") > 1))


def _unevenness(times: pd.Index) -> tuple[float, float]:
    steps = steps_between(times)
    return np.inf if steps is None else steps.sum(), (times[-1] - times[0]) / DAY
