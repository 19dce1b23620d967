"""The key `measure`, which logs further scores as a fit trains."""

import math

import pytest
import torch

SMALL = "model=mixture N=20 K=2 steps=2 evaluation_K=4 estimator=rws"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (f"{SMALL} measure=[gradient]", "Unknown measure 'gradient'. Choose from gradients."),
        ("measure=[gradients]", "task=snr measures"),
    ],
)
def test_what_cannot_be_measured_is_refused(workspace, arguments, message):
    assert message in workspace.train(arguments, code=2)


def test_only_a_request_to_measure_changes_the_key(workspace):
    spellings = "null,[],[gradients],[gradients,gradients]"
    (plain,) = workspace.planned_keys(f"-m {SMALL}").values()
    keys = list(workspace.planned_keys(f"-m {SMALL} measure={spellings}").values())
    assert keys[0] == plain and len(set(keys)) == 2


@pytest.mark.slow
def test_measuring_changes_no_other_number(workspace):
    workspace.train(SMALL)
    workspace.train(f"{SMALL} measure=[gradients]")
    plain, measured = workspace.runs()
    scores = {name for name in measured.metrics if name.startswith("gradients/")}
    assert len(scores) == 12 and all(math.isfinite(measured.metrics[name]) for name in scores)
    for name in plain.metrics.keys() - {"seconds/train", "seconds/cpu"}:
        assert name.startswith("seconds") or measured.metrics[name] == plain.metrics[name]
    curves = workspace.curves(measured)
    assert curves["gradients/phi_snr"].notna().sum() == 3
    assert curves.drop(columns=list(scores)).equals(workspace.curves(plain))
    torch.testing.assert_close(*map(workspace.parameters, (plain, measured)), atol=0, rtol=0)
