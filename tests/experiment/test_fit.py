"""A fit's simulated data, its metrics, and the ways in which it can fail."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from aisle.experiment import load_curves, load_summary
from aisle.scores.history import has_blown_up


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
@pytest.mark.slow_after(2)
def test_the_truth_is_apart_from_the_start_and_the_same_for_every_seed(mine, model):
    mine.train(f"-m model=mine model._target_=mine.{model} seed=0,1 N=1000 steps=1")
    first, second = (mine.curves(run).iloc[0] for run in mine.runs())
    assert first["data_mean"] == second["data_mean"]
    assert (first["shift"] == second["shift"]) == (model == "FromZero")
    for start in (first, second):  # the mean of the data has a standard error of 0.045
        assert abs(start["shift"] - start["data_mean"]) > 0.2
        assert start.get("truth", start["data_mean"]) == pytest.approx(start["data_mean"], abs=0.15)


def test_a_final_likelihood_of_nan_fails_the_run(mine):
    text = mine.train("model=mine model._target_=mine.UndefinedWhenScored", code=1)
    assert "NaN or +inf in 400 of 400 test rows" in text
    assert [run.status for run in mine.runs()] == ["FAILED"]


@pytest.mark.slow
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


def test_a_fall_is_judged_against_the_bounds_own_noise():
    noise = np.random.default_rng(0).standard_normal((200, 50))
    assert sum(has_blown_up(-300 + wobble, -300) for wobble in noise) <= 2
    assert all(has_blown_up(np.append(-300 + wobble, -330), -330) for wobble in noise)
    assert all(has_blown_up(np.append(-7, -1e6 * np.exp(wobble)), -1e6) for wobble in noise)
    assert has_blown_up(np.linspace(-300, -305, 50), -305)


def test_an_exit_in_a_model_fails_its_cell_alone(mine):
    text = mine.train("-m model=mine model._target_=mine.Exits K=1,2,3", code=1)
    assert "SystemExit" in text and "mine.py" in text
    assert [run.status for run in mine.runs()] == ["FINISHED", "FAILED", "FINISHED"]


def test_a_models_metrics_overwrite_nothing(mine):
    mine.train("model=mine model._target_=mine.Scored")
    (run,) = mine.runs()
    assert {1, 2, 3, 4, -5, 6, 7} <= set(run.metrics.values())
    assert run.metrics["top_1"] == 3 and run.metrics["ess"] > 0
    expected = {"top@1": 1, "top%1": 2, "error (%)": 4, "model/ess": -5, "model/K": 7, "K": 10}
    for table in (load_summary(), load_curves()):
        assert expected.items() <= table.iloc[-1].to_dict().items()
