import random
import runpy

import pytest
import torch
from workspace import ROOT

import aisle

PLANTED = runpy.run_path(str(ROOT / "scripts/checks/planted_faults.py"))


@pytest.mark.parametrize(("way", "estimator"), PLANTED["CORRECT"])
def test_a_correct_loss_has_no_problem(way, estimator):
    assert PLANTED["problems"](way, estimator, seed=0) == []


@pytest.mark.parametrize("way", PLANTED["FAULTS"])
def test_a_planted_fault_is_named(way):
    estimator, words = PLANTED["FAULTS"][way]
    assert words in PLANTED["problems"](way, estimator, seed=0)[0]


def test_it_leaves_no_trace():
    def state():
        grads = [p.grad for p in model.parameters()]
        return torch.utils._pytree.tree_map_only(
            torch.Tensor, torch.clone, (dict(model.state_dict()), grads, torch.get_rng_state())
        )

    model = PLANTED["Model"]()
    model.plain("iwae").backward()
    before, python = state(), random.getstate()
    assert aisle.check_gradients(model.batch_norm, model)
    torch.testing.assert_close(state(), before, atol=0, rtol=0)
    assert random.getstate() == python


def test_a_loss_that_cannot_be_checked_is_refused():
    model, shifts = PLANTED["Model"](), iter(range(9))
    with pytest.raises(ValueError, match=r"must call aisle\.estimate"):
        aisle.check_gradients(lambda estimator: model.centre.sum(), model)
    with pytest.raises(ValueError, match="one fixed batch"):
        aisle.check_gradients(lambda estimator: model.plain(estimator) + next(shifts), model)
