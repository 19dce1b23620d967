"""Optimisers, schedules, early stopping, starting points, tags and names."""

from pathlib import Path

import pytest
import torch
from workspace import TINY, interrupt_at

from aisle.experiment import load_curves
from aisle.training.optimisers import OptimiserChoice, clip_gradients
from aisle.training.schedules import StepSize

OWN = "model=labelled data=labelled"


def flat(workspace, run):
    modules = workspace.parameters(run).values()
    return torch.cat([value.flatten() for module in modules for value in module.values()])


def test_an_own_optimiser_follows_an_own_schedule_and_both_are_fingerprinted(labelled):
    Path("pace.py").write_text("def halving(step, steps):\n    return 0.5**step\n")
    command = (
        f"{OWN} steps=3 optimiser._target_=own.Constant +optimiser.options.size=3 "
        "optimiser.rate=0.1 optimiser.schedule=pace.halving optimiser.warmup=2"
    )
    labelled.train(command)
    Path("pace.py").write_text("def halving(step, steps):\n    return 0.25**step\n")
    labelled.train(command)
    first, second = labelled.runs()
    assert first.metrics["first_mean"] == pytest.approx(0.3 * (1 / 2 + 0.5 + 0.25))
    assert second.metrics["first_mean"] == pytest.approx(0.3 * (1 / 2 + 0.25 + 0.0625))
    assert first.params["optimiser"] == "own.Constant"


def test_clipping_bounds_the_whole_step(labelled):
    labelled.train(
        f"{OWN} steps=1 optimiser._target_=torch.optim.SGD optimiser.rate=1 optimiser.clip=0.01"
    )
    moved = flat(labelled, labelled.runs()[0]) - torch.tensor([0, 0, 0, 0.5])
    assert moved.norm().item() == pytest.approx(0.01, rel=1e-4)


def test_each_replicate_is_clipped_by_its_own_norm():
    a, b = torch.nn.Parameter(torch.zeros(2, 1)), torch.nn.Parameter(torch.zeros(2))
    a.grad, b.grad = torch.tensor([[3.0], [0.3]]), torch.tensor([4.0, 0.4])
    clip_gradients([a, b], 1.0, replicates=2)
    torch.testing.assert_close(
        torch.cat([a.grad[:, 0], b.grad]), torch.tensor([0.6, 0.3, 0.8, 0.4])
    )


@pytest.mark.parametrize(
    "choice",
    [
        "optimiser=adamw +optimiser.options.weight_decay=0.3 optimiser.clip=1 optimiser.warmup=4",
        "optimiser._target_=torch.optim.LBFGS +optimiser.options.max_iter=2",
    ],
)
@pytest.mark.slow_after(1)
def test_resuming_is_exact(labelled, choice):
    command = f"{OWN} optimiser.rate=0.05 {choice} force=true"
    labelled.train(command)
    interrupt_at(labelled, 3, command)
    assert "Resuming" in labelled.train(command)
    whole, resumed = (flat(labelled, run) for run in labelled.runs())
    assert torch.equal(whole, resumed) and whole[:3].abs().min() > 0
    for _, curve in load_curves().groupby("run_id", observed=True):
        assert curve["seconds/train"].iloc[0] == 0 and (curve["seconds/train"].diff()[1:] > 0).all()


def test_adamw_decays_and_other_optimisers_keep_their_own_defaults():
    def built(*choice):
        parameter = torch.nn.Parameter(torch.ones(1))
        parameter.grad = torch.zeros(1)
        return parameter, OptimiserChoice(*choice).build(
            [([parameter], StepSize(0.1, "constant"))], 1
        )[0]

    parameter, optimiser = built("adamw", {"weight_decay": 0.5})
    optimiser.step()
    assert parameter.item() == pytest.approx(0.95)
    assert built(torch.optim.Adagrad)[1].param_groups[0]["eps"] == 1e-10


@pytest.mark.slow
def test_early_stopping_keeps_and_scores_the_best_parameters(labelled):
    # The validation rows lie below the training rows, so they fit best early on.
    plain = f"{OWN} +data.shift=-0.9 optimiser.rate=0.02 batch_size=null"
    command = f"{plain} steps=5000 patience=12 force=true"
    labelled.train(command)
    (run,) = labelled.runs()
    bounds = labelled.curves(run).set_index("step")["bound/validation"]
    best = bounds.idxmax()
    assert 0 < best == run.metrics["step/best"] and best + 12 <= bounds.index[-1] < best + 16

    interrupt_at(labelled, best + 4, command)
    labelled.train(command)
    labelled.train(f"{plain} steps={best}")
    _, resumed, short = labelled.runs()
    for other in (resumed, short):
        assert torch.equal(flat(labelled, other), flat(labelled, run))
        assert other.metrics["log_likelihood/test"] == run.metrics["log_likelihood/test"]

    labelled.artifact(resumed, "curves.png").unlink()
    assert "Mending" in labelled.train(f"{plain} steps=5000 patience=12")
    assert torch.equal(flat(labelled, resumed), flat(labelled, run))
    assert labelled.curves(resumed).equals(labelled.curves(run))


def test_a_run_starts_from_another(labelled):
    labelled.train(f"{OWN} optimiser.rate=0.1")
    (first,) = labelled.runs()
    labelled.train(f"{OWN} start_from={first.id}")
    begun, ended = labelled.curves(labelled.runs()[1]).iloc[0], labelled.curves(first).iloc[-1]
    assert begun.drop("step").equals(ended.drop("step"))
    assert "differ in the model's" in labelled.train(f"{TINY} start_from={first.id}", code=2)
    assert "has no run" in labelled.train(f"{OWN} start_from=123e4", code=2)


def test_tags_leave_the_key_alone_and_names_show_what_varies(labelled):
    sweep = f"-m {OWN} steps=1 optimiser.rate=0.1,0.2"
    labelled.train(f"{sweep} +tracking.tags.paper=draft")
    assert "2 reused" in labelled.train(f"{sweep} +tracking.tags.paper=final")
    assert [run.tags["paper"] for run in labelled.runs()] == ["final"] * 2
    assert labelled.runs()[1].name.startswith("aisle_kl optimiser.rate=0.2 ")


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (f"{OWN} +optimiser.options.momentun=1", "momentun"),
        (f"{OWN} +optimiser.options.lr=1", "Set optimiser.rate"),
        (f"{OWN} optimiser._target_=torch.optim.SGD optimiser.eps=0.1", "it has no eps"),
        (f"{OWN} optimiser.clip=0", "above 0"),
        (f"{OWN} optimiser.schedule=torch.optim.lr_scheduler.StepLR", "(step, steps)"),
        (f"{TINY} optimiser._target_=torch.optim.Adafactor", "not elementwise"),
        (f"{TINY} optimiser.clip=1 engine=fused", "no clipping"),
        (f"{TINY} +tracking.tags.aisle.key=1", "cannot be a tag"),
    ],
)
def test_bad_settings_are_refused(labelled, overrides, message):
    assert message in labelled.train(overrides, code=2)
