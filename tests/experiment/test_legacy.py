"""Runs of release 0.1.0 are recognised where they are right, and only there."""

import json
from pathlib import Path

import pytest
from workspace import TINY

from aisle.experiment import load_run, load_summary


@pytest.mark.slow
def test_a_released_run_that_began_at_the_truth_is_trained_anew(workspace, released):
    stored = released["own_truth"]
    assert ": finished" in workspace.train(stored["command"])
    assert workspace.runs()[-1].key != stored["key"]
    assert ": reused" in workspace.train(stored["command"])
    assert load_summary("own_truth")["data.truth"].tolist() == ["separate"]
    assert "1 finished, 1 superseded" in workspace.report()


def test_a_released_run_with_a_null_does_not_stand_in_for_the_default(workspace, released):
    command = released["null_setting"]["command"]
    assert ": finished" in workspace.train(command.replace("+model.clip=null", ""))
    assert released["null_setting"]["id"] in workspace.train(command)
    assert len(load_summary("null_setting")) == 2


def test_released_long_settings_stay_apart(workspace, released):
    assert load_summary("long_setting")["model.note"].nunique() == 2


def test_a_released_tables_exports_are_checked_too(workspace, released):
    lines = Path("survey.csv").read_text().splitlines()
    blank = next(i for i, line in enumerate(lines) if set(line.split(",")) == {"NA"})
    lines.insert(blank + 2, lines.pop(blank))
    Path("survey.csv").write_text("\n".join(lines))
    assert ": finished" in workspace.train(released["table"]["command"])
    assert workspace.runs()[-1].key == released["table"]["key"]


def test_a_released_run_is_relabelled_and_counted_once(workspace, released):
    assert load_summary("set_by_key").loc[0, ["estimator", "optimiser"]].tolist() == ["iwae", "sga"]
    choices = "estimator=iwae optimiser=sga weights=regularised"
    workspace.train(f"{TINY} {choices} tracking.experiment=set_by_key")
    assert len(load_summary("set_by_key")) == 1


def test_released_metrics_get_their_names_back(workspace, released):
    row = load_summary("odd_metrics").iloc[0]
    assert row["error (%)"] == 12.5 and row["top@1"] != row["top%1"]


@pytest.mark.parametrize("kind", ["study", "snr", "own_model"])
@pytest.mark.parametrize("name", ["curves.parquet", "config.yaml"])
@pytest.mark.slow_after(1)
def test_a_released_run_is_mended_too(workspace, released, kind, name):
    stored = released[kind]
    path = workspace.artifact(workspace.store.run(stored["id"]), name)
    path.write_bytes(path.read_bytes()[:60])
    assert stored["id"] in workspace.train(stored["command"])
    assert load_run(stored["id"]).config["steps"] > 0
    assert workspace.curves(workspace.store.run(stored["id"]))["step"].max() > 0
    assert name in json.loads(workspace.store.run(stored["id"]).tags["aisle.artifact_sizes"])
