"""A run says what ran, on what, and how it ended."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from workspace import TINY

from aisle.evaluation.history import has_blown_up
from aisle.experiment import load_curves, load_run, load_summary
from aisle.experiment.runs.identity import deciding_settings
from aisle.experiment.runs.training import Training

ROWS = ["1.5,2", "3,1", "2,7", "4,4.5", "0,3"]
TABLE = "experiment=table data.path=rows.csv D=1 steps=3 evaluation_K=20"


def write_rows(rows):
    Path("rows.csv").write_text("\n".join(["x,y", *rows, ""]))


@pytest.mark.parametrize(
    "model",
    [
        "Shifted",
        "FromZero",
        "FromNumPy",
        "KeepsTruth",
        "DrawsTruthWhenBuilt",
        "SetsItselfToTheTruth",
    ],
)
def test_the_truth_is_apart_from_the_start_and_the_same_for_every_seed(mine, model):
    mine.train(f"-m model=mine model._target_=mine.{model} seed=0,1 N=1000 steps=1")
    first, second = (mine.curves(run).iloc[0] for run in mine.runs())
    assert first["data_mean"] == second["data_mean"]
    assert (first["shift"] == second["shift"]) == (model == "FromZero")
    for start in (first, second):  # the mean of the data has a standard error of 0.045
        assert abs(start["shift"] - start["data_mean"]) > 0.2
        assert start.get("truth", start["data_mean"]) == pytest.approx(start["data_mean"], abs=0.15)


def test_a_released_run_that_began_at_the_truth_is_trained_anew(workspace, released):
    stored = released["own_truth"]
    assert ": finished" in workspace.train(stored["command"])
    assert workspace.runs()[-1].key != stored["key"]
    assert ": reused" in workspace.train(stored["command"])
    assert load_summary("own_truth")["data.truth"].tolist() == ["separate"]
    assert "1 finished, 1 superseded" in workspace.report()


def test_a_finished_cell_builds_no_model_and_a_new_one_few(mine):
    write_rows(ROWS)
    # Simulated data are known only from a model and its truth, built with the meter and without.
    for data, most, again in (("data=table data.path=rows.csv N=null", 4, 0), ("", 10, 4)):
        mine.train(f"-m model=mine K=1,2,3 {data}")
        assert len(Path("built.log").read_text()) == most
        Path("built.log").write_text("")
        assert "3 already finished" in mine.train(f"-m model=mine K=1,2,3 {data}")
        assert len(Path("built.log").read_text()) == again


def test_a_final_likelihood_of_nan_fails_the_run(mine):
    text = mine.train("model=mine model._target_=mine.UndefinedWhenScored", code=1)
    assert "NaN or +inf in 400 of 400 test rows" in text
    assert [run.status for run in mine.runs()] == ["FAILED"]


def test_a_fit_that_blew_up_is_flagged_and_kept_out_of_the_figures(mine):
    text = mine.train("-m model=mine optimiser.rate=0.01,300")
    assert text.count("with divergence") == 1
    assert "1 of the finished runs have divergence" in mine.report("--out out")
    summary = pd.read_csv("out/summary.csv").set_index("optimiser.rate")
    assert summary["diverged"].to_dict() == {0.01: 0, 300: 1}
    assert summary["log_likelihood/test"][300] < -1000
    assert len(list(Path("out").glob("fit-*.png"))) == 1


@pytest.mark.parametrize(
    ("bounds", "score", "expected"),
    [
        ([-12, -7, -7.4], -7, False),
        ([-7, -7.2], -7, False),
        ([-500, -90, -95], -95, False),
        ([-np.inf, -np.inf], -3, False),
        ([-12, -7, -1.4e6], -1.4e6, True),
        ([-1e9, -7, -1.4e6], -1.4e6, True),
        ([-500, -600], -600, True),
        ([-12, -7], np.nan, True),
    ],
)
def test_what_counts_as_blowing_up(bounds, score, expected):
    assert has_blown_up(np.array(bounds, float), score) == expected


def test_an_exit_in_a_model_fails_its_cell_alone(mine):
    text = mine.train("-m model=mine model._target_=mine.Exits K=1,2,3", code=1)
    assert "SystemExit" in text and "mine.py" in text
    assert [run.status for run in mine.runs()] == ["FINISHED", "FAILED", "FINISHED"]


def test_null_is_a_setting_unless_it_is_the_default(mine):
    counts = []
    for setting in ("", "+model.note=null", "+model.clip=null", "+model.note=None"):
        mine.train(f"model=mine {setting}")
        counts.append(len(mine.runs()))
    assert counts == [1, 1, 2, 3]
    assert len(load_summary()) == 3


def test_a_released_run_with_a_null_does_not_stand_in_for_the_default(workspace, released):
    command = released["null_setting"]["command"]
    assert ": finished" in workspace.train(command.replace("+model.clip=null", ""))
    assert released["null_setting"]["id"] in workspace.train(command)
    assert len(load_summary("null_setting")) == 2


def test_long_settings_stay_apart(mine):
    mine.train(f"-m model=mine +model.note={'x' * 6000}a,{'x' * 6000}b")
    assert len({run.params["model.note"] for run in mine.runs()}) == 2
    mine.report("--out out")
    titles = re.findall(r'alt="([^"]*)', Path("out/index.html").read_text())
    assert len(set(titles)) == 2 and max(map(len, titles)) < 200


def test_released_long_settings_stay_apart(workspace, released):
    assert load_summary("long_setting")["model.note"].nunique() == 2


def test_keys_are_left_out_by_their_whole_names():
    params = dict.fromkeys(["data.header", "data.header_rows", "force", "forced", "variants"], "1")
    assert set(deciding_settings(params)) == {"data.header_rows", "forced", "variants"}


def test_exports_follow_a_tables_lines(workspace):
    def lines_and_values(rows):
        write_rows(rows)
        run_id = re.search(r"Run (\w+)", workspace.train(TABLE))[1]
        run = workspace.store.run(run_id)
        means = pd.read_csv(workspace.artifact(run, "posterior_means.csv"))
        imputed = pd.read_csv(workspace.artifact(run, "imputed.csv"))
        return run, dict(zip(means["row"], imputed["y"], strict=True))

    first, before = lines_and_values(ROWS)
    second, after = lines_and_values([*ROWS[:2], "NA,NA", *ROWS[2:]])
    _, moved = lines_and_values([*ROWS[:3], "NA,NA", *ROWS[3:]])
    assert (before[4], after[5], moved[4]) == (7, 7, 7)
    assert second.key == first.key
    assert lines_and_values(ROWS)[0].id == first.id
    assert len(load_summary()) == 1


def test_a_released_tables_exports_are_checked_too(workspace, released):
    lines = Path("survey.csv").read_text().splitlines()
    blank = next(i for i, line in enumerate(lines) if set(line.split(",")) == {"NA"})
    lines.insert(blank + 2, lines.pop(blank))
    Path("survey.csv").write_text("\n".join(lines))
    assert ": finished" in workspace.train(released["table"]["command"])
    assert workspace.runs()[-1].key == released["table"]["key"]


@pytest.mark.parametrize(
    ("overrides", "labels"),
    [
        (
            "estimator.name=iwae optimiser.name=sga weights.ess_target=0.8",
            {"estimator": "iwae", "optimiser": "sga", "weights": "regularised"},
        ),
        (
            "model.correlation=.5 +proposal.variance=2 weights=regularised weights.ess_target=null",
            {"model": "gaussian_correlated", "proposal": "affine_fixed", "weights": "standard"},
        ),
        (
            "estimator=aisle_alpha +estimator.reparametrised=false weights.exponent=0.3",
            {"estimator": "aisle_alpha_norep", "weights": "fixed_exponent"},
        ),
        ("estimator=rws weights=regularised weights.ess_target=0.5", {"estimator": "rws"}),
    ],
)
def test_labels_come_from_what_ran(workspace, overrides, labels):
    workspace.train(f"{TINY} {overrides}")
    (run,) = workspace.runs()
    assert labels.items() <= run.params.items()
    assert labels.items() <= load_summary().iloc[0].to_dict().items()
    assert run.name.startswith(f"{run.params['estimator']} ")


def test_a_released_run_is_relabelled_and_counted_once(workspace, released):
    assert load_summary("set_by_key").loc[0, ["estimator", "optimiser"]].tolist() == ["iwae", "sga"]
    choices = "estimator=iwae optimiser=sga weights=regularised"
    workspace.train(f"{TINY} {choices} tracking.experiment=set_by_key")
    assert len(load_summary("set_by_key")) == 1


def test_a_models_metrics_overwrite_nothing(mine):
    mine.train("model=mine model._target_=mine.Scored")
    (run,) = mine.runs()
    assert {1, 2, 3, 4, -5, 6, 7} <= set(run.metrics.values())
    assert run.metrics["top_1"] == 3 and run.metrics["ess"] > 0
    expected = {"top@1": 1, "top%1": 2, "error (%)": 4, "model/ess": -5, "model/K": 7, "K": 10}
    for table in (load_summary(), load_curves()):
        assert expected.items() <= table.iloc[-1].to_dict().items()


def test_released_metrics_get_their_names_back(workspace, released):
    row = load_summary("odd_metrics").iloc[0]
    assert row["error (%)"] == 12.5 and row["top@1"] != row["top%1"]


@pytest.mark.parametrize(
    ("name", "damage", "retrained"),
    [
        ("curves.parquet", lambda content: content[:200], True),
        ("parameters.pt", lambda content: content[:900] + bytes(300) + content[1200:], True),
        ("parameters.pt", None, True),
        ("config.yaml", lambda content: content[:40], False),
        ("imputed.csv", None, False),
        ("curves.png", lambda content: content[:-1], False),
    ],
)
def test_the_same_command_mends_damaged_artifacts(workspace, name, damage, retrained):
    write_rows(ROWS)
    workspace.train(f"-m {TABLE}")
    (run,) = workspace.runs()
    path = workspace.artifact(run, name)
    whole = {file.name: file.read_bytes() for file in path.parent.iterdir()}
    curves = workspace.curves(run)
    path.write_bytes(damage(whole[name])) if damage else path.unlink()

    steps, advance = [], Training.advanced
    workspace.monkeypatch.setattr(Training, "advanced", lambda *a: steps.append(advance(*a)))
    assert "Mending" in workspace.train(f"-m {TABLE}")
    assert bool(steps) == retrained
    assert [(r.id, r.status) for r in workspace.runs()] == [(run.id, "FINISHED")]
    mended = {file.name: file.read_bytes() for file in path.parent.iterdir()}
    if retrained:  # on another clock
        del mended["curves.parquet"], whole["curves.parquet"]
    assert mended == whole and workspace.curves(run).equals(curves)
    assert len(workspace.store._client.get_metric_history(run.id, "bound/train")) == 4
    assert "1 already finished" in workspace.train(f"-m {TABLE}")


@pytest.mark.parametrize("kind", ["study", "snr", "own_model"])
@pytest.mark.parametrize("name", ["curves.parquet", "config.yaml"])
def test_a_released_run_is_mended_too(workspace, released, kind, name):
    stored = released[kind]
    path = workspace.artifact(workspace.store.run(stored["id"]), name)
    path.write_bytes(path.read_bytes()[:60])
    assert stored["id"] in workspace.train(stored["command"])
    assert load_run(stored["id"]).config["steps"] > 0
    assert workspace.curves(workspace.store.run(stored["id"]))["step"].max() > 0
    assert name in json.loads(workspace.store.run(stored["id"]).tags["aisle.artifact_sizes"])
