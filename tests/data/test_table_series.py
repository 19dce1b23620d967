"""Price files as they are downloaded: their dates, their order, their gaps and their exports."""

from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from aisle.data.dataset import Dataset
from aisle.data.tables.series import load_series
from aisle.errors import InputError
from aisle.experiment.store.records import LINES_TAG
from aisle.models.volatility import Volatility

FILES = Path(__file__).parent / "prices"
PRICES = [100.5, 101.25, 99.5, 103.75, 102.5]
DAYS = pd.to_datetime(["2023-12-29", "2024-01-02", "2024-01-15", "2024-02-01", "2024-05-03"])
QUICK = "experiment=volatility steps=2 evaluation_K=20"


def returns(path, **keys):
    data = load_series(str(FILES / path), **keys)
    summary = data.summary
    return pd.DataFrame(data.train[0].T.numpy(), list(summary.dates) or None, list(summary.names))


def assert_returns_of(prices, found):
    expected = np.log(prices.sort_index()).diff()[1:]
    assert list(found.index) == list(expected.index) and list(found) == list(expected)
    np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.fixture
def dated(tmp_path):
    def write(dates, order=slice(None), **more):
        frame = pd.DataFrame({"when": list(dates), "p": PRICES[: len(dates)], **more})
        frame.iloc[order].to_csv(tmp_path / "p.csv", index=False)
        return tmp_path / "p.csv"

    return write


@pytest.mark.parametrize("name", ["oldest_first.csv", "newest_first.csv", "holiday_dropped.csv"])
def test_the_rows_are_put_in_time_order(name):
    assert_returns_of(pd.read_csv(FILES / name, index_col=0), returns(name))
    assert returns(name, length=5).equals(returns(name)[:5])


def test_the_digest_is_that_of_the_returns_in_time_order():
    prices = pd.read_csv(FILES / "oldest_first.csv", dtype=str)["USD"].map(float)
    rows = torch.from_numpy(np.diff(np.log(prices.to_numpy()))[None]), torch.arange(1)
    for name in ("oldest_first.csv", "newest_first.csv"):
        data = load_series(str(FILES / name))
        assert data.digest == Dataset(rows, described=data.summary).digest
    assert load_series(str(FILES / "newest_first.csv"), date=False).digest != data.digest


def test_a_missing_day_keeps_the_move_across_it():
    found = returns("holiday.csv")
    assert found.dropna().equals(returns("holiday_dropped.csv"))
    assert found["RATE"].isna()["2024-01-30"]
    assert found["RATE"]["2024-01-31"] == pytest.approx(np.log(84.536 / 99.165))


def test_each_series_has_its_own_gaps(dated):
    path = dated(DAYS, q=[None, 5, None, None, 8.5], r=[1, 3, None, 4, 9])
    found = returns(path, transform="differences", exclude=["q"])
    np.testing.assert_array_equal(found["r"], [2, np.nan, 1 / np.sqrt(2), 5])
    np.testing.assert_array_equal(found["p"], np.diff(PRICES))
    kept = returns(path, transform="none")
    assert list(kept.index) == list(DAYS.astype(str)) and kept["q"].isna().sum() == 3


def test_stacked_series_are_told_apart_by_their_column():
    wide = pd.read_csv(FILES / "long_tickers.csv").pivot(index="date", columns="symbol")["close"]
    assert_returns_of(wide, returns("long_tickers.csv", group="symbol"))
    assert_returns_of(wide, returns("long_tickers.csv"))
    with pytest.raises(InputError, match=r"dates repeat: rows 2 and 3.*data\.group"):
        returns("long_tickers.csv", exclude=["symbol"])


def test_a_parquet_files_index_gives_the_dates_and_the_series(tmp_path):
    for name, index, group in [
        ("newest_first.csv", 0, None),
        ("long_tickers.csv", [0, 1], "symbol"),
    ]:
        pd.read_csv(FILES / name, index_col=index, parse_dates=[0]).to_parquet(tmp_path / "p.pq")
        found = returns(tmp_path / "p.pq", group=group)
        pd.testing.assert_frame_equal(found, returns(name, group=group))


