"""A cell keeps the key that 8a1d304 gave it, or its users' finished runs would be trained again."""

import json
import os

import pytest
from workspace import RELEASED

from aisle.experiment.runs.reuse import FinishedRuns, without_data

SWEEPS = json.loads((RELEASED / "keys.json").read_text())

# Between them, the paper's slices take every value of every axis.
SLICES = [
    ("paper", "model=gaussian_diagonal optimiser=sga weights=regularised D=5 K=100"),
    ("paper", "model=gaussian_correlated estimator=aisle_chi2 D=10 K=1"),
    ("paper", "optimiser=adam weights=standard estimator=iwae D=2 K=10"),
    ("quick", "estimator=rws_dreg D=5"),
    ("sensitivity", "weights=regularised estimator=aisle_kl K=10"),
    ("snr", "estimator=aisle_kl_norep K=1,1000"),
    ("images", "data.binarisation=dynamic"),
    ("images", "model=vae data.binarisation=static,threshold,none"),
]
SMALL = sorted(SWEEPS.keys() - dict(SLICES))


@pytest.mark.parametrize("name", SWEEPS if os.environ.get("AISLE_ALL_KEYS") else SMALL)
def test_every_key_of_a_sweep(workspace, released, name):
    # A user's simulated data are in the key now. These older keys are how a stored run is found.
    workspace.monkeypatch.setattr(FinishedRuns, "recognised", lambda _, cell: without_data(cell))
    assert workspace.planned_keys(SWEEPS[name]["command"]) == SWEEPS[name]["keys"]


@pytest.mark.parametrize(("name", "overrides"), SLICES)
def test_a_slice_of_a_large_sweep(workspace, released, name, overrides):
    axes = dict(word.split("=") for word in overrides.split())
    kept = [word for word in SWEEPS[name]["command"].split() if word.split("=")[0] not in axes]
    fixed = {f"{axis}={value}" for axis, value in axes.items() if "," not in value}
    stored = {frozenset(label.split()): key for label, key in SWEEPS[name]["keys"].items()}
    planned = workspace.planned_keys(" ".join([*kept, overrides]))
    assert len(planned) > 1
    assert planned == {label: stored[frozenset(label.split()) | fixed] for label in planned}
