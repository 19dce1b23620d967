"""A user's own splits."""

from pathlib import Path

import own_training
import pytest
import torch
from matplotlib.image import imread
from torch.distributions import MultivariateNormal
from workspace import interrupt_at

from aisle.data.dataset import Dataset
from aisle.experiment import load_run
from aisle.streams import Stream, every_generator_from, torch_seed

OWN = "model=labelled data=labelled"


@pytest.mark.slow
def test_tuples_dicts_and_datasets_train_alike_and_score_their_own_splits(labelled):
    kinds = "own.tuples,own.dicts,own.datasets"
    printed = labelled.train(f"-m {OWN} data._target_={kinds} evaluation_K=20000")
    assert printed.count("finished. log_likelihood/validation") == 3
    runs = labelled.runs()
    assert all(labelled.curves(run).equals(labelled.curves(runs[0])) for run in runs)

    with every_generator_from(torch_seed(0, Stream.SPLIT)):
        _, *held_out = own_training.tuples()
    means, metrics = load_run(runs[0].id).model.means.detach(), runs[0].metrics
    for split, (images, labels) in zip(("validation", "test"), held_out, strict=True):
        exact = MultivariateNormal(means[labels, None].expand(-1, 4), torch.eye(4) + 1)
        expected = exact.log_prob(images.flatten(1)).mean().item()
        assert metrics[f"log_likelihood/{split}"] == pytest.approx(expected, abs=0.03)
    assert [metrics[name] for name in ("rows", "rows/validation", "rows/test")] == [12, 9, 6]
    assert imread(labelled.artifact(runs[0], "figure-a_b.png"))[0, 0].tolist() == [1, 0, 0, 1]


@pytest.mark.parametrize("data", ["data=labelled data._target_=own.from_file", "N=12"])
def test_the_content_is_in_the_key(labelled, data):
    for shift, outcome in (("0", "finished"), ("5", "finished"), ("0", "reused")):
        Path("shift.txt").write_text(shift)
        assert f": {outcome}." in labelled.train(f"model=labelled {data}")
    assert len({run.key for run in labelled.runs()}) == 2


@pytest.mark.slow
def test_a_random_dataset_is_read_afresh_and_resumes_exactly(labelled, monkeypatch):
    command = f"{OWN} data._target_=own.jittered batch_size=null"
    assert "afresh" in labelled.train(command)
    interrupt_at(labelled, 3, f"{command} force=true")
    labelled.train(f"{command} force=true")
    monkeypatch.setattr("aisle.data.own._is_random", lambda source: False)
    labelled.train(f"{command} force=true")
    whole, resumed, frozen = map(labelled.curves, labelled.runs())
    assert whole.equals(resumed)
    assert whole.iloc[0].equals(frozen.iloc[0]) and not whole.equals(frozen)


def test_swapped_parts_are_other_data():
    a, b = torch.zeros(2), torch.ones(2)
    assert Dataset({"a": a, "b": b}).digest != Dataset({"b": a, "a": b}).digest


def test_tuning_refuses_validation_rows_that_are_the_test_rows(labelled):
    assert "very same rows" in labelled.train(f"{OWN} data._target_=own.same_twice")
    assert "would read the test score" in labelled.report("--tune optimiser.rate", code=2)


def test_a_released_run_of_simulated_data_is_reused_until_they_change(workspace, released):
    stored = released["own_model"]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(torch, "poisson", torch.ones_like)  # as if `simulate` read an edited file
        assert ": finished" in workspace.train(stored["command"])
    assert stored["id"] in workspace.train(stored["command"])


def test_a_built_in_model_takes_images_in_their_own_shape(labelled):
    labelled.train("model=vae data=labelled data._target_=own.images D=2 steps=2 evaluation_K=5")
    (run,) = labelled.runs()
    assert load_run(run.id).model.outputs.binary.tolist() == [True] * 4
    assert "reconstructions.png" in labelled.store.file_sizes(run)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("data._target_=own.two_splits", "Return (train, validation, test)"),
        ("data._target_=own.misnamed", "the keys ['train', 'val']"),
        ("data._target_=own.ragged", "lengths [4, 3]"),
        ("data._target_=own.parts_for_splits", "float[2, 2], but a row of validation is int[]"),
        ("data._target_=own.raising", "(at own.py:"),
        ("data._target_=own.self_seeded", "a generator of its own"),
        ("+data.shfit=1", "Valid keys: data.shift"),
        ("model=vae", "Leave out the labels"),
        ("data._target_=own.from_file patience=5", "needs validation rows"),
    ],
)
def test_bad_data_are_refused(labelled, overrides, message):
    assert message in labelled.train(f"{OWN} {overrides}", code=2)
