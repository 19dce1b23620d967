"""The runs that each release stored are reused, resumed, loaded and reported."""

import re
from pathlib import Path

import pandas as pd
import pytest
import torch
from workspace import RELEASED, RELEASES, pinned

import aisle
from aisle.experiment import load_curves, load_run, load_summary, train

RUNS = pinned("runs.json")
ORDINARY = ["study", "snr", "table", "own_model"]  # of 0.1.0, whose other runs are odd on purpose
FINISHED = {
    release: [name for name, run in runs.items() if run["status"] == "FINISHED"]
    for release, runs in RUNS.items()
}
NOT_RESPELLED = "^(?!error _V_)"  # as MLflow spells the own model's metric "error (V)"
# The clock, aisle-score's metrics, and the check that has had a second start since 0.4.0.
NOT_TRAINED = re.compile("seconds/|tight_|slack/|entropy/|checked_slack")
SAMPLED = ("posterior_means.csv", "imputed.csv")  # each release may use other draws for these
REUSED_QUICKLY = ["own_estimator", "early_stopped", "typed_table", "sequence", "grouped_table"]


def runs_of(release, names, quick=None):
    """Given `quick`, the runs that it does not name are marked slow."""
    marks = {name: () if name in (quick or names) else pytest.mark.slow for name in names}
    return [pytest.param(release, name, marks=marks[name]) for name in names]


def for_runs(*groups):
    return pytest.mark.parametrize(("release", "name"), [run for runs in groups for run in runs])


def stored(workspace, record):
    return {run.id: run for run in workspace.runs()}[record["id"]]


def assert_same_numbers(workspace, run, record):
    # Room for another CPU's rounding. Other particles move the table's fit by less than 1e-3.
    close = {"rel": 1e-7 if run.params["dtype"] == "float64" else 1e-3, "abs": 1e-6, "nan_ok": True}
    expected = {name: v for name, v in record["metrics"].items() if not NOT_TRAINED.match(name)}
    assert {name: run.metrics[name] for name in expected} == pytest.approx(expected, **close)
    assert run.metrics["seconds/train"] > 0
    # Training forgets its past, so a lost optimiser state shows only in the earlier steps.
    for name, history in record["histories"].items():
        curve = workspace.curves(run).groupby("step")[name.removesuffix("/median")].median()
        assert {str(step): v for step, v in curve.items()} == pytest.approx(history, **close)


@for_runs(
    runs_of("0.1.0", [*ORDINARY, "set_by_key", "null_setting", "odd_metrics"], quick=ORDINARY),
    runs_of("0.2.0", FINISHED["0.2.0"], quick=REUSED_QUICKLY),
    runs_of("0.3.0", FINISHED["0.3.0"], quick=["scheduled_study", "dated_series", "own_model"]),
)
def test_a_finished_run_is_reused(workspace, released, name):
    record = released[name]
    assert record["id"] in workspace.train(record["command"])
    assert "1 already finished" in workspace.train(f"-m {record['command']}")
    assert len(workspace.runs()) == len(released)
    run = stored(workspace, record)
    assert run.status == "FINISHED"
    assert run.metrics["seconds/train"] == record["metrics"]["seconds/train"]


@for_runs(
    runs_of("0.1.0", ORDINARY),
    runs_of("0.2.0", FINISHED["0.2.0"], quick=["early_stopped"]),
    runs_of("0.3.0", FINISHED["0.3.0"]),
)
@pytest.mark.slow_after(1)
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
        if path.name.startswith("tight_"):  # aisle-score added it
            continue
        fresh = workspace.artifact(new, path.name)
        if path.suffix == ".csv":
            table = pd.read_csv(path)
            again = pd.read_csv(fresh)[list(table)]
            if path.name in SAMPLED:
                numbers = table.select_dtypes("number")
                assert (abs(again[list(numbers)] - numbers).mean() <= 0.3 * numbers.std()).all()
            else:
                pd.testing.assert_frame_equal(again, table, atol=1e-4)


