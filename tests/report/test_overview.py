"""The table and the figure of methods and problems, and the commands that reproduce a report."""

from pathlib import Path

import pandas as pd
import pytest
from test_ranking import RATE, cell, fits, joined, latex, rankings
from workspace import RELEASES, TINY

from aisle.errors import InputError
from aisle.experiment import score
from aisle.report import build
from aisle.report.figures.looks import Styles
from aisle.report.figures.overview import overview_figures
from aisle.report.reproduce import _sweeps

MIXTURE = (
    "-m model=mixture N=2000 K=8 steps=200 batch_size=32 seed=1,2 estimator=rws "
    "optimiser.schedule=constant optimiser.rate=0.01,0.1 evaluation_K=200"
)


@pytest.fixture
def no_figures(monkeypatch):
    monkeypatch.setattr(build, "_pictures", lambda *_: [])


def three_problems():
    runs = fits("a", 1, [1, 3], model="m") + fits("b", 1, [4, 8], model="m")
    runs += fits("a", 1, [5, 7], model="n", N=9) + fits("b", 1, [None, 2], model="n", N=9)
    runs += fits("b", 1, [0, 2], model="n", N=9, K=2)
    return rankings(runs, ())


def commands(name, folder="out"):
    lines = Path(folder, "reproduce.sh").read_text(encoding="utf-8").splitlines()
    return [line.removeprefix(f"{name} ") for line in lines if line.startswith(name)]


def test_each_number_lies_in_its_methods_row_and_its_problems_column():
    names = {"a": r"\A & co", "K=2": "few", "m": "M"}
    both = joined(three_problems(), names)
    assert both.table().set_index("method").to_dict() == {
        "M": {"b": "6.0 ± 2.0", r"\A & co": "2.0 ± 1.0"},
        "n, few": {"b": "1.0 ± 1.0", r"\A & co": ""},
        "n, K = 5": {"b": "2.0‡", r"\A & co": "6.0 ± 1.0"},
    }
    assert both.numbers().set_index(["method", "problem"])["mean"]["b", "n, K=5"] == 2
    row = r"\textbackslash{}A \& co & 2.0 $\pm$ 1.0 &  & {\bfseries\boldmath 6.0 $\pm$ 1.0} \\"
    text = latex(three_problems(), "overview.tex", names)
    assert row in text and text.isascii()
    (picture,) = overview_figures(both, Styles())
    points = [bar.lines[0].get_xydata().tolist() for bar in picture.figure.axes[2].containers]
    assert points == [[[6, 1]], [[2, 0]]]
    with pytest.raises(InputError, match="nothing is called 'c'"):
        joined(three_problems(), {"c": "C"})
    with pytest.raises(InputError, match="would both be called"):
        joined(three_problems(), {"a": "b"})


def test_display_names_stay_text_in_latex_even_if_two_are_the_same():
    text = latex(three_problems(), "overview.tex", {"a": "[a]", "m": "{0}_%", "n, K=2": "{0}_%"})
    assert r"method & \{0\}\_\% & \{0\}\_\% & n, K = 5 \\" in text
    assert "\n{}[a] & " in text


def test_each_setting_names_its_best_and_those_level_with_it():
    runs = fits("a", 1, [5, 6, 7]) + fits("b", 1, [6, 4, 7]) + fits("c", 1, [0, 1.1, 2])
    runs += fits("a", 1, [1, 2], K=2) + fits("b", 1, [1, 2], K=2) + fits("c", 1, [None] * 2, K=2)
    both = joined(rankings(runs, ()))
    assert list(map(both.leaders, both.problems)) == [(["a", "b"], []), (["a"], ["b"])]
    lone = joined(rankings(fits("a", 1, [1]) + fits("b", 1, [0]), ()))
    assert lone.leaders(lone.problems[0]) == (["a"], ["too few seeds to tell"])


def test_an_error_at_rounding_level_is_marked():
    both = joined(ranked := rankings([cell("a", 1, 1, 1e-16), cell("b", 1, 1, 1)], ()))
    assert ["°" in text for text in both.table().iloc[:, 1]] == [True, False]
    text = latex(ranked, "overview.tex")
    assert "rounding level" in text and text.isascii()


def test_an_estimators_options_are_not_merged_across_problems():
    runs = [fits("a", 1, [1], model=n, **{"estimator.order": n})[0] for n in "12"]
    assert joined(rankings(runs)).methods == ["a (order 1)", "a (order 2)"]


def test_a_sweep_holds_no_cell_that_was_not_run():
    cells = [{"K": K, "seed": seed} for K, seed in ("10", "11", "20", "21", "30")]
    assert _sweeps(cells) == [{"K": "1,2", "seed": "0,1"}, {"K": "3", "seed": "0"}]


@pytest.mark.slow
def test_two_experiments_make_one_report_that_its_script_repeats(workspace, no_figures):
    workspace.train(f"-m {TINY} weights=standard,regularised tracking.experiment=1.10")
    workspace.train("model=mixture estimator=rws N=20 steps=2 evaluation_K=4 +tracking.tags.a=é")
    options = "--experiment 1.10 aisle --compare estimator weights --name mixture '=<i>'"
    workspace.report(f"{options} --out out")
    table, page = pd.read_csv("out/overview.csv"), Path("out/index.html").read_text("utf-8")
    assert table["problem"].tolist() == ["gaussian_diagonal", "gaussian_diagonal", "'=<i>"]
    assert "aisle_kl (weights=regularised)" in set(table["method"]) and "<i>" not in page
    assert all(f"/{run.experiment_id}/runs/{run.id}" in page for run in workspace.runs())
    assert "torch==" in Path("out/versions.txt").read_text()
    for command in commands("aisle-train"):
        assert "0 to run" in workspace.train(command)
    assert len(commands("aisle-train")) == 2
    assert commands("aisle-report") == [f"{options} --out out"]


@pytest.mark.slow
@pytest.mark.parametrize("release", RELEASES)
def test_the_script_names_the_cells_of_a_release(workspace, released, no_figures):
    names = " ".join(experiment.name for experiment in workspace.store.experiments())
    workspace.report(f"--experiment {names.replace('Default', '')} --out out")
    summary = pd.read_csv("out/summary.csv", dtype={"run_id": str})
    assert not any("_V_" in name for name in summary)
    keys = {
        key for line in commands("aisle-train") for key in workspace.planned_keys(line).values()
    }
    others = {run.id for run in workspace.runs() if run.key not in keys} & set(summary["run_id"])
    # Release 0.1.0 trained this one wrongly, so it is to be trained again.
    assert others == {run["id"] for name, run in released.items() if name == "own_truth"}


@pytest.mark.slow
def test_a_poor_proposal_is_flagged_and_its_model_then_wins(workspace, no_figures):
    workspace.train(MIXTURE)
    printed = workspace.report(f"--tune {RATE} --out out --score log_likelihood")
    assert pd.read_csv("out/ranking.csv")[RATE].tolist() == [0.01]
    written = [
        Path("out", name).read_text("utf-8")
        for name in ("index.html", "ranking.csv", "ranking.tex")
    ]
    assert all("slack could change" in text for text in (printed, *written))
    score("tight", rows=500)
    assert "aisle-score" not in workspace.report(f"--tune {RATE} --out out")
    (row,) = pd.read_csv("out/ranking.csv").to_dict("records")
    assert row[RATE] == 0.1 and row["score"] == "corrected_log_likelihood/test" and row["mean"] > -8
    (command,) = commands("aisle-score")
    assert command.startswith("tight --experiment=aisle --rows=500 ")
