"""Which settings set a run apart, and what it is called."""

import re
from pathlib import Path

import pytest
from workspace import TINY

from aisle.experiment import load_summary
from aisle.experiment.identity.key import deciding_settings


def test_null_is_a_setting_unless_it_is_the_default(mine):
    counts = []
    for setting in ("", "+model.note=null", "+model.clip=null", "+model.note=None"):
        mine.train(f"model=mine {setting}")
        counts.append(len(mine.runs()))
    assert counts == [1, 1, 2, 3]
    assert len(load_summary()) == 3


@pytest.mark.slow
def test_long_settings_stay_apart(mine):
    mine.train(f"-m model=mine +model.note={'x' * 6000}a,{'x' * 6000}b")
    assert len({run.params["model.note"] for run in mine.runs()}) == 2
    mine.report("--out out")
    titles = re.findall(r'alt="([^"]*)', Path("out/index.html").read_text())
    assert len(set(titles) - {"Methods and problems"}) == 2 and max(map(len, titles)) < 200


def test_keys_are_left_out_by_their_whole_names():
    params = dict.fromkeys(["data.header", "data.header_rows", "force", "forced", "variants"], "1")
    assert set(deciding_settings(params)) == {"data.header_rows", "forced", "variants"}


@pytest.mark.parametrize(
    ("overrides", "labels"),
    [
        (
            "estimator.name=iwae optimiser.name=sga weights.ess_target=0.8",
            {"estimator": "iwae", "optimiser": "sga", "weights": "regularised"},
        ),
        (
            "model.correlation=.5 +proposal.variance=2 weights=regularised weights.ess_target=null",
            {"model": "gaussian_correlated", "proposal": "affine_fixed", "weights": "standard"},
        ),
        (
            "estimator=aisle_alpha +estimator.reparametrised=false weights.exponent=0.3",
            {"estimator": "aisle_alpha_norep", "weights": "fixed_exponent"},
        ),
        ("estimator=rws weights=regularised weights.ess_target=0.5", {"estimator": "rws"}),
    ],
)
@pytest.mark.slow_after(1)
def test_labels_come_from_what_ran(workspace, overrides, labels):
    workspace.train(f"{TINY} {overrides}")
    (run,) = workspace.runs()
    assert labels.items() <= run.params.items()
    assert labels.items() <= load_summary().iloc[0].to_dict().items()
    assert run.name.startswith(f"{run.params['estimator']} ")
