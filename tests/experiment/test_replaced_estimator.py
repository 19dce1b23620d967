"""Only the runs in which release 0.2.0 ignored a replaced rule get a new key."""

from pathlib import Path

import pytest

SOURCE = """
from dataclasses import replace

from aisle import estimators
from aisle.inference.estimators.table import ESTIMATORS as known


def cubed(w):
    return w.normalised**3


def make(case):
    return {
        "renamed": replace(known["iwae"], name="mine"),
        "plain": replace(estimators.ciwae(0.5), score=cubed),
        "plain_in_groups": estimators.grouped(replace(known["iwae"], score=cubed), 2),
        "no_path_left": replace(estimators.ciwae(0.5), path_over_weight=None),
        "quadratic": replace(known["rws"], score=cubed),
        "t_in_p": replace(known["aisle_kl"], theta=cubed),
        "t_alone": replace(known["rws"], theta=cubed),
        "other": replace(known["vimco"], score=cubed),
    }[case]
"""
CASES = "renamed,plain,plain_in_groups,no_path_left,quadratic,t_in_p,t_alone,other"
PLAIN = {"plain", "plain_in_groups"}


@pytest.mark.parametrize(
    ("engine", "revised"), [("autograd", PLAIN), ("auto", PLAIN | {"quadratic", "t_in_p"})]
)
@pytest.mark.slow
def test_the_runs_that_may_hold_wrong_numbers_are_revised(workspace, engine, revised):
    Path("mine.py").write_text(SOURCE)
    own = f"~estimator +estimator._target_=mine.make +estimator.case={CASES}"
    workspace.train(f"-m D=2 replicates=2 steps=1 K=4 engine={engine} {own}")
    runs = [run.params for run in workspace.runs()]
    assert len(runs) == 8
    assert {run["estimator.case"] for run in runs if "revision.replaced_rule" in run} == revised
