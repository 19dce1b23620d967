import json
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch import nn
from workspace import ROOT

from aisle.experiment import train
from aisle.experiment.config import limits
from aisle.experiment.config.schema import Config
from aisle.experiment.tasks.fit.footprint import bytes_of, measure_footprint
from aisle.experiment.tasks.fit.task import Fit
from aisle.experiment.tasks.study import _bytes_needed
from aisle.training.meter import OverBudget, budget

OWN = """
import numpy as np
import torch
from torch import nn


class Model(nn.Module):
    def __init__(self, widths=(2,), depth=1, table=1):
        super().__init__()
        self.table = np.zeros((table, table))
        self.layers = nn.ModuleList(nn.Linear(w, w) for w in widths for _ in range(depth))

    def simulate(self, N):
        return torch.randn(N, 1)
"""
ATTENDING = """
import torch
from torch import nn

from aisle.models.mixture import Mixture


class Model(Mixture):
    def simulate(self, N):
        layer = nn.TransformerEncoderLayer(8, 2, 16, batch_first=True).eval()
        return super().simulate(N) + layer(torch.randn(N, 5, 8))[:, 0, :1]
"""
GREEDY = """
import torch

from aisle.models.mixture import Mixture


class Model(Mixture):
    def log_joint(self, z, x):
        torch.empty(2**60 if len(z) == {K} else 0)
        return super().log_joint(z, x)
"""
MINE = "model=mixture estimator=rws ~model.components model._target_=wide.Model"
TABLE = "data=table data.path=rows.csv"
MIXTURE = "model=mixture estimator=rws"

# Each command, and the key that its refusal must name.
PAST_A_FIXED_LIMIT = {
    "D=9000": "D",
    "-m seed=range(1000000000)": "seed",
    "-m seed=range(1000) K=range(1,1001)": "seed (1,000)",
    "-m hydra/sweeper=basic optimiser.rate=range(0.0,1.0,1e-12)": "optimiser.rate",
    f"{MIXTURE} N=3000000000": "N",
    "steps=1000000000000000000000": "steps",
    "threads=100000": "threads",
    "-m hydra/launcher=joblib hydra.launcher.n_jobs=100000": "hydra.launcher.n_jobs",
}
ABSURD = PAST_A_FIXED_LIMIT | {
    "-m seed=shuffle(range(1000000000))": "seed",
    "experiment=paper seed=range(1000)": "seed (1,000)",
    "model=sigmoid_belief_net model.layers=100000000": "model.layers",
    f"{MIXTURE} evaluation_K=1000000000": "evaluation_K",
    f"{MIXTURE} patience=1000000000000000000000": "patience",
    "optimiser.warmup=1000000000000000000000": "optimiser.warmup",
    "replicates=1000000000": "replicates",
    "model=linear_gaussian model.length=1000000000": "model.length",
    "N=20000000": "N (20,000,000)",
    f"model=vae {TABLE} model.hidden=1000000": "model.hidden",
    f"model=vae {TABLE} model.hidden=1000000000000000000000": "model.hidden",
    f"model=vae {TABLE} proposal.hidden=1000000": "proposal.hidden",
    f"model=vae {TABLE} model.hidden=2000 K=20000": "K (20,000)",
    f"model=vae_two_layer {TABLE} model.lower=1000000": "model.lower",
    f"{MIXTURE} model.components=10000000000": "model.components",
    f"{MIXTURE} K=10000 batch_size=1000000000": "batch_size",
    "model=linear_gaussian proposal.window=1000000000": "proposal.window",
    "model=linear_gaussian N=100000000": "N (100,000,000)",
    "model=linear_gaussian model.length=20000 K=1000000": "K (1,000,000)",
    "model=linear_gaussian N=16 model.length=2000 K=100000": "K (100,000)",
    "model=two_level_intercept data.path=rows.csv data.group=g data.outcome=y local_K=10000000": (
        "local_K"
    ),
    f"{MINE} +model.widths=[3,1000000]": "model.widths (1,000,000)",
    f"{MINE} +model.depth=100000000": "model.depth",
    f"{MINE} +model.table=1000000": "model.table",
}


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the caps are Linux's")
def test_absurd_sizes_are_refused_under_a_cap_on_memory_and_time(tmp_path):
    rows = (f"{i % 7},{i % 3 % 2},{i * 37 % 11 / 3}" for i in range(60))
    (tmp_path / "rows.csv").write_text("\n".join(["g,y,x", *rows]))
    (tmp_path / "wide.py").write_text(OWN)
    script = Path(__file__).with_name("absurd_sizes.py")
    ended = subprocess.run(
        [sys.executable, script, *ABSURD], cwd=tmp_path, capture_output=True, text=True, timeout=400
    )
    endings = [json.loads(line) for line in ended.stdout.splitlines() if line.startswith("{")]
    assert [ending["arguments"] for ending in endings] == list(ABSURD), ended.stderr
    for ending in endings:
        assert ending["code"] == 2 and ABSURD[ending["arguments"]] in ending["text"], ending
        assert ending["growth"] < 7e8, ending
    assert not (tmp_path / "mlruns").exists()


