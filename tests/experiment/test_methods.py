"""Sweeps over samplers, and over modules that return the loss."""

import math
import runpy
import shutil
from pathlib import Path

import pandas as pd
import pytest
import torch
from torch.distributions import Independent, Normal
from workspace import ROOT, interrupt_at

import aisle
from aisle.experiment import load_summary
from aisle.proposals.affine import Affine
from aisle.training.state import digest

FIT = "model=gamma_poisson D=2 N=40 batch_size=20 steps=12 K=4 evaluation_K=10"
STUDY = "D=2 N=6 replicates=3 steps=12 K=4"
EXAMPLES = ROOT / "examples/methods"


@pytest.fixture
def folder(workspace):
    """`estimator=mine estimator._target_=mine.NAME` is one of own_methods.py."""
    shutil.copytree(EXAMPLES, ".", dirs_exist_ok=True)
    shutil.copy(Path(__file__).with_name("own_methods.py"), "mine.py")
    Path("conf/estimator/mine.yaml").write_text("_target_: mine.Plain\n")
    return workspace


def own(name):
    return f"estimator=mine estimator._target_=mine.{name}"


def stored(folder, run):
    return torch.load(folder.artifact(run, "parameters.pt"), weights_only=True)


@pytest.mark.slow_after(2)
@pytest.mark.parametrize(
    "settings",
    [
        FIT,
        f"{STUDY} engine=autograd",
        "model=linear_gaussian N=8 batch_size=4 model.length=4 steps=4 evaluation_K=8",
    ],
)
def test_a_module_trains_and_is_scored_as_the_estimator_that_it_calls(folder, settings):
    folder.train(f"-m {settings} estimator=mine,rws")
    module, built_in = folder.runs()
    torch.testing.assert_close(folder.parameters(module), folder.parameters(built_in))
    pd.testing.assert_frame_equal(folder.curves(module), folder.curves(built_in), rtol=1e-4)


@pytest.mark.slow
def test_a_module_trains_a_hierarchy(folder):
    Path("g.csv").write_text("g,y\n" + "".join(f"{i % 6},{int(i % 5 < 2)}\n" for i in range(40)))
    settings = "model=two_level_intercept data.path=g.csv data.group=g data.outcome=y"
    settings += " K=2 local_K=3 steps=3 evaluation_K=4"
    folder.train(f"{settings} {own('TwoLevels')}")
    folder.train(f"{settings} estimator=rws")
    torch.testing.assert_close(*map(folder.parameters, folder.runs()))


@pytest.mark.slow_after(3)
@pytest.mark.parametrize(
    "settings",
    [
        f"{FIT} {own('Hoarding')} patience=100",
        f"{FIT} {own('Remembering')}",
        f"{FIT} estimator=rws sampler=retained",
        f"{STUDY} {own('Remembering')} optimiser=sga",
        f"{STUDY} {own('RunningMean')} optimiser.clip=1",
        f"{STUDY} estimator=rws sampler=retained batch_size=3",
        f"{FIT} estimator=rws sampler=annealed",
    ],
)
def test_resuming_is_exact(folder, settings):
    folder.train(settings)
    interrupt_at(folder, 5, f"{settings} tracking.experiment=broken")
    assert "Resuming from step" in folder.train(f"{settings} tracking.experiment=broken")
    whole, resumed = (stored(folder, run) for run in folder.runs())
    for name in whole.keys() & {"model", "proposal", "method", "sampler"}:
        assert digest(resumed[name]) == digest(whole[name])
    pd.testing.assert_frame_equal(*map(folder.curves, folder.runs()))


def test_a_cell_depends_on_nothing_but_its_settings(folder):
    settings = f"{FIT} {own('Remembering')}"
    folder.train(f"-m {settings} seed=0,1")
    folder.train(f"{settings} seed=1 steps=1")
    folder.train(f"{settings} seed=1 tracking.experiment=alone")
    _, after, start, alone = (stored(folder, run)["method"] for run in folder.runs())
    assert digest(after) == digest(alone)
    assert after["copies.0.visits"].tolist() == [6] * 40  # only training's steps reached it
    assert abs(after["copies.0.learned"] - start["copies.0.learned"]) > 0.05


@pytest.mark.slow
@pytest.mark.parametrize("method", [own("Hoarding"), "estimator=rws sampler=retained"])
def test_measuring_the_gradients_changes_nothing(folder, method):
    folder.train(f"{FIT} {method} steps=2")
    folder.train(f"{FIT} {method} steps=2 measure=[gradients] reference=iwae")
    plain, measured = folder.runs()
    torch.testing.assert_close(
        folder.parameters(plain), folder.parameters(measured), rtol=0, atol=0
    )
    assert measured.metrics["gradients/phi_variance"] > 0


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("name", ["BatchMean", "RunningMean", "Remembering"])
def test_replicates_share_no_state(folder, name):
    """The second replicate's start is spoiled in one run, which the first must not notice."""
    folder.train(f"{STUDY} {own(name)}")
    build = Affine.__init__

    def spoiled(self, D, replicates, seed, variance=None):
        build(self, D, replicates, seed, variance)
        self.b.data[1:2] += 5

    folder.monkeypatch.setattr(Affine, "__init__", spoiled)
    folder.train(f"{STUDY} {own(name)} force=true")
    first, second = (folder.parameters(run)["proposal"]["b"] for run in folder.runs())
    assert torch.equal(first[0], second[0]) and not torch.allclose(first[1], second[1])


