"""What a run trains, saves and hands on, when its state is more than dense parameters."""

import shutil
from pathlib import Path

import pytest
import torch
from workspace import interrupt_at

OWN = "model=labelled data=labelled"
TABLE = "model=factor D=1 data=labelled data._target_=stateful.table steps=2 evaluation_K=5"


@pytest.fixture
def folder(labelled):
    shutil.copy(Path(__file__).with_name("stateful_models.py"), "stateful.py")
    return labelled


def revisions(run):
    return [name.removeprefix("revision.") for name in run.params if name.startswith("revision.")]


@pytest.mark.slow
def test_a_sliced_parameter_trains_as_its_copy_does(folder):
    folder.train(f"-m {OWN} model._target_=stateful.Sliced +model.copied=false,true dtype=float32")
    sliced, copied = folder.runs()
    torch.testing.assert_close(folder.parameters(sliced), folder.parameters(copied))
    assert (revisions(sliced), revisions(copied)) == (["dense_adam"], [])


@pytest.mark.parametrize("released", [False, True])
@pytest.mark.slow
def test_a_start_takes_what_was_trained_or_drawn_and_keeps_its_own_options(folder, released):
    command = f"{OWN} model._target_=stateful.Buffered steps=2"
    folder.train(command)
    (first,) = folder.runs()
    if released:
        state = torch.load(path := folder.artifact(first, "parameters.pt"))
        torch.save({k: v for k, v in state.items() if k not in ("untrained", "seed")}, path)
    folder.train(f"-m {command} start_from={first.id} +model.offset=0.0,5.0 seed=1")
    _, same, other = folder.runs()
    parent, child = (folder.parameters(run)["model"] for run in (first, other))
    assert child["offset"] == 5 and child["norm.num_batches_tracked"] == 4
    assert torch.equal(child["drawn"], parent["drawn"])
    assert (revisions(same), revisions(other)) == ([], ["own_buffers"])


def test_a_start_on_a_rescaled_table_is_the_same_fit_in_other_units(folder):
    folder.train(TABLE)
    (first,) = folder.runs()
    folder.train(f"{TABLE} start_from={first.id} +data.scale=100")
    ended, begun = (folder.curves(run)["bound/train"] for run in folder.runs())
    jacobian = 3 * torch.tensor(100.0).log().item()
    assert begun.iloc[0] == pytest.approx(ended.iloc[-1] - jacobian, abs=1e-3)


def test_a_stratified_proposal_is_skipped_only_for_a_true_reason(folder):
    text = folder.train(f"-m {OWN} proposal._target_=stateful.ThreeStrata estimator=iwae K=4,6")
    (run,) = folder.runs()
    assert (run.params["K"], run.status) == ("6", "FINISHED")
    assert "multiple of 3, not 4" in text


@pytest.mark.parametrize("value", [2.0, 0.1])  # the mean of the second is rounded
def test_a_constant_column_is_fitted_at_a_plain_scale(folder, value):
    assert "1 of the columns never vary" in folder.train(f"{TABLE} +data.constant={value}")
    (run,) = folder.runs()
    assert -12 < run.metrics["log_likelihood/train"] < -4
    assert revisions(run) == ([] if value == 2 else ["constant_columns"])


@pytest.mark.parametrize(
    "choice", ["model._target_=stateful.Noisy", "optimiser._target_=stateful.WithNumPy"]
)
@pytest.mark.slow
def test_a_run_that_uses_numpy_resumes_exactly(folder, choice):
    command = f"{OWN} {choice} force=true"
    folder.train(command)
    interrupt_at(folder, 3, command)
    assert "Resuming from step 3" in folder.train(command)
    whole, resumed = folder.runs()
    assert folder.curves(resumed).equals(folder.curves(whole))


def test_state_that_would_not_load_is_named_when_it_is_saved(folder):
    command = f"{OWN} optimiser._target_=stateful.WithFraction"
    assert "cannot be resumed, as its state holds fractions.Fraction" in interrupt_at(
        folder, 3, command
    )
    assert "holds fractions.Fraction, which cannot be loaded" in folder.train(command)


def test_an_attribute_that_changes_unsaved_is_named(folder):
    text = folder.train(f"-m {OWN} model._target_=stateful.Counting,stateful.SavesCount")
    assert text.count("training changes model.calls,") == 1 and "get_extra_state" in text


@pytest.mark.parametrize("model", ["own.Model", "stateful.Unchecked"])
def test_a_nan_after_the_best_step_keeps_the_best_parameters(folder, model):
    command = f"{OWN} model._target_={model} optimiser._target_=stateful.Breaks"
    assert "the bound is NaN at step 4" in folder.train(f"{command} patience=50")
    folder.train(f"{command} steps=3")
    broken, short = folder.runs()
    assert (broken.status, broken.metrics["step/best"]) == ("FINISHED", 3)
    assert broken.metrics["log_likelihood/test"] == short.metrics["log_likelihood/test"]