def test_a_grid_that_is_too_large_is_a_value_error_in_python(workspace):
    with pytest.raises(ValueError, match=r"this one has 60,000\. Give fewer values of seed"):
        train("seed=range(300)", "K=range(1,201)")


def test_settings_that_cannot_fit_are_refused_before_any_data_are_drawn(workspace):
    workspace.monkeypatch.setattr("aisle.models.linear_gaussian.LinearGaussian.simulate", None)
    text = workspace.train("model=linear_gaussian model.length=20000 K=1000000", code=2)
    assert "Lower K (1,000,000) or model.length (20,000)" in text


@pytest.mark.parametrize(("K", "key"), [(11, "K (11)"), (13, "evaluation_K (13)")])
def test_running_out_of_memory_names_the_key_to_lower(workspace, K, key):
    Path("greedy.py").write_text(GREEDY.format(K=K))
    sizes = "K=11 evaluation_K=13 N=4 steps=1"
    text = workspace.train(f"{MIXTURE} model._target_=greedy.Model {sizes}", code=1)
    assert "The memory ran out" in text and f" {key}" in text


def test_each_limit_is_allowed_is_the_last_and_is_in_the_docs():
    page = (ROOT / "docs/configuration.md").read_text(encoding="utf-8")
    for key, largest in (limits.LARGEST | limits.LARGEST_BUILT_IN).items():
        assert re.search(rf"`{key}`.*\| {largest:,}", page), key
        if "." not in key:
            limits.check_limits(Config(**{key: largest}))
            with pytest.raises(ValueError, match=f"Lower {key}"):
                limits.check_limits(Config(**{key: largest + 1}))
    limits.check_limits(Config(model={"_target_": "mine.Model", "length": 10**6}))


def test_the_meter_counts_what_is_held_at_once_and_no_view():
    given = torch.zeros(1000)

    def double():
        return (given[:500].double() * 2).view(2, -1)

    with budget(8000) as meter:
        for _ in range(5):
            double()
    assert (meter.total, meter.live) == (40_000, 0)
    with pytest.raises(OverBudget), budget(7999):
        double()


@pytest.mark.parametrize(
    "make",
    [
        lambda: nn.Linear(10**6, 10**6),
        lambda: torch.eye(10**6),
        lambda: torch.ones(10**6, 1) * torch.ones(10**6),
    ],
)
def test_the_budget_knows_a_size_before_it_is_allocated(make):
    with pytest.raises(OverBudget, match="needs 4,000 GB"), budget(1e9):
        make()


@pytest.mark.parametrize("sizes", [(10**10, 10**10), (10**21,)])
def test_a_size_that_overflows_is_over_budget(sizes):
    with pytest.raises(OverBudget, match="more memory than there is"), budget(1e9):
        torch.zeros(sizes)


def test_a_value_that_overflows_is_the_models_own_fault():
    with pytest.raises(RuntimeError, match="without overflow"), budget(1e9):
        torch.zeros(1).masked_fill(torch.tensor([True]), -1e100)