@pytest.mark.slow
def test_snr_measures_a_module_against_the_chosen_reference(folder):
    snr = "task=snr D=2 N=512 replicates=16 steps=60 K=4 proposal=affine_fixed"
    folder.train(f"{snr} {own('Elbo')} reference=elbo")
    folder.train(f"-m {snr} estimator=iwae_dreg,aisle_kl reference=iwae")
    found = {run.params["estimator"]: run.metrics for run in folder.runs()}
    module, unbiased, biased = found["mine"], found["iwae_dreg"], found["aisle_kl"]
    assert module["bias_elbo"] < 3 * module["bias_elbo_se"] < module["bias_kl"]
    assert unbiased["bias_iwae"] < 3 * unbiased["bias_iwae_se"] < biased["bias_iwae"]
    folder.report()


@pytest.mark.slow
def test_the_gradients_score_takes_a_reference(folder):
    folder.train(f"{FIT} {own('Elbo')}")
    found = {}
    for reference in ("elbo", "kl"):
        folder.score(f"gradients --reference {reference}")
        metrics = folder.runs()[0].metrics
        found[reference] = metrics["gradients/phi_bias"], metrics["gradients/phi_bias_se"]
    assert found["elbo"][0] < 3 * found["elbo"][1] < found["kl"][0]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (own("shared"), "keeps state"),
        (own("windowed"), "keeps state"),
        (own("Teacher"), "makes its teacher during training"),
        (own("instance"), "module's class"),
        (own("NoRows"), "forward(self, model, proposal, x, *, K, rows)"),
        (own("ForEachRow"), "must return one number"),
        (f"{own('TwoLevels')} +estimator.rate=1", "Unknown key 'estimator.rate'"),
        ("estimator=mine sampler=sobol", "sampler would be ignored"),
        ("estimator=mine weights=regularised", "weights would be ignored"),
        ("estimator=vimco sampler=antithetic", "needs independent draws"),
        ("estimator=rws sampler=annealed sampler.steps=0", "at least 1"),
        ("reference=elbo", "measure=[gradients]"),
    ],
)
def test_what_cannot_work_is_refused_before_any_run(folder, settings, message):
    assert message in folder.train(f"{FIT} {settings}", code=2)
    assert not folder.runs()


def test_a_rule_whose_state_shows_only_on_real_weights_fails_its_run(folder):
    assert "keeps state" in folder.train(f"{FIT} {own('shaped')}", code=1)


@pytest.mark.slow
def test_a_sampler_is_part_of_a_method(folder):
    grid = f"-m {STUDY} replicates=8 estimator=rws,iwae_dreg particle_budget=800"
    default = folder.planned_keys(grid)
    text = folder.train(f"{grid} sampler=independent,antithetic,sobol,annealed")
    assert "needs independent draws" in text
    assert set(default.values()) < {run.key for run in folder.runs()}
    summary = load_summary().query("estimator == 'rws'").set_index("sampler")
    assert summary["engine"].to_dict() == {
        **dict.fromkeys(["independent", "antithetic"], "fused"),
        **dict.fromkeys(["sobol", "annealed"], "autograd"),
    }
    assert summary["steps"]["sobol"] == 200 and summary["steps"]["annealed"] == 7
    folder.report()
    assert set(pd.read_csv("report/aisle/ranking.csv")["estimator"]) == {
        "rws",
        "iwae_dreg",
        "rws (sampler=antithetic)",
        "rws (sampler=sobol)",
        "rws (sampler=annealed, sampler.leapfrogs=2, sampler.steps=4)",
    }


@pytest.mark.slow
def test_the_tutorial_ranks_its_baseline_above_reinforce(folder):
    page = (ROOT / "docs/methods.md").read_text()
    assert (EXAMPLES / "baseline.py").read_text() in page
    for line in page.splitlines():
        if line.startswith("aisle-train "):
            is_tutorial = "baseline," in line
            folder.train(line.removeprefix("aisle-train ") + ("" if is_tutorial else " steps=3"))
            if is_tutorial:
                folder.report()
                ranks = pd.read_csv("report/aisle/ranking.csv").set_index("estimator")["rank"]
    assert ranks["baseline"] < ranks["reinforce"]


def test_differentiable_annealing_is_unbiased_and_learns_to_tighten_its_bound():
    method = runpy.run_path(EXAMPLES / "dais.py")["DAIS"](steps=8)
    mean = torch.zeros(20_000, 2, requires_grad=True)
    q, target = Independent(Normal(mean, 1.0), 1), Independent(Normal(torch.ones(2), 0.6), 1)
    before = method.log_weights(target.log_prob, q, 2)
    weights = before.exp().detach()  # the target is normalised
    assert abs(weights.mean() - 1) < 4 * weights.std() / math.sqrt(weights.numel())
    optimiser = torch.optim.Adam(method.parameters(), 0.3)
    for _ in range(8):
        optimiser.zero_grad()
        (-(after := method.log_weights(target.log_prob, q, 1)).mean()).backward()
        optimiser.step()
    assert before.mean() + 0.3 < after.mean() < 0


def test_an_own_rule_on_a_filter_gets_whole_trajectories_and_their_weights():
    x, shift = torch.tensor([0.5, -1.0, 2.0]), torch.zeros((), requires_grad=True)
    rule = aisle.Estimator("own", score=lambda w: w.log / 10 + w.normalised**2, independent=False)
    result = aisle.estimate_sequence(
        lambda t, z: Normal(0.0 if z is None else z, 1.0),
        lambda t, z: Normal(z, 0.5).log_prob(x[t]),
        lambda t, z: Normal(shift + x[t], 1.0),
        length=3,
        K=16,
        estimator=rule,
        resample_below=1.0,
    )
    score = (result.trajectories.detach() - x).sum(1)
    expected = ((result.log_weights / 10 + result.weights**2) * score).sum()
    torch.testing.assert_close(torch.autograd.grad(-result.loss, shift)[0], expected)
