from pathlib import Path

import numpy as np
import pytest
import torch
from workspace import interrupt_at, write_images

import aisle

OWN = """
import torch
from torch import nn
from torch.distributions import Normal


class Parts(nn.Module):
    def __init__(self):
        super().__init__()
        self.mu = nn.Parameter(torch.tensor(0.5))

    def prior(self, x):
        return Normal(self.mu, 1.0)

    def log_likelihood(self, z, x):
        return Normal(z, 1.0).log_prob(x[:, 0])


class Whole(nn.Module):
    def log_joint(self, z, x):
        return -z * z


class Contradictory(Parts):
    def log_joint(self, z, x):
        return -z * z


class Guess(nn.Module):
    def __init__(self):
        super().__init__()
        self.mean, self.log_sd = nn.Parameter(torch.zeros(())), nn.Parameter(torch.zeros(()))

    def forward(self, x):
        return Normal(self.mean.expand(len(x)), self.log_sd.exp())


def twos():
    return torch.full((40, 1), 2.0)
"""
RAMPS = """
def doubling(step, steps):
    return 2 ** (4 * step // steps)

def spike(step, steps):
    return 9_000_000 if step == 3 else 2

def dip(step, steps):
    return -0.5 if step == 3 else 0.5

def nothing(step, steps):
    pass
"""
FIT = "model=own proposal=own data=own evaluation_K=20 estimator=iwae_dreg"
STUDY = "D=2 N=4 replicates=4 steps=8"


@pytest.fixture
def mine(workspace):
    Path("own.py").write_text(OWN)
    Path("ramps.py").write_text(RAMPS)
    for group, text in {
        "model": "_target_: own.Parts",
        "proposal": "_target_: own.Guess",
        "data": "_target_: own.twos",
    }.items():
        Path("conf", group).mkdir(parents=True)
        Path("conf", group, "own.yaml").write_text(text)
    return workspace


def first_replicate(workspace, run):
    return workspace.curves(run).query("replicate == 0").set_index("step")


def test_each_step_gets_its_own_values_and_they_are_logged(mine, monkeypatch):
    seen = []

    def spy(log_joint, q, **options):
        if torch.is_grad_enabled() and hasattr(log_joint, "beta"):
            names = options["K"], options["exponent"], log_joint.beta, options["estimator"].name
            seen.append(names)
        return aisle.estimate(log_joint, q, **options)

    monkeypatch.setattr("aisle.training.kinds.estimate", spy)
    mine.train(
        f"{FIT} estimator=vr_iwae steps=4 +schedules.K=ramps.doubling +schedules.exponent=[0.25,1] "
        "+schedules.beta=[0,0.75] +schedules.alpha=[0.75,0] check_gradients=false"
    )
    assert set(seen[4:]) == {seen[3]}  # the check of convergence
    assert seen[:4] == [
        (1, 0.25, 0, "vr_iwae(0.75)"),
        (2, 0.5, 0.25, "vr_iwae(0.5)"),
        (4, 0.75, 0.5, "vr_iwae(0.25)"),
        (8, 1, 0.75, "vr_iwae(0)"),
    ]
    (run,) = mine.runs()
    curves = first_replicate(mine, run)
    assert list(curves["schedules/K"]) == [1, 2, 4, 8, 8]
    assert list(curves["schedules/particles"]) == [0, 1, 3, 7, 15]
    logged = {s: v for name, s, v, _ in mine.store.logged_points(run) if name == "schedules/alpha"}
    assert logged == {0: 0.75, 1: 0.5, 2: 0.25, 3: 0, 4: 0}


def test_scores_ignore_beta_and_the_schedule_of_K(mine):
    mine.train(f"-m {FIT} steps=2 optimiser.rate=0 beta=1,0.2 +schedules.K=[1,3],null")
    runs = mine.runs()
    assert len(runs) == 4
    for name in ("bound/train", "ess", "log_likelihood/train"):
        assert len({run.metrics[name] for run in runs}) == 1


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["iwae_dreg", "iwae_gdreg"])
def test_beta_reaches_the_optimum_of_its_objective(mine, estimator):
    # E log p(x | z) − β KL is highest at μ = mean = x, and a variance of β / (1 + β).
    mine.train(
        f"{FIT} estimator={estimator} K=1 beta=0.25 steps=600 optimiser.rate=0.05 "
        "optimiser.schedule=cosine"
    )
    found = mine.parameters(mine.runs()[0])
    assert found["model"]["mu"] == pytest.approx(2, abs=0.1)
    assert found["proposal"]["mean"] == pytest.approx(2, abs=0.1)
    assert (2 * found["proposal"]["log_sd"]).exp() == pytest.approx(0.2, rel=0.1)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("base", [f"{FIT} steps=8 +schedules.beta=[0,1]", STUDY])
def test_a_scheduled_run_resumes_exactly(mine, base):
    command = f"{base} +schedules.K=[1,9] +schedules.ess_target=[0.9,0.2]"
    mine.train(f"{command} tracking.experiment=whole")
    interrupt_at(mine, 3, command)
    assert "Resuming" in mine.train(command)
    whole, resumed = mine.runs()
    assert mine.curves(whole).equals(mine.curves(resumed))
    torch.testing.assert_close(mine.parameters(whole), mine.parameters(resumed), rtol=0, atol=0)


