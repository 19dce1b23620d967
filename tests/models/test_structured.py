"""The models of sequences and of groups, against algebra and quadrature done another way."""

import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import optimize, special, stats
from torch.distributions import MultivariateNormal, kl_divergence
from workspace import interrupt_at

from aisle.data.tables.groups import load_groups
from aisle.experiment import load_run
from aisle.models.linear_gaussian import Chain, LinearGaussian, divergence
from aisle.models.random_intercept import RandomIntercept

GROUPED = "data.path=long.csv data.group=who data.outcome=ill"


def dense(chain):
    """One chain as a Gaussian over its whole trajectory."""
    unroll = torch.linalg.inv(torch.eye(len(chain.slope)) - chain.slope[1:].diag(-1))
    return MultivariateNormal(unroll @ chain.offset, scale_tril=(unroll * chain.scale).tril())


def test_the_exact_metrics_agree_with_dense_algebra():
    model, x = LinearGaussian(length=5).requires_grad_(False), torch.randn(1, 5)
    prior = dense(Chain(torch.full((5,), 0.5), torch.zeros(5), torch.ones(5))).covariance_matrix
    marginal = MultivariateNormal(torch.zeros(5), prior + 0.49 * torch.eye(5))
    torch.testing.assert_close(model.exact_log_likelihood(x), marginal.log_prob(x))
    covariance = torch.linalg.inv(prior.inverse() + torch.eye(5) / 0.49)
    posterior = MultivariateNormal(covariance @ x[0] / 0.49, covariance)
    other = Chain(torch.randn(5), torch.randn(5), torch.rand(5) + 0.5)
    found = divergence(model.exact_posterior(x), other)[0]
    torch.testing.assert_close(found, kl_divergence(posterior, dense(other)), rtol=1e-4, atol=0)


@pytest.mark.slow
def test_a_sequence_model_learns_resumes_and_reports(workspace):
    command = "model=linear_gaussian model.length=4 N=64 steps=60 optimiser.rate=0.08 force=true"
    workspace.train(command)
    interrupt_at(workspace, 20, command)
    workspace.train(command)
    whole, resumed = map(workspace.curves, workspace.runs())
    assert whole.equals(resumed)
    first, last = whole.iloc[0], whole.iloc[-1]
    assert last["kl_inclusive"] < 0.05 * first["kl_inclusive"] and last["a_error"] < 0.15
    assert last["bound/train"] == pytest.approx(last["exact_log_likelihood"], abs=0.05)
    assert "1 finished" in workspace.report()


@pytest.mark.slow
def test_a_sweep_skips_what_a_filter_cannot_do(workspace):
    short = "model=linear_gaussian model.length=2 N=4 steps=1 proposal=bootstrap"
    assert "Skipped estimator=iwae_dreg" in workspace.train(f"-m {short} estimator=rws,iwae_dreg")
    assert "weights=standard" in workspace.train(f"{short} weights=regularised", code=2)
    assert "one level" in workspace.train(f"{short} local_K=3", code=2)


def test_volatility_is_scored_rightly_across_a_gap(workspace):
    Path("prices.csv").write_text("day,a,b\nMon,10,NA\nTue,11,NA\nWed,9,6\nThu,9.5,8\nFri,9,7\n")
    workspace.train(
        "experiment=volatility data.path=prices.csv data.date=false steps=5 evaluation_K=20000"
    )
    (run,) = workspace.runs()
    fitted = pd.read_csv(workspace.artifact(run, "series.csv")).set_index("series")
    b, returns = fitted.loc["b"], np.log([8 / 6, 7 / 8])  # the first two are missing
    spread = b["noise"] / math.sqrt(1 - b["persistence"] ** 2)
    nodes, weights = special.roots_hermitenorm(60)
    first = spread * nodes[:, None]
    states = b["mean"] + first, b["mean"] + b["persistence"] * first + b["noise"] * nodes
    densities = [
        stats.norm.pdf(r, scale=np.exp(z / 2)) for r, z in zip(returns, states, strict=True)
    ]
    expected = math.log(weights @ (densities[0] * densities[1]) @ weights / (2 * math.pi))
    assert b["log_likelihood"] == pytest.approx(expected, abs=1e-4)
    mean = fitted["log_likelihood"].mean()
    assert run.metrics["log_likelihood/train"] == pytest.approx(mean, abs=0.02)
    assert load_run(run.id).model.names == ("a", "b")