@pytest.mark.parametrize("name", ["yfinance.csv", "yfinance_two.csv"])
def test_rows_of_tickers_join_the_names(name):
    table = pd.read_csv(FILES / name, header=[0, 1], index_col=0)
    table.columns = table.columns.map(" ".join)
    assert_returns_of(table.filter(regex="^(?!Volume)"), returns(name))
    assert_returns_of(table, returns(name, keep=["Volume"]))
    assert returns(name, exclude=["Volume"]).equals(returns(name))


def test_volumes_and_percentages_are_no_prices():
    table = pd.read_csv(FILES / "investing.csv", index_col=0, thousands=",")
    table.index = pd.to_datetime(table.index, format="%m/%d/%Y").astype(str)
    assert_returns_of(table[["Price", "Open", "High", "Low"]], returns("investing.csv"))
    assert "keeps one): Vol., Change %." in str(load_series(str(FILES / "investing.csv")).notes)


@pytest.mark.parametrize(
    "form", ["%d.%m.%Y", "%m/%d/%Y", "%Y%m%d", "%Y/%m/%d", "%b %d, %Y", "%d %B %Y", "%d-%b-%Y"]
)
def test_shuffled_dates_in_common_formats(dated, form):
    found = returns(dated(DAYS.strftime(form), [3, 0, 4, 2, 1]))
    assert_returns_of(pd.DataFrame({"p": PRICES}, DAYS.astype(str)), found)


@pytest.mark.parametrize(
    ("written", "keys"),
    [
        (DAYS.strftime("%m/%d/%y"), {}),
        (DAYS.tz_localize("America/New_York").astype(str), {}),
        (["01/02/2024", "01/03/2024", "01/04/2024", "01/05/2024", "01/08/2024"], {}),
        (["2001", "2002", "2004", "2008", "2009"], {"date": "when"}),
    ],
)
def test_dates_that_cannot_be_rewritten_are_sorted_and_stay_as_written(dated, written, keys):
    found = returns(dated(written, slice(None, None, -1)), **keys)
    assert list(found.index) == list(written[1:]) and list(found) == ["p"]
    np.testing.assert_allclose(found["p"], np.diff(np.log(PRICES)))


def test_the_files_order_tells_day_from_month_or_else_it_asks(dated):
    written = ["11/01/2024", "12/01/2024", "01/02/2024", "02/02/2024", "05/02/2024"]
    for order in (slice(None), slice(None, None, -1)):
        np.testing.assert_allclose(returns(dated(written, order))["p"], np.diff(np.log(PRICES)))
    shuffled = dated(written, [3, 0, 4, 2, 1])
    with pytest.raises(InputError, match=r"(?s)ambiguous.*data\.date_format=%d/%m/%Y"):
        returns(shuffled)
    days = pd.to_datetime(written, dayfirst=True).astype(str)
    assert_returns_of(pd.DataFrame({"p": PRICES}, days), returns(shuffled, date_format="%d/%m/%Y"))


def test_two_digit_years_are_not_sorted_across_an_unknown_century(dated):
    path = dated(["12/29/67", "06/28/68", "12/31/68", "06/30/69", "12/31/69"])
    with pytest.raises(InputError, match=r"data\.date=false"):
        returns(path)
    np.testing.assert_allclose(returns(path, date=False)["p"], np.diff(np.log(PRICES)))
    with pytest.raises(InputError, match="century"):
        returns(path, date_format="%m/%d/%y")


