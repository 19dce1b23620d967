"""A sweep checks a user's model before it trains it."""

from pathlib import Path

import pytest

MODELS = """
import torch
from torch import nn
from torch.distributions import Independent, Normal

from aisle.models.mixture import Mixture


class Model(nn.Module):
    def __init__(self, fault="none"):
        super().__init__()
        self.fault, self.shift = fault, nn.Parameter(torch.zeros(1))
        self.norm = nn.BatchNorm1d(1) if fault == "batch_norm" else nn.Identity()

    def log_joint(self, z, x):
        mean = self.norm(z.flatten(0, 1)).view(z.shape) + self.shift
        mean = mean - mean.mean(0) if self.fault == "centred" else mean
        total = (Normal(0.0, 1.0).log_prob(z) + Normal(mean, 1.0).log_prob(x)).sum(-1)
        total = total + 3.0 * (z[..., 0] > 0) if self.fault == "jump" else total
        return total.where(z[..., 0] > -1, -torch.inf) if self.fault == "edge" else total

    def simulate(self, N):
        return 2**0.5 * torch.randn(N, 1) + self.shift


class Encoder(nn.Module):
    def __init__(self, model):
        super().__init__()
        self.layer = nn.Linear(1, 1)
        self.shift = model.shift if model.fault == "shared" else 0.0

    def forward(self, x):
        return Independent(Normal(self.layer(x) - self.shift, 1.0), 1)


class Shifted(Mixture):
    def log_joint(self, z, x):
        return super().log_joint(z, x - 3)


class Mended(Shifted):
    def sample_joint(self, count):
        z, x = super().sample_joint(count)
        return z, x + 3
"""
CONFIG = """# @package _global_
model: {_target_: checked.Model, fault: none}
proposal: {_target_: checked.Encoder}
N: 40
"""
RUN = "model=checked K=8 steps=2 evaluation_K=16 model.fault="


@pytest.fixture(autouse=True)
def own_model(workspace):
    Path("conf/model").mkdir(parents=True)
    Path("conf/model/checked.yaml").write_text(CONFIG)
    Path("checked.py").write_text(MODELS)


@pytest.mark.parametrize(
    ("fault", "cause"), [("batch_norm", "batch norm"), ("centred", "another's")]
)
def test_a_wrong_gradient_stops_the_sweep_before_any_run(workspace, fault, cause):
    text = workspace.train(f"-m {RUN}none,{fault} estimator=aisle_kl,rws", code=2)
    assert cause in text
    assert "check_gradients=false" in text
    assert workspace.runs() == []


def test_the_key_trains_it_regardless_and_is_no_part_of_the_runs_key(workspace):
    assert "may be wrong" in workspace.train(f"{RUN}batch_norm check_gradients=false")
    workspace.train(f"{RUN}batch_norm")
    assert [run.status for run in workspace.runs()] == ["FINISHED"]


@pytest.mark.parametrize(
    ("fault", "right"), [("shared", "iwae_dreg"), ("edge", "rws"), ("jump", "rws")]
)
def test_an_estimator_that_is_wrong_for_the_model_is_skipped(workspace, fault, right):
    text = workspace.train(f"-m {RUN}{fault} estimator=aisle_kl,{right}")
    assert "1 finished, 1 skipped" in text
    assert [run.params["estimator"] for run in workspace.runs()] == [right]


def test_the_sleep_phase_refuses_the_draws_of_a_parent(workspace):
    sleep = "model=mixture estimator=sleep K=4 steps=2 N=40 evaluation_K=16 model._target_=checked."
    assert "Override sample_joint" in workspace.train(f"{sleep}Shifted", code=2)
    workspace.train(f"{sleep}Mended")
    assert [run.status for run in workspace.runs()] == ["FINISHED"]