def test_sparse_and_expanded_tensors_count_for_what_they_hold():
    graph = torch.sparse_coo_tensor([[0], [0]], [1.0], (10**6, 10**6), check_invariants=True)
    assert bytes_of([graph, torch.zeros(1).expand(10**6, 10**6), torch.zeros(9)[:1]]) == 12


@pytest.mark.slow
def test_data_from_a_route_that_the_meter_turns_off_are_the_same_in_the_plan_and_the_run(workspace):
    Path("attending.py").write_text(ATTENDING)
    workspace.train(f"{MIXTURE} model._target_=attending.Model N=20 steps=1 evaluation_K=2")


def test_the_budget_changes_no_random_number():
    def draw():
        torch.manual_seed(0)
        return nn.Linear(300, 300)(torch.randn(3, 5000, 300)[:, :100]) + torch.rand(())

    with budget(1e9):
        counted = draw()
    assert torch.equal(counted, draw())


def fit_config(kind, dtype="float32"):
    model, proposal = {
        "mixture": ("mixture.Mixture", {"_target_": "encoders.ComponentEncoder", "hidden": 300}),
        "sequence": (
            "linear_gaussian.LinearGaussian",
            {"_target_": "steps.Lookahead", "window": 500},
        ),
    }[kind]
    config = Config(
        **{"K": 400, "N": 100, "batch_size": 50, "evaluation_K": 10, "device": "cpu"},
        dtype=dtype,
        model={"_target_": f"aisle.models.{model}"},
        proposal=proposal | {"_target_": f"aisle.proposals.{proposal['_target_']}"},
        estimator={"name": "rws"},
        data={"source": "synthetic"},
    )
    config.optimiser.rate = 0.01
    return config


@pytest.mark.parametrize(
    ("kind", "dtype"), [("mixture", "float32"), ("mixture", "float64"), ("sequence", "float32")]
)
def test_a_footprint_is_near_the_memory_that_the_profiler_sees_in_a_whole_step(kind, dtype):
    config = fit_config(kind, dtype)
    task = Fit(config)
    footprint = measure_footprint(task.problem, 1e9)
    with torch.profiler.profile(profile_memory=True) as profile:
        task.problem.estimate(task.problem.x[:50])
    events = [e for e in profile.profiler.kineto_results.events() if e.name() == "[memory]"]
    seen = torch.tensor([e.nbytes() for e in sorted(events, key=lambda e: e.start_ns())])
    step = footprint.step_bytes((50, config.K, footprint.length))
    assert 0.6 < step / seen.cumsum(0).max() < 1.4


@pytest.mark.parametrize("engine", ["fused", "autograd"])
def test_the_study_counts_the_size_of_its_dtype(engine):
    sizes = {"K": 10**5, "D": 2, "N": 2, "batch_size": 2, "replicates": 16, "device": "cpu"}
    single, double = (
        _bytes_needed(Config(**sizes, engine=engine, dtype=d)) for d in ("float32", "float64")
    )
    assert double > 1.4 * single


@pytest.mark.parametrize(
    ("arguments", "warning"),
    [
        (
            "optimiser=sga,adam optimiser.eps=0.1,0.2",
            "optimiser.eps has no effect under optimiser=sga, so 2 cells train as duplicates.",
        ),
        (
            "task=snr optimiser=sga,adam",
            "optimiser has no effect under task=snr, which takes no steps, so 2 cells",
        ),
        ("optimiser.theta.rate=0.1", "optimiser.theta.rate has no effect unless model.learn=true."),
        ("optimiser=sga,adam optimiser.name=sga", "optimiser has no effect where other settings"),
        ("optimiser=sga,adam optimiser.eps=0.1 dtype=mixed,float64", None),
    ],
)
def test_a_setting_with_no_effect_gets_one_warning(workspace, arguments, warning):
    stop = "aisle.experiment.sweeps.dispatch.Dispatcher.run"
    workspace.monkeypatch.setattr(stop, lambda *_: sys.exit(0))
    text = workspace.train(f"-m {arguments}")
    assert text.count("Warning:") == bool(warning)
    assert (warning or "") in text
