"""A labelled total or mean is dropped, one without a label is a doubt, and real rows stay."""

import numpy as np
import pandas as pd
import pytest
from sample_tables import AB, CASES, PLOTS, asked, read

from aisle.data.tables.doubts import as_stored


@pytest.mark.parametrize("form", ["csv", "parquet", "npy", "xlsx"])
@pytest.mark.parametrize("statistics", [["mean"], ["mean", "std", "min", "median", "max"]])
def test_a_summary_without_a_label_is_a_doubt_in_every_format(tmp_path, form, statistics):
    rows = np.vstack([AB, PLOTS[["a", "b"]].agg(statistics).round(2)])
    frame = pd.DataFrame(rows, columns=["a", "b"]).assign(名=[f"行{i}" for i in range(len(rows))])
    path = tmp_path / f"t.{form}"
    if form == "npy":
        np.save(path, rows)
    else:
        getattr(frame, f"to_{form.replace('xlsx', 'excel')}")(path, index=False)
    first = len(AB) + 1 + (form in ("csv", "xlsx"))
    lines = list(range(first, first + len(statistics)))
    assert f"data.skip_rows={lines}".replace(" ", "") in asked(path)
    np.testing.assert_array_equal(read(path, skip_rows=lines)[0].values, AB)
    with as_stored(drops_summaries=True):
        np.testing.assert_array_equal(read(path)[0].values, AB)


def test_totals_above_and_between_the_rows():
    def with_rows(*rows):
        return asked(pd.DataFrame(np.vstack(rows), columns=["a", "b"]).to_csv(index=False))

    for rows in (AB.sum(0), AB), (AB, AB.sum(0)), (AB[:4], AB[:4].sum(0), AB[4:]):
        table, _ = read(pd.DataFrame(np.vstack(rows), columns=["a", "b"]).to_csv(index=False))
        np.testing.assert_array_equal(table.values, AB)
    assert "data.skip_rows=[6]" in with_rows(AB[:4], AB[:4].sum(0), AB[4:], AB + 0.5)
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
    assert len(read(frame.to_csv(), missing=[-999])[0].values) == 12


def test_a_designs_centre_point_is_a_doubt():
    assert "data.keep_rows=[10]" in asked(CASES / "centre_point.csv")
    assert len(read(CASES / "centre_point.csv", keep_rows=10)[0].values) == 9
    assert len(read(CASES / "centre_point.csv", skip_rows=10)[0].values) == 8
