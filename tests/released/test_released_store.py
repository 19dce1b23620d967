"""The runs that 8a1d304 stored are reused, resumed, loaded and reported."""

import re
from pathlib import Path

import pandas as pd
import pytest
import torch
from workspace import RELEASED

import aisle
from aisle.experiment import load_run

ORDINARY = ["study", "snr", "table", "own_model"]


def stored(workspace, record):
    return {run.id: run for run in workspace.runs()}[record["id"]]


def assert_same_numbers(workspace, run, record):
    # Room for another CPU's rounding. Other particles move the table's fit by less than 1e-3.
    close = {"rel": 1e-7 if run.params["dtype"] == "float64" else 1e-3, "abs": 1e-6, "nan_ok": True}
    expected = {name: v for name, v in record["metrics"].items() if name != "seconds/train"}
    assert {name: run.metrics[name] for name in expected} == pytest.approx(expected, **close)
    assert run.metrics["seconds/train"] > 0
    # Training forgets its past, so a lost optimiser state shows only in the earlier steps.
    for name, history in record["histories"].items():
        curve = workspace.curves(run).groupby("step")[name.removesuffix("/median")].median()
        assert {str(step): v for step, v in curve.items()} == pytest.approx(history, **close)


@pytest.mark.parametrize("name", [*ORDINARY, "set_by_key", "null_setting", "odd_metrics"])
def test_a_finished_run_is_reused(workspace, released, name):
    record = released[name]
    assert record["id"] in workspace.train(record["command"])
    assert "1 already finished" in workspace.train(f"-m {record['command']}")
    assert len(workspace.runs()) == len(released)
    run = stored(workspace, record)
    assert run.status == "FINISHED"
    assert run.metrics["seconds/train"] == record["metrics"]["seconds/train"]


@pytest.mark.parametrize("name", ORDINARY)
def test_a_fresh_run_has_the_same_metrics_and_files(workspace, released, name):
    record = released[name]
    workspace.train(f"{record['command']} force=true")
    old, new = stored(workspace, record), workspace.runs()[-1]
    assert new.id != old.id
    assert_same_numbers(workspace, new, record)
    assert old.params.keys() <= new.params.keys()
    assert set(workspace.curves(old)) <= set(workspace.curves(new))
    torch.testing.assert_close(*map(workspace.parameters, (new, old)), rtol=1e-3, atol=1e-4)
    for path in workspace.artifact(old, "config.yaml").parent.iterdir():
        fresh = workspace.artifact(new, path.name)
        if path.suffix == ".csv":
            table = pd.read_csv(path)
            pd.testing.assert_frame_equal(pd.read_csv(fresh)[list(table)], table, atol=1e-4)


@pytest.mark.parametrize("name", ["interrupted_study", "interrupted_fit"])
def test_an_interrupted_run_is_resumed(workspace, released, name):
    record = released[name]
    assert stored(workspace, record).status == "KILLED"
    text = workspace.train(record["command"])
    step, steps = map(int, re.search(r"Resuming from step (\d+) of (\d+)", text).groups())
    assert 0 < step < steps / 2
    run = stored(workspace, record)
    assert run.status == "FINISHED" and len(workspace.runs()) == len(released)
    assert_same_numbers(workspace, run, record["undisturbed"])
    assert not Path(f"mlruns/checkpoints/{run.id}.pt").exists()


def test_an_interrupted_sweep_is_completed(workspace, released):
    text = workspace.train(released["interrupted_study"]["sweep"])
    assert "1 already finished" in text and "Resuming from step" in text
    assert len(workspace.runs()) == len(released) + 1
    assert len(list(Path().glob("mlruns/artifacts/*/sweeps/*.json"))) == 1
    assert stored(workspace, released["interrupted_study"]).status == "FINISHED"


@pytest.mark.parametrize("name", [*ORDINARY, "null_setting"])
def test_a_finished_run_loads(workspace, released, name):
    for table in Path().glob("*.csv"):
        table.unlink()
    workspace.monkeypatch.syspath_prepend(Path.cwd())
    run = stored(workspace, released[name])
    loaded = load_run(run.id)
    workspace.train("--cfg job")  # forgets the modules that were imported from this folder
    states = {part: dict(getattr(loaded, part).state_dict()) for part in ("model", "proposal")}
    torch.testing.assert_close(states, workspace.parameters(run), rtol=0, atol=0)
    assert loaded.config["K"] == int(run.params["K"]) and not loaded.model.training
    assert getattr(loaded.model, "clip", None) is None


def test_a_loaded_fit_gives_its_stored_posterior_means(workspace, released):
    run = stored(workspace, released["table"])
    model, proposal, _ = load_run(run.id, tracking_uri="sqlite:///mlruns/mlflow.db")
    x = torch.tensor(pd.read_csv("survey.csv", skiprows=1).to_numpy())
    particles = aisle.posterior(lambda z: model.log_joint(z, x), proposal(x), K=2000)
    means = pd.read_csv(workspace.artifact(run, "posterior_means.csv"))
    found = particles.expectation()[means["row"].to_numpy() - 3, 0].numpy()
    assert abs(found - means["z1"]).mean() < 0.3 * means["z1"].std()  # stored from 20 particles


def test_a_loaded_fit_scores_its_own_file_by_name(workspace, released):
    run = stored(workspace, released["table"])
    scores = load_run(run.id).score(pd.read_csv("survey.csv", skiprows=1).iloc[:, ::-1])
    means = pd.read_csv(workspace.artifact(run, "posterior_means.csv"))
    found = scores["z1"].to_numpy()[means["row"].to_numpy() - 3]
    assert abs(found - means["z1"]).mean() < 0.3 * means["z1"].std()


def test_the_store_is_reported(workspace, released):
    text = workspace.report("--experiment released --out out --ui http://127.0.0.1:5001")
    for count in ("4 finished", "2 interrupted", "1 missing", "1 skipped"):
        assert count in text
    assert "missing: estimator=vimco K=10" in text and "skipped: estimator=vimco K=1 " in text
    expected, found = (
        pd.read_csv(path, dtype={"run_id": str}).set_index("run_id").sort_index()
        for path in (RELEASED / "summary.csv", "out/summary.csv")
    )
    found["diverged"] = found["diverged"].where(expected["task"] != "fit")  # blank in 8a1d304
    pd.testing.assert_frame_equal(found[list(expected)], expected, rtol=1e-12)
    page = Path("out/index.html").read_text()
    assert all(f"/runs/{released[name]['id']}" in page for name in ORDINARY)
    for figure in ("study-gaussian_diagonal", "snr", "fit-factor", "fit-counts"):
        assert Path(f"out/{figure}.png").exists() and Path(f"out/{figure}.pdf").exists()
