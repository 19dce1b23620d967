"""Fits that end short of their maximum, and series that have none."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special
from workspace import ROOT, interrupt_at

NOTE = "has not converged"
SHIFTED = "model=mine model._target_=mine.FromAfar optimiser.schedule=cosine"


def prices(name):
    shutil.copy(ROOT / "tests/data/cases" / name, "prices.csv")
    return "experiment=volatility data.path=prices.csv evaluation_K=500"


def maximum(returns):
    """The volatility model's highest log-likelihood, by a search over a filter on a grid."""
    unit = np.linspace(-6, 6, 101)

    def loss(point):
        variance, persistence = np.exp(point[0] + point[1] * unit), np.tanh(point[2])
        distances = (unit - persistence * unit[:, None]) ** 2 / (1 - persistence**2)
        moves, belief = special.softmax(-distances / 2, 1), special.softmax(-(unit**2) / 2)
        for value in returns:
            belief = belief * np.exp(-(value**2) / variance / 2) / np.sqrt(2 * np.pi * variance)
            belief = belief @ moves
        return -np.log(belief.sum())

    return -optimize.minimize(loss, [np.log(returns.var()), 1, 0], method="Nelder-Mead").fun


@pytest.mark.parametrize("seed", [0, 1, 2])
@pytest.mark.parametrize(("rate", "is_short"), [(0.0005, True), (0.2, False)])
@pytest.mark.slow_after(1)
def test_the_note_comes_just_when_the_fit_is_short_of_the_maximum(mine, rate, is_short, seed):
    text = mine.train(f"{SHIFTED} steps=150 batch_size=400 optimiser.rate={rate} seed={seed}")
    (run,) = mine.runs()
    # x ~ N(shift, 2), so the maximum is at the mean of the 400 rows.
    nats_short = 400 * (run.metrics["shift"] - run.metrics["data_mean"]) ** 2 / 4
    assert nats_short > 1 if is_short else nats_short < 0.1
    assert (NOTE in text) == is_short


@pytest.mark.slow
def test_a_resumed_fit_gets_the_note_too(mine):
    command = f"{SHIFTED} steps=40 optimiser.rate=0.002"
    assert NOTE not in interrupt_at(mine, 30, command)
    assert NOTE in mine.train(command)


@pytest.mark.slow
def test_a_broken_peg_is_fitted_or_said_not_to_be(workspace):
    text = workspace.train(prices("broken_peg.csv"))
    (run,) = workspace.runs()
    assert (run.metrics["exact_log_likelihood"] < 251.96 - 0.5) == (NOTE in text)


@pytest.mark.parametrize("extra", ["", "dtype=float32"])
@pytest.mark.slow
def test_a_series_without_a_maximum_is_named_and_the_other_is_fitted(workspace, extra):
    text = workspace.train(f"{prices('zero_returns.csv')} steps=100 {extra}")
    assert "'PEG' has no maximum" in text and "'FLOAT' has" not in text
    (run,) = workspace.runs()
    fitted = pd.read_csv(workspace.artifact(run, "series.csv")).set_index("series")
    assert fitted.loc["PEG"].isna().all() and not run.metrics["diverged"]
    best = maximum(np.diff(np.log(pd.read_csv("prices.csv")["FLOAT"].to_numpy())))
    assert fitted["log_likelihood"]["FLOAT"] == pytest.approx(best, abs=0.1)
    assert 2 * run.metrics["log_likelihood/train"] == pytest.approx(best, abs=0.5)
    for name in ("volatility.csv", "smoothed_volatility.csv"):
        table = pd.read_csv(workspace.artifact(run, name))
        assert table["PEG"].isna().all() and table["FLOAT"].between(0.001, 0.03).all()


def test_a_lone_series_without_a_maximum_fails_by_name(workspace):
    Path("prices.csv").write_text("PEG\n7.5\n7.5\n7.5\n7.6\n7.6\n7.6\n")
    command = "experiment=volatility data.path=prices.csv steps=60 optimiser.rate=0.3"
    text = workspace.train(command, code=1)
    assert "'PEG' has no maximum" in text and "4 of its 5 values" in text
