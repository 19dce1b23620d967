"""aisle-train and then aisle-report, with no options, rank as the true likelihood does."""

import math
from pathlib import Path

import pandas as pd
import pytest
import torch

from aisle.errors import StoreError
from aisle.experiment import load_run
from aisle.experiment.store.client import Store

FOLDED = """
import torch
from torch import nn
from torch.distributions import Independent, Normal


class Folded(nn.Module):
    def __init__(self):
        super().__init__()
        self.log_scale = nn.Parameter(0.1 * torch.randn(()))

    def log_joint(self, z, x):
        mean = z.abs() * self.log_scale.exp()
        return (Normal(0.0, 1.0).log_prob(z) + Normal(mean, 0.15).log_prob(x)).sum(-1)

    def simulate(self, N):
        return torch.randn(N, 2).abs() * self.log_scale.exp() + 0.15 * torch.randn(N, 2)


class Encoder(nn.Module):
    def __init__(self):
        super().__init__()
        self.a = nn.Parameter(torch.tensor([0.05, 0.0, 0.0, 0.0]))

    def forward(self, x):
        a = self.a
        return Independent(Normal(a[0] * x + a[1], (a[2] * x + a[3]).exp()), 1)
"""
CONFIG = """# @package _global_
model: {_target_: folded.Folded}
proposal: {_target_: folded.Encoder}
optimiser: {rate: 0.05}
K: 16
"""
BRIEF = "-m model=own_folded estimator=elbo,rws N=20 steps=1 evaluation_K=10"


@pytest.fixture
def folded(workspace):
    Path("conf/model").mkdir(parents=True)
    Path("conf/model/own_folded.yaml").write_text(CONFIG)
    Path("folded.py").write_text(FOLDED)
    return workspace


def ranking():
    return pd.read_csv("report/aisle/ranking.csv").set_index("estimator")


@torch.no_grad()
def by_quadrature(run):
    loaded, grid = load_run(run.id), torch.linspace(-6, 6, 1201)[:, None, None, None]
    each = loaded.model.log_joint(grid, loaded.data.test[..., None]).logsumexp(0) + math.log(0.01)
    return each.sum(-1).mean().item()


@pytest.mark.slow
def test_a_model_is_not_blamed_for_the_mode_that_its_proposal_lost(folded):
    text = folded.train("-m model=own_folded estimator=elbo,rws N=300 steps=200 evaluation_K=500")
    assert "below a tighter score" in text
    truth = {run.params["estimator"]: by_quadrature(run) for run in folded.runs()}
    folded.report("--score log_likelihood")
    assert ranking()["mean"]["elbo"] < truth["elbo"] - 0.5
    assert "Scoring 2 of 2 runs" in folded.report()
    assert ranking()["mean"].to_dict() == pytest.approx(truth, abs=0.04)
    assert "Scoring" not in folded.report()


@pytest.mark.slow
def test_an_exact_likelihood_tunes_with_no_further_scoring(workspace):
    workspace.train(
        "-m model=mixture N=2000 K=8 steps=200 batch_size=32 seed=1 estimator=rws "
        "optimiser.schedule=constant optimiser.rate=0.01,0.1 evaluation_K=100"
    )
    assert "Scoring" not in workspace.report("--tune optimiser.rate")
    best = max(workspace.runs(), key=lambda run: run.metrics["tight_log_likelihood/validation"])
    found = ranking().loc["rws", ["optimiser.rate", "score"]].tolist()
    assert found == [float(best.params["optimiser.rate"]), "tight_log_likelihood/test"]


def assert_undecided(text, cause):
    assert cause in text
    assert ranking()["rank"].isna().all()
    assert cause in ranking()["warnings"].iloc[0]
    assert list(pd.read_csv("report/aisle/differences.csv")["verdict"]) == ["undecided"]
    for name in ("index.html", "ranking.tex", "overview.tex"):
        assert "undecided" in Path("report/aisle", name).read_text(encoding="utf-8")


@pytest.mark.slow
def test_without_the_users_code_the_ranks_are_undecided(folded):
    folded.train(BRIEF)
    Path("folded.py").unlink()
    assert_undecided(folded.report(), "folded")


@pytest.mark.slow
def test_on_a_read_only_store_the_ranks_are_undecided(folded, monkeypatch):
    def refuse(*_, **__):
        raise StoreError("The store failed: attempt to write a readonly database.")

    folded.train(BRIEF)
    monkeypatch.setattr(Store, "_log_batch", refuse)
    assert_undecided(folded.report(), "readonly")


@pytest.mark.slow
@pytest.mark.parametrize("function", ["tempfile.mkdtemp", "numpy.zeros_like"])
def test_a_report_calls_no_installed_function_that_a_run_names(folded, function):
    folded.train(BRIEF)
    for run in folded.runs():
        config = folded.artifact(run, "config.yaml")
        config.write_text(config.read_text().replace("folded.Encoder", function))
    assert_undecided(folded.report(), f"installed function {function}")
