"""Tables and series as data sets: their splits, batches, keys and notes."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sample_tables import PLOTS, load

from aisle.data.tables.groups import load_groups
from aisle.data.tables.series import load_series
from aisle.errors import InputError
from aisle.experiment.config.components import call
from aisle.training.problem import batch_rows


def test_rows_are_held_out_only_when_asked():
    content = pd.DataFrame({"a": np.arange(20) / 8, "b": np.arange(20) ** 2}).to_csv(index=False)
    assert list(load(content, keep=["a", "b"]).splits) == ["train"]
    splits = load(content, validation=0.1, test=0.25, keep=["a", "b"]).splits
    assert [len(rows) for rows in splits.values()] == [13, 2, 5]
    assert sorted(np.concatenate(list(splits.values()))[:, 1]) == list(np.arange(20) ** 2)


@given(st.integers(1, 30), st.integers(1, 30), st.integers(1, 39))
def test_batches_depend_on_the_step_alone_and_repeat_no_row_in_an_epoch(rows, size, cut):
    size = min(size, rows)
    whole = batch_rows(0, rows, size, range(40))
    parts = [batch_rows(0, rows, size, span) for span in (range(cut), range(cut, 40))]
    np.testing.assert_array_equal(np.concatenate(parts), whole)
    epoch = whole[: rows // size]
    assert len(np.unique(epoch)) == epoch.size


def test_returns_are_not_taken_for_prices(tmp_path):
    (tmp_path / "r.csv").write_text("a\n0.1\n-0.2\n0.3\n")
    with pytest.raises(InputError, match=r"row 3, column 'a'.*transform=none"):
        load_series(str(tmp_path / "r.csv"))


def test_series_and_groups_take_the_readers_keys(tmp_path):
    days = pd.date_range("2020-01-25", periods=12).strftime("%Y%m%d")
    path = str(tmp_path / "t.csv")
    PLOTS.assign(day=days, month=range(202001, 202013)).to_csv(path, index=False)
    data = call("data", load_series, {"path": path, "missing": [60], "keep": ["month"]}, {})
    assert data.summary.names == ("a", "b", "month") and data.train[0][0, 0].isnan()
    assert "time order, by 'day'" in str(data.notes)
    (tmp_path / "t.csv").write_text("g,o,t\n1,0,3\n1,1,1\n2,0,4\n2,9,1\n2,1,5\n")
    assert load_groups(path, "g", "o", missing=9).train.sizes.tolist() == [2, 2]
    with pytest.raises(InputError, match=r"data\.mising.*data\.missing"):
        call("data", load_groups, {"mising": 9}, {})


@pytest.mark.slow
def test_the_notes_are_printed_and_stored_and_the_key_follows_the_numbers(workspace):
    wide = PLOTS.assign(**{f"a remark with a long name {i}": "x" for i in range(250)})
    wide.to_csv("t.csv", index=False)
    command = "experiment=table data.path=t.csv D=1 steps=2"
    assert "Left out text columns: site" in workspace.train(command)
    workspace.train(f"{command} data.keep_rows=[13] data.quotes=true")
    (run,) = workspace.runs()
    assert "data.header overrules" in run.tags["mlflow.note.content"]
    assert "long name 249." in workspace.artifact(run, "notes.txt").read_text()
    assert "1 in a" in workspace.train(f"{command} data.missing={{a:[60]}}")
