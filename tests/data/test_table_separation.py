"""Coefficients of a logistic regression that have no finite estimate."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from aisle.data.tables.groups import load_groups
from aisle.models.random_intercept import RandomIntercept

CASE = Path(__file__).parent / "cases/separation.csv"


def named(path, **options):
    notes = load_groups(str(path), "site", "y", **options).notes
    found = [note for note in notes if "no finite estimate" in note]
    return found[0].removeprefix("Warning: ").split(" ha")[0].split(", ") if found else []


def written(folder, **columns):
    table = pd.DataFrame(columns)
    table.assign(site=table.index % 2, y=table["y"].astype(int)).to_csv(
        folder / "t.csv", index=False
    )
    return folder / "t.csv"


def test_a_label_with_one_outcome_is_named_alone():
    assert named(CASE) == ["layer[top]"]
    assert named(CASE, terms=["x"]) == []


def test_a_first_label_with_one_outcome_takes_its_contrasts_along(tmp_path):
    table = pd.read_csv(CASE).replace("top", "apex")
    assert named(written(tmp_path, **table)) == ["intercept", "layer[low]", "layer[mid]"]


@pytest.mark.parametrize("unit", [1e-6, 1, 1e9])
def test_a_sum_of_terms_can_separate_and_one_row_can_prevent_it(tmp_path, unit):
    a, b = np.random.default_rng(0).standard_normal((2, 5000))
    y = a + b > 0
    assert named(written(tmp_path, a=a * unit, b=b, y=y)) == ["intercept", "a", "b"]
    y[np.argsort(a + b)[2000]] = True
    assert named(written(tmp_path, a=a * unit, b=b, y=y)) == []


@given(st.lists(st.tuples(st.integers(-3, 3), st.booleans()), min_size=4, max_size=9))
def test_one_term_separates_just_when_its_two_ranges_at_most_touch(tmp_path_factory, rows):
    x, y = map(np.array, zip(*rows, strict=True))
    assume(np.ptp(x) and y.any() and not y.all())
    apart = x[y].min() >= x[~y].max() or x[~y].min() >= x[y].max()
    assert ("x" in named(written(tmp_path_factory.mktemp("t"), x=x, y=y), terms=["x"])) == apart


def test_the_export_leaves_it_blank_and_names_the_event():
    data = load_groups(str(CASE), "site", "y")
    table = pd.DataFrame(
        {
            name: column.detach() if name == "value" else column
            for name, column in RandomIntercept(data.summary)
            .double()
            .tables(None, data.train)["coefficients"]
            .items()
        }
    )
    assert table["term"][table["value"].isna()].tolist() == ["layer[top]"]
    assert set(table["event"]) == {"y is 1"}
