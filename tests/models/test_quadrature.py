"""The exact likelihoods hold where the data pull the posterior far from the prior."""

from pathlib import Path

import pandas as pd
import pytest
import torch
from torch.distributions import Normal

from aisle.experiment import load_run

GRID = torch.linspace(-20, 20, 20001, dtype=torch.float64)
SHORT = "steps=1 K=2 evaluation_K=2"


def loaded(workspace, arguments):
    workspace.train(f"{arguments} data.path=rows.csv {SHORT}")
    run = load_run(workspace.runs()[0].id)
    return run.model.requires_grad_(False), run.data.train


@pytest.mark.parametrize("sd", [0.1, 5.0])
def test_a_large_group_with_one_outcome(workspace, sd):
    Path("rows.csv").write_text("g,y\n" + "a,1\n" * 400 + "b,0\nb,1\n" * 200)
    model, x = loaded(workspace, "experiment=random_intercept data.group=g data.outcome=y")
    model.log_sd.fill_(torch.tensor(sd).log())
    grid = GRID[::4, None] * max(1, sd / 2)
    expected = model.log_joint(grid.to(x[0]), x).logsumexp(0) + (grid[1] - grid[0]).log()
    assert model.exact_log_likelihood(x).tolist() == pytest.approx(expected.tolist(), abs=1e-2)


def test_an_extreme_return(workspace):
    Path("rows.csv").write_text("p\n" + "".join(f"{100 + i % 3}\n" for i in range(30)))
    model, (_, series) = loaded(workspace, "experiment=volatility")
    model.log_spread.fill_(-1.5)
    mean, _, _, spread = model.dynamics(series[0])
    value = 30 * (mean / 2).exp()
    log_joint = Normal(mean, spread).log_prob(GRID) + Normal(0, (GRID / 2).exp()).log_prob(value)
    expected = log_joint.logsumexp(0) + (GRID[1] - GRID[0]).log()
    found = model.exact_log_likelihood((value.view(1, 1), series))
    assert found.item() == pytest.approx(expected.item(), abs=1e-2)


def test_the_exported_volatilities_match_a_sum_over_whole_paths(workspace):
    Path("rows.csv").write_text("a,b\n0.01,0.2\nNA,0.1\n0.5,-0.1\n-0.02,NA\n")
    model, (values, series) = loaded(workspace, "experiment=volatility data.transform=none")
    filtered, smoothed = (
        pd.read_csv(workspace.artifact(workspace.runs()[0], f"{name}.csv"))
        for name in ("volatility", "smoothed_volatility")
    )
    assert list(filtered) == list(smoothed) == ["a", "b"]
    unit = torch.linspace(-6, 6, 25, dtype=torch.float64)
    for name, x, index in zip("ab", values.double(), series, strict=True):
        mean, persistence, noise, spread = model.dynamics(index)
        z = mean + spread * torch.cartesian_prod(*[unit] * 4)
        moves = Normal(mean + persistence * (z[:, :-1] - mean), noise).log_prob(z[:, 1:])
        prior = Normal(mean, spread).log_prob(z[:, 0]) + moves.sum(1)
        seen = Normal(0, (z / 2).exp()).log_prob(x.nan_to_num()) * ~x.isnan()
        for table, likelihood in ((filtered, seen.cumsum(1)), (smoothed, seen.sum(1, True))):
            expected = ((prior[:, None] + likelihood).softmax(0) * z.exp()).sum(0).sqrt()
            assert table[name].tolist() == pytest.approx(expected.tolist(), rel=1e-3)
    assert smoothed["a"][1] > 1.01 * filtered["a"][1]  # far beyond the tolerance above
