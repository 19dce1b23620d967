"""Totals and means are dropped by their numbers, and real rows are not."""

import itertools

import numpy as np
import pandas as pd
import pytest
from sample_tables import AB, CASES, PLOTS, read


@pytest.mark.parametrize("form", ["csv", "parquet", "npy", "xlsx"])
@pytest.mark.parametrize("statistics", [["sum"], ["mean", "std", "min", "median", "max"]])
def test_summaries_go_by_their_numbers_in_every_format(tmp_path, form, statistics):
    rows = np.vstack([AB, PLOTS[["a", "b"]].agg(statistics).round(2)])
    frame = pd.DataFrame(rows, columns=["a", "b"]).assign(名=[f"行{i}" for i in range(len(rows))])
    path = tmp_path / f"t.{form}"
    if form == "npy":
        np.save(path, rows)
    else:
        getattr(frame, f"to_{form.replace('xlsx', 'excel')}")(path, index=False)
    np.testing.assert_array_equal(read(path)[0].values, AB)


def test_totals_above_and_between_the_rows():
    def with_rows(*rows):
        return read(pd.DataFrame(np.vstack(rows), columns=["a", "b"]).to_csv(index=False))

    np.testing.assert_array_equal(with_rows(AB.sum(0), AB)[0].values, AB)
    assert "settles it): row 6." in with_rows(AB[:4], AB[:4].sum(0), AB[4:])[1]
    content = 'who,n\np,900\nq,800\nr,650\ns,710\nTotal,"3,060"\n'
    assert len(read(content)[0].values) == 4


def test_ratings_that_equal_a_statistic_are_rows():
    random = np.random.default_rng(0)
    for _ in range(30):
        rows, items = random.integers(5, 15), random.integers(2, 7)
        noisy = 3 + random.normal(size=(rows, 1)) + random.normal(size=(rows, items)) / 2
        frame = pd.DataFrame(noisy.round().clip(1, 5)).add_prefix("q")
        assert len(read(frame.to_csv())[0].values) == rows


@pytest.mark.parametrize("code_in_the_mean", [-999, np.nan])
def test_a_summary_is_found_with_or_without_the_codes_in_it(code_in_the_mean):
    frame = PLOTS.set_index("site")
    frame.iloc[[2, 5]] = -999
    frame.loc["Mean"] = frame.replace(-999, code_in_the_mean).mean().round(3)
    table, notes = read(frame.to_csv(), missing=[-999])
    assert len(table.values) == 12 and "Kept" not in notes


def test_a_designs_centre_point_is_kept_with_a_warning():
    table, notes = read(CASES / "centre_point.csv")
    assert len(table.values) == 9 and "data.keep_rows settles it): row 10." in notes
    assert "summary" not in read(CASES / "centre_point.csv", keep_rows=10)[1]
    assert len(read(CASES / "centre_point.csv", skip_rows=10)[0].values) == 8


@pytest.mark.parametrize("factors", [2, 3, 7])
@pytest.mark.parametrize("response", ["none", "the mean", "another"])
def test_every_run_of_a_design_is_a_row(factors, response):
    corners = np.array(list(itertools.product([150.5, 1200.25], repeat=factors)))
    frame = pd.DataFrame(np.vstack([corners, corners.mean(0)])).add_prefix("x")
    if response != "none":
        y = np.random.default_rng(0).normal(60, 6, len(corners)).round(1)
        frame["y"] = [*y, y.mean().round(1) + (response == "another")]
    for rows in frame, frame[::-1]:
        assert len(read(rows.to_csv(index=False))[0].values) == len(frame)
