"""One bad run, plan or figure never takes the report down, and a user's text stays text in it."""

import io
import sqlite3
from contextlib import closing
from pathlib import Path

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from aisle.experiment.results.collect import Result, collect
from aisle.experiment.results.filters import Condition, contradicts
from aisle.experiment.results.frames import summary_table
from aisle.experiment.store.records import Experiment, Run
from aisle.report import build
from aisle.report.analysis.tables import escaped
from aisle.report.build import default_folder
from aisle.report.figures.style import Picture, theme


def edit(statement, *values):
    with closing(sqlite3.connect("mlruns/mlflow.db")) as database, database:
        assert database.execute(statement, values).rowcount


def test_a_plan_that_cannot_be_read_is_listed(workspace):
    store = workspace.store
    experiment = store.ensure_experiment("a")
    plans = ["{}", "[]", "", "null", '{"version": 1, "cells": [{"label": [1]}]}', '{"version": 9}']
    plans += ['{"version": 1, "cells": [7]}', '{"version": 1, "cells": [{"label": "K=1"}]}']
    Path("files/sweeps").mkdir(parents=True)
    for number, text in enumerate(plans):
        Path(f"files/sweeps/{number}.json").write_text(text)
    store.upload(experiment, Path("files"))
    gaps = collect(store, experiment)[1]
    assert [gap.kind for gap in gaps] == ["unread plan"] * 7 + ["missing"]
    assert "Upgrade" in gaps[5].detail


def test_a_report_says_what_it_lacks_and_writes_the_rest(workspace, released, monkeypatch):
    def figures(*_):
        (spoiled := Figure((1, 1))).text(0, 0, r"$\unknown$", parse_math=True)
        yield Picture("spoiled", "", "", spoiled)
        yield Picture("sound", "", "", Figure((1, 1)))
        raise KeyError("K")

    monkeypatch.setattr(build, "FIGURES", dict.fromkeys(build.FIGURES, figures))
    ids = {name: released[name]["id"] for name in ("study", "snr", "table", "own_model")}
    runs = {run.id: run for run in workspace.runs()}
    curves = [workspace.artifact(runs[ids[name]], "curves.parquet") for name in ("snr", "study")]
    curves[1].write_bytes(curves[0].read_bytes())
    edit("DELETE FROM params WHERE run_uuid = ? AND key = 'K'", ids["table"])
    edit("DELETE FROM latest_metrics WHERE run_uuid = ? AND key = 'snr_se'", ids["snr"])
    edit("UPDATE params SET value = ? WHERE key = 'seed'", str(10**23))

    text = workspace.report("--experiment released --out out", code=1)
    page = Path("out/index.html").read_text(encoding="utf-8")
    for said in ("2 of the finished runs could not be read", "The figure spoiled", "Some figures"):
        assert said in text and said in page
    assert "Its param K is missing" in page and Path("out/sound.pdf").exists()
    summary = pd.read_csv("out/summary.csv", dtype=str)
    assert set(summary["run_id"]) == {ids["snr"], ids["own_model"]}
    assert set(summary["seed"]) == {str(10**23)}
    assert pd.read_csv("out/ranking.csv")["rank"].tolist() == [1]


@pytest.mark.parametrize("seed", [2**53 + 1, 2**63, 10**23 + 1])
def test_a_large_seed_keeps_every_digit_and_its_order(seed):
    run = Run("id", "1", "", "FINISHED", "", {}, {}, {}, 0)
    results = [Result(run, {"K": "1", "seed": str(s)}, {}, np.array([1])) for s in (seed, 95)]
    assert summary_table(results)["seed"].tolist() == [95, seed]


def test_each_experiment_has_a_folder_of_its_own():
    names = ["lr/0.1", "lr_0_1", "lr 0.1", "lr_0_1_9", "x" * 81, "x" * 82]
    experiments = [Experiment(str(id), name, "") for id, name in enumerate(names, 8)]
    folders = [default_folder(experiment, experiments) for experiment in experiments]
    assert len(set(folders)) == len(names)
    assert folders[0] == default_folder(experiments[0], []) == Path("report/lr_0_1")


def test_a_filter_tells_names_apart_by_their_text():
    def accepts(written, value):
        return Condition.parse(written).accepts(value)

    assert accepts("tags.v=1.10,2", "1.10") and not accepts("tags.v=1.10,2", "1.1")
    assert not accepts("data.sheet=2024_01", "202401")
    assert accepts("data.exclude=[âge,b],[c]", "['âge', 'b']")
    where = [Condition.parse("data.path=my file.csv"), Condition.parse("tags.v=1.10")]
    assert not contradicts("K=1 data.path='my file.csv' +tracking.tags.v='1.10'", where)
    assert contradicts("data.path='my file.csv' +tracking.tags.v=1.1", where)


def test_a_matplotlibrc_cannot_hand_labels_to_tex():
    with mpl.rc_context({"text.usetex": True}), theme():
        (figure := Figure((1, 1))).suptitle("cost_$_tax_$")
        figure.savefig(image := io.BytesIO(), format="svg")
    assert b"cost_$_tax_$" in image.getvalue()


def test_latex_joins_no_letters():
    assert escaped("a--b ''c'' ?` 5%") == r"a-{}-b '{}'c'{}' ?{}` 5\%"