MONTHS = pd.period_range("2019-11", periods=5, freq="M")
WEEK = pd.bdate_range("2024-01-11", periods=5)
SPELLINGS = {
    "month names": MONTHS.strftime("%b-%y"),
    "long month names": MONTHS.strftime("%B %Y"),
    "months as decimals": MONTHS.strftime("%m.%Y"),
    "quarters": pd.period_range("2019Q3", periods=5, freq="Q").strftime("Q%q %Y"),
    "short years": WEEK.strftime("%m/%d/%y 16:00"),
    "Unix times": (WEEK - pd.Timestamp("1970")) // pd.Timedelta("1s"),
    "Excel's days": (WEEK - pd.Timestamp("1899-12-30")).days,
    "years": range(2001, 2006),
    "nanoseconds": (WEEK - pd.Timestamp("1970")) // pd.Timedelta("1ns"),
    "quarters as numbers": [20193, 20194, 20201, 20202, 20203],
    "weeks as numbers": [201950, 201951, 201952, 202001, 202002],
    "minutes as numbers": [957, 958, 959, 1000, 1001],
    "days as numbers": WEEK.strftime("%y%m%d"),
    "hours as numbers": pd.date_range("2024-01-31 21:00", periods=5, freq="h").strftime("%Y%m%d%H"),
    "days without a year": ["Jan 29", "Jan 30", "Jan 31", "Feb 01", "Feb 02"],
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_the_usual_spellings_of_dates(tmp_path, name):
    pd.DataFrame({"Date": SPELLINGS[name], "p": PRICES})[::-1].to_csv(tmp_path / "p", index=False)
    found = returns(tmp_path / "p")
    np.testing.assert_allclose(found.to_numpy().flatten(), np.diff(np.log(PRICES)))
    assert all(isinstance(date, str) for date in found.index)


def test_periods_and_two_levels_of_headings_in_parquet(tmp_path):
    frame = pd.DataFrame({("Close", "A"): PRICES, ("Volume", "A"): [5, 9, 2, 7, 1]}, MONTHS)
    frame[::-1].to_parquet(tmp_path / "p.parquet")
    found = returns(tmp_path / "p.parquet")
    assert list(found) == ["Close A"] and found.index[0] == "2019-12-01"


def test_a_column_that_could_be_the_time_stops_the_reading(dated):
    with pytest.raises(InputError, match=r"data\.date=when"):
        returns(dated([f"week {n}" for n in range(5, 0, -1)]))
    path = dated(WEEK, later=WEEK[::-1], q=PRICES)
    with pytest.raises(InputError, match="other dates"):
        returns(path)
    assert list(returns(path, exclude=["later"])) == ["p", "q"]


def test_a_measurement_that_is_named_like_a_time_does_not_sort_the_rows(tmp_path):
    frame = pd.DataFrame({"p": PRICES, "response_time": [310, 250, 420, 280, 300]})
    frame.to_csv(path := tmp_path / "p.csv", index=False)
    with pytest.raises(InputError, match="may be the time"):
        returns(path)
    for keys in {"exclude": ["response_time"]}, {"keep": ["response_time"]}:
        np.testing.assert_allclose(returns(path, **keys)["p"], np.diff(np.log(PRICES)))


@pytest.mark.parametrize(
    ("written", "keys"),
    [
        (["Dec-30", "Dec-31", "Jan-02", "Jan-03", "Jan-04"], {}),
        (["Feb-27", "Feb-28", "Feb-29", "Mar-01", "Mar-02"], {}),
        (["30122023", "31122023", "01012024", "02012024", "03012024"], {"date": "when"}),
    ],
)
def test_dates_are_never_sorted_by_a_wrong_reading(dated, written, keys):
    with suppress(InputError):
        np.testing.assert_allclose(returns(dated(written), **keys)["p"], np.diff(np.log(PRICES)))


def test_stacked_series_without_dates_are_not_joined(tmp_path):
    frame = pd.DataFrame({"symbol": ["A"] * 5 + ["B"] * 5, "p": PRICES * 2})
    frame.to_csv(tmp_path / "p.csv", index=False)
    with pytest.raises(InputError, match="several series"):
        returns(tmp_path / "p.csv")


def walk(tmp_path, days):
    prices = np.exp(np.random.default_rng(0).normal(0, 0.01, len(days)).cumsum())
    return pd.Series(prices, days.rename("day"), name="p"), tmp_path / "p.csv"


@pytest.mark.parametrize(
    ("frequency", "lost", "steps"),
    [
        ("B", 30, 31),
        ("B", 3, 1),
        ("D", 3, 4),
        ("W", 3, 4),
        ("ME", 40, 41),
        ("6W", 1, 2),
        ("h", 10, 11),
    ],
)
def test_a_gap_counts_alike_whether_it_is_blank_or_absent(tmp_path, frequency, lost, steps):
    prices, path = walk(tmp_path, pd.date_range("2020-01-06", periods=100, freq=frequency))
    move = np.log(prices.iloc[50 + lost] / prices.iloc[49])
    prices.iloc[50 : 50 + lost] = np.nan
    for written in (prices, prices.dropna()):
        written.to_csv(path)
        found = returns(path)["p"]
        assert found.dropna().iloc[49] == pytest.approx(move / steps**0.5)
        assert len(found) == 99 or steps == 1


@pytest.mark.parametrize("zone", [None, "Australia/Sydney"])
def test_nights_and_lunch_breaks_are_no_gaps(tmp_path, zone):
    hours = pd.date_range("2024-03-18", "2024-04-13", freq="h", tz=zone)
    prices, path = walk(
        tmp_path, hours[(hours.day_of_week < 5) & hours.hour.isin([9, 10, 11, 13, 14])]
    )
    prices.to_csv(path)
    np.testing.assert_allclose(returns(path)["p"], np.diff(np.log(prices)))


def test_a_gap_may_end_at_a_round_year(tmp_path):
    years = [*range(1980, 1991), *range(2000, 2010)]
    prices, path = walk(tmp_path, pd.Index(years))
    prices.rename_axis("year").to_csv(path)
    assert len(returns(path)) == 2009 - 1980


def test_each_stacked_series_has_its_own_calendar(tmp_path):
    coin, path = walk(tmp_path, pd.date_range("2024-01-01", periods=28))
    share = coin[coin.index.day_of_week < 5]
    zoned = {"NA": coin.tz_localize("Asia/Tokyo"), "US": share.tz_localize("America/New_York")}
    rows = [f"{day},{name},{p}" for name, own in zoned.items() for day, p in own.items()]
    path.write_text("\n".join(["day,symbol,p", *rows]))
    data = load_series(str(path))
    np.testing.assert_allclose(data.train[0][1, :19], np.diff(np.log(share)))
    table = Volatility(data.summary).tables(None, data.train)["volatility"]
    for name, own in (("NA", coin), ("US", share)):
        days = pd.Index(table["date"])[table[name].isfinite().numpy()]
        assert list(days) == list(own.index[1:].astype(str))


def test_the_time_of_day_may_have_its_own_column(dated):
    path = dated(["2024-01-02"] * 2 + ["2024-01-03"], [2, 1, 0], at=["09:30", "16:00", "09:30"])
    found = returns(path, date=["when", "at"])
    assert list(found.index) == ["2024-01-02 16:00:00", "2024-01-03 09:30:00"]


@pytest.mark.parametrize(
    ("fourth", "keys", "message"),
    [
        ("2024-02-30", {}, r"row 5, column 'when'.*data\.skip_rows"),
        ("", {}, r"row 5, column 'when'"),
        ("2024-02-01", {"date": "day"}, r"no column 'day' for data\.date"),
        ("2024-02-01", {"date_format": "%d/%m/%Y"}, r"no column has dates"),
        ("2024-02-01", {"date_format": "%Q"}, r"data\.date_format"),
        ("2024-02-01", {"date": False, "group": "when"}, r"data\.group needs dates"),
    ],
)
def test_bad_dates_and_keys_are_refused(dated, fourth, keys, message):
    with pytest.raises(InputError, match=message):
        returns(dated([*DAYS[:3].astype(str), fourth, "2024-05-03"]), **keys)


@pytest.mark.slow
def test_the_exports_carry_the_dates_that_the_file_has_now(workspace, dated):
    for days in (DAYS, DAYS, DAYS + pd.Timedelta(days=1)):
        path = dated(days.strftime("%d/%m/%Y"), slice(None, None, -1))
        known = {run.id for run in workspace.runs()}
        workspace.train(f"{QUICK} data.path={path} data.date_format=%d/%m/%Y")
        for run in (run for run in workspace.runs() if run.id not in known):
            for name in ("volatility.csv", "smoothed_volatility.csv"):
                table = pd.read_csv(workspace.artifact(run, name))
                assert list(table) == ["date", "p"]
                assert list(table["date"]) == list(days[1:].astype(str))
    workspace.train(f"{QUICK} data.path={path}")
    first, second = workspace.runs()
    assert first.key == second.key and first.tags[LINES_TAG] != second.tags[LINES_TAG]


@pytest.mark.slow
@pytest.mark.parametrize("release", ["0.2.0"])
def test_a_released_run_has_no_dates_and_is_reused_for_a_dated_file(workspace, released):
    prices = pd.read_csv("prices.csv")
    prices.assign(day=pd.date_range("2024-01-01", periods=12)).to_csv("prices.csv", index=False)
    before = len(workspace.runs())
    workspace.train(released["series"]["command"])
    assert len(workspace.runs()) == before