@for_runs(
    runs_of("0.1.0", ["interrupted_study", "interrupted_fit"]),
    runs_of("0.2.0", ["interrupted_fit"]),
    runs_of("0.3.0", ["interrupted_fit"]),
)
@pytest.mark.slow_after(1)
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


@pytest.mark.slow
def test_an_interrupted_sweep_is_completed(workspace, released):
    text = workspace.train(released["interrupted_study"]["sweep"])
    assert "1 already finished" in text and "Resuming from step" in text
    assert len(workspace.runs()) == len(released) + 1
    assert len(list(Path().glob("mlruns/artifacts/*/sweeps/*.json"))) == 1
    assert stored(workspace, released["interrupted_study"]).status == "FINISHED"


@pytest.mark.parametrize("release", ["0.2.0"])
@pytest.mark.slow
def test_a_half_finished_group_ends_as_if_undisturbed(workspace, released):
    group = [record for name, record in released.items() if name.startswith("group_")]
    assert [stored(workspace, record).status for record in group] == ["KILLED"] * 3
    text = workspace.train(released["group_ahead"]["sweep"])
    steps = re.findall(r"Resuming from step (\d+) of", text)
    assert "1 already finished" in text and len(steps) == 3 and len(set(steps)) == 2
    assert len(workspace.runs()) == len(released)
    for record in group:
        run = stored(workspace, record)
        assert run.status == "FINISHED"
        assert_same_numbers(workspace, run, record["undisturbed"])
        assert not Path(f"mlruns/checkpoints/{run.id}.pt").exists()


@pytest.mark.parametrize("release", ["0.2.0"])
def test_python_reuses_a_run_until_its_helper_module_changes(workspace, released):
    record = released["own_model"]
    assert train(*record["command"].split())["run_id"].tolist() == [record["id"]]
    helper = Path("units.py")
    helper.write_text(helper.read_text().replace("/ 1024", "/ 512"))
    assert record["id"] not in workspace.train(record["command"])
    assert len(workspace.runs()) == len(released) + 1


@pytest.mark.parametrize("release", ["0.3.0"])
def test_a_stored_custom_score_is_not_computed_again(workspace, released):
    text = workspace.score("own_score.spread --experiment released --rows 6")
    assert "3 done before" in text


@for_runs(
    runs_of("0.1.0", [*ORDINARY, "null_setting"]),
    runs_of("0.2.0", FINISHED["0.2.0"]),
    runs_of("0.3.0", FINISHED["0.3.0"]),
)
@pytest.mark.slow_after(8)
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


@pytest.mark.parametrize("release", ["0.2.0"])
def test_a_loaded_typed_table_scores_its_own_file(workspace, released):
    run = stored(workspace, released["typed_table"])
    scores = load_run(run.id).score("survey.csv")
    means = pd.read_csv(workspace.artifact(run, "posterior_means.csv"), index_col="row")["z1"]
    assert {"z1", "z1_sd", "log_likelihood"} <= set(scores) and len(scores) == len(means)
    assert abs(scores["z1"] - means).mean(skipna=False) < 0.3 * means.std()


