"""Schedules as methods, and runs of equal particles."""

import shlex
from pathlib import Path

import pandas as pd
import pytest
from test_ranking import fits, result

from aisle.report.analysis.grouping import tabulate
from aisle.report.analysis.ranking import rank
from aisle.report.analysis.tuning import tune
from aisle.report.figures.fit import fit_figures
from aisle.report.figures.looks import Styles


def test_a_schedule_and_its_code_are_part_of_a_method():
    own = {"schedules.exponent": "mine.ramp", "schedules.source_digest": "1"}
    runs = fits("a", 1, [1, 1], weights="standard")
    runs += fits("a", 1, [2, 2], weights="regularised", **{"weights.ess_target": 0.8})
    runs += fits("a", 1, [3, 3], weights="standard", **{"schedules.exponent": "[0.1, 1]"})
    runs += fits("a", 1, [4, 4], weights="standard", **own)
    (ranking,) = rank(tune(tabulate(runs), (), ("weights", "schedules.exponent")))
    assert list(ranking.entries["mean"]) == [4, 3, 2, 1]
    assert "mine.ramp" in ranking.entries["estimator"][0]


def test_a_label_omits_an_unset_key_that_is_scheduled():
    runs = fits("a", 1, [1, 1], beta=0.5) + fits("a", 1, [2, 2], **{"schedules.beta": "[0, 1]"})
    (ranking,) = rank(tune(tabulate(runs), (), ("beta", "schedules.beta")))
    assert list(ranking.entries["estimator"]) == ["schedules.beta=[0, 1]", "beta=0.5"]


def test_runs_are_ranked_together_only_at_one_budget():
    runs = fits("a", 1, [1, 1], K=1, steps=100, particle_budget=100)
    runs += fits("a", 1, [2, 2], K=10, steps=10, particle_budget=100)
    runs += fits("a", 1, [3, 3], K=10, steps=100, particle_budget=1000)
    runs += fits("a", 1, [4, 4], K=10, steps=10)
    found = rank(tune(tabulate(runs), (), ("K",)))
    assert sorted(list(r.entries["mean"]) for r in found) == [[2, 1], [3], [4]]


def test_curves_are_drawn_against_particles():
    def run(K, steps, curves, **settings):
        settings |= {"task": "fit", "estimator": "a", "K": K, "particle_budget": 20}
        made = result(settings, {"log_likelihood/test": 1, "bound/train": 1}, steps)
        made.curves = {n: pd.Series(v).to_numpy() for n, v in curves.items()}
        return made

    bound, drawn = {"bound/train": [0.0, 1, 2]}, {"schedules/particles": [0, 3, 20]}
    runs = [run(2, [0, 4, 10], bound), run(10, [0, 1, 2], bound)]
    runs.append(run(10, [0, 2, 5], bound | drawn, **{"schedules.K": "[1, 7]"}))
    tuning = tune(tabulate(runs), (), ("K", "schedules.K"))
    picture = next(fit_figures(tuning, Styles()))
    assert "its line's own K" in picture.caption
    figure = picture.figure
    (axes,) = (axes for axes in figure.axes if "particles drawn" in axes.get_xlabel())
    assert sorted(list(line.get_xdata()) for line in axes.lines) == [[3, 20], [8, 20], [10, 20]]


@pytest.mark.slow
def test_a_scheduled_study_is_reported_and_reproduced(workspace):
    base = "-m D=2 replicates=8 particle_budget=40"
    workspace.train(f"{base} K=2,8 +schedules.exponent=[0.1,1],null")
    workspace.train(f"{base} +schedules.K=[1,7]")
    workspace.report("--compare K schedules --out out")
    ranking = pd.read_csv("out/ranking.csv")
    assert sorted(ranking["rank"]) == [1, 2, 3, 4, 5]
    assert "schedules.K=[1, 7]" in set(ranking["estimator"])  # without the K that it overrules
    assert not Path("out/findings.csv").exists()
    for line in Path("out/reproduce.sh").read_text().splitlines():
        if line.startswith("aisle-train"):
            workspace.train(shlex.join(shlex.split(line)[1:]))
    assert len(workspace.runs()) == 5
