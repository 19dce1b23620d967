"""A cell keeps the key that a release gave it, or users' finished runs would be trained again."""

import os

import pytest
from workspace import pinned

from aisle.experiment.store.location import StoreLocation

SWEEPS = pinned("keys.json")

# Between them, 0.1.0's slices of the paper take every value of every axis.
SLICES = {
    "0.1.0": [
        ("paper", "model=gaussian_diagonal optimiser=sga weights=regularised D=5 K=100"),
        ("paper", "model=gaussian_correlated estimator=aisle_chi2 D=10 K=1"),
        ("paper", "optimiser=adam weights=standard estimator=iwae D=2 K=10"),
        ("quick", "estimator=rws_dreg D=5"),
        ("sensitivity", "weights=regularised estimator=aisle_kl K=10"),
        ("snr", "estimator=aisle_kl_norep K=1,1000"),
        ("images", "data.binarisation=dynamic"),
        ("images", "model=vae data.binarisation=static,threshold,none"),
    ],
    "0.2.0": [
        (
            "paper",
            "model=gaussian_correlated optimiser=sga weights=regularised estimator=iwae D=5 K=1,10",
        ),
        ("quick", "estimator=aisle_kl,rws_dreg D=10 K=100"),
        ("sensitivity", "weights=standard estimator=aisle_chi2 K=100"),
        ("snr", "weights=regularised estimator=iwae K=10,32"),
        ("mixture", "K=5"),
        ("sequences", "seed=1 estimator=rws K=4"),
        ("mnist_tuned", "seed=2 estimator=piwae,vr_iwae optimiser.rate=0.004"),
        ("comparison", "seed=1 estimator=halfway,rws optimiser.rate=0.03"),
    ],
}
SLICES["0.3.0"] = [
    *SLICES["0.2.0"],
    ("other_estimators", "optimiser.rate=0.04"),
    ("rising_exponent", "estimator=aisle_kl K=10 optimiser.rate=0.1"),
    ("rising_exponent_mnist", "seed=1 optimiser.rate=0.014"),
]
# The other sweeps are marked slow. The paper's presets have the same keys in 0.1.0.
QUICK = {"mnist", "table", "sequences", "volatility", "random_intercept", "own_data", "comparison"}


def case(release, name, *more):
    marks = () if release == "0.1.0" or name in QUICK else pytest.mark.slow
    return pytest.param(release, name, *more, marks=marks)


SLICED = [case(release, *one) for release in SLICES for one in SLICES[release]]
WHOLE = [
    case(release, name)
    for release, sweeps in SWEEPS.items()
    for name in sweeps
    if os.environ.get("AISLE_ALL_KEYS") or name not in dict(SLICES[release])
]


def store_finished_runs(workspace, keys):
    """Stand-ins for a release's runs, which have its keys and no files."""
    store = StoreLocation.find().open(create=True)
    experiment = store.ensure_experiment("aisle")
    for key in filter(None, keys):
        store.set_status(store.create_run(experiment, key, key, {}), "FINISHED")
    workspace.monkeypatch.setattr("aisle.experiment.legacy.damage", lambda *_: None)


@pytest.mark.parametrize(("release", "name"), WHOLE)
@pytest.mark.slow_after(3)
def test_every_key_of_a_sweep(workspace, released, release, name):
    sweep = SWEEPS[release][name]
    # Without their finished autograd runs, these would now be fused.
    if name == "estimators" and release != "0.3.0":
        store_finished_runs(workspace, sweep["keys"].values())
        planned = workspace.planned_keys(sweep["command"])
    else:
        planned = workspace.planned_keys(sweep["command"], simulated_data=release != "0.1.0")
    assert planned == sweep["keys"]


@pytest.mark.parametrize(("release", "name", "overrides"), SLICED)
@pytest.mark.slow_after(2)
def test_a_slice_of_a_large_sweep(workspace, released, release, name, overrides):
    sweep = SWEEPS[release][name]
    axes = dict(word.split("=") for word in overrides.split())
    kept = [word for word in sweep["command"].split() if word.split("=")[0] not in axes]
    fixed = {f"{axis}={value}" for axis, value in axes.items() if "," not in value}
    stored = {frozenset(label.split()): key for label, key in sweep["keys"].items()}
    planned = workspace.planned_keys(" ".join([*kept, overrides]))
    assert len(planned) > 1
    assert planned == {label: stored[frozenset(label.split()) | fixed] for label in planned}