@pytest.mark.filterwarnings("ignore:.*cells have no result")
@pytest.mark.parametrize(
    ("release", "experiment"),
    [
        *((name, "released") for name in RELEASES),
        pytest.param("0.2.0", "others", marks=pytest.mark.slow),
        pytest.param("0.3.0", "others", marks=pytest.mark.slow),
    ],
)
def test_the_loaders_give_the_stored_numbers(workspace, released, experiment):
    summary = load_summary(experiment).set_index("run_id")
    curves = load_curves(experiment)
    records = [
        record
        for record in released.values()
        if record["status"] == "FINISHED" and f"experiment={experiment}" in record["command"]
    ]
    assert set(summary.index) == set(curves["run_id"]) == {record["id"] for record in records}
    for record in records:
        run = stored(workspace, record)
        written = pd.read_parquet(workspace.artifact(run, "curves.parquet"))
        loaded = curves[curves["run_id"] == run.id].reset_index(drop=True)
        pd.testing.assert_frame_equal(loaded[list(written)], written, check_dtype=False)
        finals = pd.Series(record["metrics"]).dropna()  # MLflow shows an infinity as NaN
        finals = finals.filter(regex=NOT_RESPELLED)
        if "step/best" in finals:  # the summary is of that step, and MLflow shows the last
            best = written.set_index("step").loc[finals["step/best"]]
            finals.update(best.filter(regex="^(?!seconds/)"))
        assert dict(summary.loc[run.id, finals.index]) == pytest.approx(dict(finals))


# What the report says of the experiment's cells, and the figures that it draws.
REPORTS = {
    "0.1.0": (
        [
            "4 finished",
            "2 interrupted",
            "1 missing",
            "1 skipped",
            "missing: estimator=vimco K=10",
            "skipped: estimator=vimco K=1 ",
        ],
        ["study-gaussian_diagonal", "snr", "fit-factor", "fit-counts"],
    ),
    "0.2.0": (
        ["4 finished", "3 interrupted"],
        ["study-gaussian_diagonal", "fit-factor", "fit-sensor", "metrics-sensor", "responses"],
    ),
    "0.3.0": (["5 finished"], ["study-gaussian_diagonal", "fit-mixture", "fit-sensor"]),
}


@pytest.mark.parametrize("release", RELEASES)
@pytest.mark.slow
def test_the_store_is_reported(workspace, released, release):
    phrases, figures = REPORTS[release]
    # By the bound, as these releases ranked, so that no score is added.
    text = workspace.report(
        "--experiment released --out out --ui http://127.0.0.1:5001 --score log_likelihood"
    )
    for phrase in phrases:
        assert phrase in text
    expected, found = (
        pd.read_csv(path, dtype={"run_id": str}).set_index("run_id").sort_index()
        for path in (RELEASED / release / "summary.csv", "out/summary.csv")
    )
    expected = expected.filter(regex=NOT_RESPELLED)
    if release == "0.1.0":  # it left a fit's `diverged` blank, and wrote no ranking
        found["diverged"] = found["diverged"].where(expected["task"] != "fit")
    else:
        ranking = pd.read_csv(RELEASED / release / "ranking.csv").drop(columns="notes")
        written = pd.read_csv("out/ranking.csv")
        fits = written[written["se_over"] == "seeds"].reset_index(drop=True)
        assert len(fits) < len(written)  # these releases left the untuned study out
        # The study's blank cells make pandas read a column of whole numbers as floats.
        same = ranking["score"].str.startswith("log_likelihood/")
        columns = ranking.columns.drop("warnings", errors="ignore")
        pd.testing.assert_frame_equal(
            fits.loc[same, columns], ranking.loc[same, columns], check_dtype=False
        )
    pd.testing.assert_frame_equal(found[list(expected)], expected, rtol=1e-12)
    page = Path("out/index.html").read_text()
    assert all(f"/runs/{run_id}" in page for run_id in expected.index)
    for figure in figures:
        assert Path(f"out/{figure}.png").exists() and Path(f"out/{figure}.pdf").exists()


@pytest.mark.parametrize("release", ["0.3.0"])
@pytest.mark.slow
def test_a_first_tight_score_is_kept_when_the_run_is_scored_again(workspace, released):
    name = "tight_log_likelihood/test"
    before = next(run for run in workspace.runs() if name in run.metrics)
    workspace.score(f"tight --experiment released --rows 7 --where model={before.params['model']}")
    after = workspace.store.run(before.id)
    assert after.metrics[f"v1/{name}"] == before.metrics[name] != after.metrics[name]
    assert after.tags["aisle.v1.tight"] == before.tags["aisle.score.tight"]