@pytest.mark.slow
def test_a_sweep_over_schedules_gives_each_cell_its_lone_numbers(mine):
    sweep = "+schedules.K=[1,6],[6,1],null +schedules.exponent=[0.1,1]"
    mine.train(f"-m {STUDY} K=6 {sweep} steps=8,5")
    swept = {(r.params.get("schedules.K"), r.params["steps"]): r for r in mine.runs()}
    assert len(swept) == 6
    mine.train(f"{STUDY} K=6 +schedules.K=[6,1] +schedules.exponent=[0.1,1] tracking.experiment=a")
    alone = mine.runs()[-1]
    assert mine.curves(alone).equals(mine.curves(swept["[6, 1]", "8"]))
    curves = first_replicate(mine, alone)
    np.testing.assert_allclose(curves["exponent"], curves["schedules/exponent"], rtol=1e-6)
    assert alone.metrics["schedules/K"] == 1 and alone.params["engine"] == "fused"


def test_unset_and_neutral_values_keep_the_key(mine):
    (plain,) = mine.planned_keys(f"-m {STUDY}").values()
    neutral = mine.planned_keys(f"-m {STUDY} beta=1 compile=false +schedules.K=null")
    assert list(neutral.values()) == [plain]


def test_weights_that_contradict_a_schedule_are_skipped(mine):
    keys = mine.planned_keys(
        f"-m {STUDY} weights=standard,regularised +schedules.exponent=[0.1,1],null"
    )
    (skipped,) = (label for label, key in keys.items() if key is None)
    assert "regularised" in skipped and "[0.1,1]" in skipped and len(set(keys.values())) == 4


@pytest.mark.slow
def test_an_edited_schedule_starts_a_new_run(mine):
    command = f"{FIT} steps=2 +schedules.K=ramps.doubling"
    mine.train(command)
    Path("ramps.py").write_text(f"# a comment\n{RAMPS}")
    mine.train(command)
    assert len(mine.runs()) == 1
    Path("ramps.py").write_text(RAMPS.replace("2 **", "3 **"))
    mine.train(command)
    assert [run.metrics["schedules/K"] for run in mine.runs()] == [4, 9]


def test_a_budget_fixes_the_particles_of_each_cell(mine):
    mine.train(f"-m {FIT} particle_budget=30 K=3,10 +schedules.K=null")
    mine.train(f"{FIT} particle_budget=30 +schedules.K=[2,10]")
    runs = mine.runs()
    assert sorted(int(run.params["steps"]) for run in runs) == [3, 5, 10]
    assert runs[-1].metrics["schedules/particles"] == 30


@pytest.mark.slow_after(5)
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (f"{FIT} estimator=vimco +schedules.K=[4,1]", "vimco needs K of at least 2"),
        (f"{FIT} +schedules.exponent=ramps.dip", "At step 3 of the schedules: exponent must"),
        (f"{FIT} model._target_=own.Contradictory beta=0.5", "is not log_joint"),
        (f"{STUDY} D=1000 N=1000 +schedules.K=ramps.spike engine=autograd", "schedules.K"),
        (f"{STUDY} beta=0.5", "Leave out beta"),
        (f"{FIT} estimator=miwae +schedules.K=[2,8]", "multiple of its 2 groups, not 3"),
        (f"{FIT} estimator=miwae K=4 +schedules.groups=[1,4]", "multiple of its 3 groups"),
        (f"{FIT} +schedules.K=[0,4]", "schedules.K gives 0 at step 0"),
        (f"{FIT} +schedules.K=[1,1e8]", "from 1 to 10,000,000"),
        (f"{FIT} +schedules.K=4", "must be [START,END]"),
        (f"{FIT} +schedules.K=ramps.nothing", "not a number"),
        (f"{FIT} +schedules.rate=[1,0]", "optimiser.schedule"),
        (f"{FIT} estimator=ciwae +schedules.estimator.beta=[0,2]", "beta must be from 0 to 1"),
        (f"{FIT} estimator=aisle_kl +schedules.beta=[1,0]", "has no β"),
        (f"{FIT} beta=-1", "beta must be 0 or more"),
        (f"{FIT} model._target_=own.Whole beta=0.5", "prior(x) and log_likelihood(z, x)"),
        (f"{FIT} estimator=iwae_gdreg +schedules.exponent=[1,0.5]", "standard weights only"),
        (f"{FIT} particle_budget=2", "gives 0 steps"),
        (f"{STUDY} task=snr replicates=8 +schedules.K=[1,2]", "takes no schedules"),
        ("model=linear_gaussian +schedules.exponent=[0,1]", "Only independent draws"),
    ],
)
def test_a_fault_at_any_step_is_refused_before_a_run_is_made(mine, arguments, message):
    assert message in mine.train(f"{arguments} steps=8", code=2)
    assert not mine.runs()


@pytest.mark.slow
@pytest.mark.parametrize("model", ["vae", "vae_two_layer"])
def test_the_built_in_vaes_take_beta_and_gdreg(workspace, model):
    workspace.train(
        f"-m model={model} data=mnist {write_images()} D=2 model.hidden=4 proposal.hidden=4 K=2 "
        "steps=2 estimator=iwae_dreg,iwae_gdreg,rws beta=0.5"
    )
    dreg, gdreg = workspace.runs()
    assert workspace.curves(dreg)["bound/train"][0] == workspace.curves(gdreg)["bound/train"][0]
    assert gdreg.status == "FINISHED"


@pytest.mark.slow
def test_gradients_are_scored_with_the_settings_of_the_step_that_was_kept(mine):
    # The rate is too small to move anything, so step 0 stays the best.
    Path("own.py").write_text(
        f"{OWN}\n\ndef rows():\n    return {{'train': twos(), 'validation': twos()}}\n"
    )
    base = f"{FIT} data._target_=own.rows K=2 steps=8 patience=4 optimiser.rate=0"
    mine.train(f"-m {base} +schedules.K=[2,64],null")
    mine.score("gradients")
    scheduled, fixed = (run.metrics for run in mine.runs())
    assert scheduled["step/best"] == 0
    assert scheduled["gradients/phi_variance"] == fixed["gradients/phi_variance"]