@pytest.fixture
def long_table(workspace):
    random = np.random.default_rng(0)
    who = random.permutation(np.repeat(np.arange(40), random.integers(1, 9, 40)))
    dose = random.normal(50, 10, len(who))
    ill = random.random(len(who)) < special.expit(0.1 * dose - 6 + random.normal(0, 2, 40)[who])
    table = pd.DataFrame({"who": who, "dose": dose, "ill": np.where(ill, "sick", "well")})
    table.to_csv("long.csv", index=False)
    return table


def log_likelihood(table, intercept, slope, sd):
    """By Gauss–Hermite quadrature; the coefficients may be arrays."""
    nodes, weights = special.roots_hermitenorm(60)
    logits = (np.multiply.outer(slope, table.dose.values) + np.asarray(intercept)[..., None])[
        ..., None
    ]
    rows = special.log_expit(np.where(table.ill == "sick", 1, -1)[:, None] * (logits + sd * nodes))
    groups = pd.get_dummies(table.who).to_numpy(float).T @ rows
    return special.logsumexp(groups, -1, weights / weights.sum()).sum(-1)


def coefficients(workspace):
    return pd.read_csv(
        workspace.artifact(workspace.runs()[0], "coefficients.csv"), index_col="term"
    )


@pytest.mark.slow
def test_the_random_intercept_reaches_the_maximum_likelihood(workspace, long_table):
    workspace.train(f"experiment=random_intercept {GROUPED} steps=200 optimiser.rate=0.1")
    best = optimize.minimize(lambda p: -log_likelihood(long_table, *p), [0, 0, 1])
    *found, reported = coefficients(workspace)["value"]
    assert reported == pytest.approx(log_likelihood(long_table, *found), abs=1e-3)
    assert reported > -best.fun - 0.02


@pytest.mark.slow
def test_two_levels_find_the_posterior_and_the_evidence(workspace, long_table):
    two_levels = f"model=two_level_intercept {GROUPED} K=8 steps=200 optimiser.rate=0.1"
    workspace.train(two_levels)
    found, dose = coefficients(workspace), long_table.dose
    level, slope = np.meshgrid(np.linspace(-4, 2, 31), np.linspace(-1, 3, 31))  # standardised
    own = slope / dose.std()
    joint = log_likelihood(long_table, level - own * dose.mean(), own, found["value"]["(sd)"])
    joint += stats.norm.logpdf([level, slope], scale=5).sum(0) + math.log(6 / 30 * 4 / 30)
    evidence = workspace.runs()[0].metrics["log_likelihood/train"]
    assert evidence == pytest.approx(special.logsumexp(joint), abs=0.1)
    mean = np.average(own, weights=np.exp(joint - joint.max()))
    sd = np.average((own - mean) ** 2, weights=np.exp(joint - joint.max())) ** 0.5
    assert found.loc["dose"].tolist()[:2] == pytest.approx([mean, sd], rel=0.15)
    assert "all the groups at once" in workspace.train(f"{two_levels} data.test=0.2", code=2)


def test_quadrature_resolves_the_narrow_posterior_of_a_large_group(tmp_path):
    rows = [f"{i % 2},{int(i % 10 < 3)}" for i in range(20_000)]
    (path := tmp_path / "t.csv").write_text("\n".join(["g,o", *rows]))
    data = load_groups(str(path), "g", "o")
    model = RandomIntercept(data.summary).requires_grad_(False)
    model.log_sd.fill_(math.log(4))
    z = np.linspace(-3, 1, 40_001)[:, None]
    events = np.array([4000, 2000])
    joint = stats.norm.logpdf(z, scale=4) + events * z + 10_000 * special.log_expit(-z)
    expected = (special.logsumexp(joint, 0) + math.log(1e-4)).mean()
    found = model.metrics(None, data.train)["exact_log_likelihood"]
    assert found.item() == pytest.approx(expected, abs=1e-5)
