"""The report's folder and page. One bad run or figure never takes the rest down."""

import re
import sqlite3
from contextlib import closing
from pathlib import Path

import pandas as pd
import pytest
from matplotlib.figure import Figure
from workspace import TINY

from aisle.experiment.store.records import Experiment
from aisle.report import build
from aisle.report.build import default_folder
from aisle.report.figures.looks import Picture


def edit(statement, *values):
    with closing(sqlite3.connect("mlruns/mlflow.db")) as database, database:
        assert database.execute(statement, values).rowcount


@pytest.mark.slow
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


def test_each_experiment_has_a_folder_of_its_own():
    names = ["lr/0.1", "lr_0_1", "lr 0.1", "lr_0_1_9", "x" * 81, "x" * 82]
    experiments = [Experiment(str(id), name, "") for id, name in enumerate(names, 8)]
    folders = [default_folder(experiment, experiments) for experiment in experiments]
    assert len(set(folders)) == len(names)
    assert folders[0] == default_folder(experiments[0], []) == Path("report/lr_0_1")


def test_the_page_the_table_and_the_figures(workspace):
    workspace.train(f"-m {TINY} K=1,10 estimator=iwae,rws tracking.experiment='\"<i>x</i>\"'")
    printed = workspace.report("--out out")
    assert printed.splitlines()[-1] == str(Path("out/index.html").resolve())
    assert re.search(r"\d / \d / \d  IWAE worsens", printed)
    page = Path("out/index.html").read_text()
    assert "<i>" not in page and page.count("<script") == 1
    assert all(source.startswith("data:") for source in re.findall(r'src="([^"]*)', page))
    summary = pd.read_csv("out/summary.csv", dtype={"run_id": str}).set_index("run_id")
    for run in workspace.runs():
        assert f"/experiments/{run.experiment_id}/runs/{run.id}" in page
        assert summary.loc[run.id, "b_error/median"] == pytest.approx(run.metrics["b_error/median"])
    assert f'/#/experiments/{run.experiment_id}/runs?workflowType=machine_learning"' in page
    assert str(Path("mlruns/mlflow.db").resolve()) in page and "claimed better" in page
    ranking = page[page.index('id="ranking"') : page.index('id="figures"')]
    assert all(run.id in ranking for run in workspace.runs()) and 'id="overview"' in page
    linked = set(re.findall(r'href="([\w.-]+)"', page))
    assert linked == {path.name for path in Path("out").iterdir()} - {"index.html"}
    assert Path("out/study-gaussian_diagonal.pdf").read_bytes().startswith(b"%PDF")
    assert set(pd.read_csv("out/findings.csv", dtype=str)["claim"]) == {"2a", "3"}
    assert "Choose from <i>x</i>" in workspace.report("--experiment absent", code=2)


@pytest.mark.slow
def test_runs_whose_settings_differ_get_figures_of_their_own(workspace):
    workspace.train(f"-m {TINY} N=5,6 optimiser=sga,adam")
    workspace.report("--out out")
    _overview, *titles = re.findall(r'alt="([^"]*)', Path("out/index.html").read_text())
    assert [re.findall(r"\bN = (\d)", title) for title in titles] == [["5"], ["6"]]


@pytest.mark.slow
def test_the_snr_report(workspace):
    workspace.train("experiment=snr D=3 N=8 steps=20 K=10,100 estimator=aisle_kl weights=standard")
    workspace.report("--out out")
    assert pd.read_csv("out/slopes.csv")["variance"][0] == pytest.approx(-1, abs=0.1)
    assert Path("out/snr.png").exists()
