"""Early stopping waits for a warm-up to end."""

from dataclasses import replace
from pathlib import Path

import pytest

from aisle.experiment import legacy, load_summary
from aisle.experiment.config.scheduled import Schedules
from aisle.experiment.config.schema import Config, Optimiser, ThetaOptimiser
from aisle.experiment.tasks.fit import early_stopping

# Nothing moves, so step 0 stays the best.
STILL = "model=labelled data=labelled steps=16 patience=4 optimiser.rate=0"
RISING = "+schedules.K=pace.rising"
PACE = """
def rising(step, steps):
    return min(1 + step, 7)
"""


@pytest.fixture
def folder(labelled):
    Path("pace.py").write_text(PACE)
    return labelled


def last_step(folder, run):
    return folder.curves(run)["step"].max()


def test_patience_counts_from_the_end_of_a_schedule(folder):
    folder.train(f"{STILL} {RISING}")
    (run,) = folder.runs()
    assert (last_step(folder, run), run.metrics["step/best"]) == (6 + 4, 0)
    assert "revision.patience" in run.params


@pytest.mark.parametrize(
    ("settings", "steps"),
    [
        ({}, 0),
        ({"schedules": {"beta": [0, 1]}}, 3999),
        ({"schedules": {"beta": [1, 1]}}, 0),
        ({"schedules": {"beta": [0, 1]}, "patience": 4000}, 0),
        ({"optimiser": Optimiser(rate=0.1, warmup=30, schedule="cosine")}, 0),
        ({"optimiser": Optimiser(rate=0.1, warmup=1000)}, 1000),
        ({"optimiser": Optimiser(rate=0.1, theta=ThetaOptimiser(warmup=500))}, 500),
    ],
)
def test_only_a_warm_up_that_could_mislead_is_waited_for(settings, steps):
    plain = Config(
        steps=4000, patience=200, estimator={"name": "iwae"}, optimiser=Optimiser(rate=0.1)
    )
    config = replace(plain, **settings)
    assert early_stopping.warm_up_steps(Schedules(config)) == steps
    assert bool(legacy.revisions_of_schedules(Schedules(config))) == bool(steps)


@pytest.mark.slow
def test_only_a_stored_run_that_was_cut_short_is_trained_again(folder):
    cut, whole = f"{STILL} {RISING}", f"{STILL} {RISING} optimiser.rate=0.003 patience=15"
    with pytest.MonkeyPatch.context() as release:
        release.setattr(early_stopping, "warm_up_steps", lambda _: 0)
        release.setattr(legacy, "warm_up_steps", lambda _: 0)
        folder.train(cut)
        folder.train(whole)
    assert [last_step(folder, run) for run in folder.runs()] == [4, 16]
    assert "already finished" in folder.train(whole)
    folder.train(cut)
    _, kept, new = folder.runs()
    summary = load_summary()
    assert set(summary["run_id"]) == {kept.id, new.id}
    assert "revision.patience" not in summary  # it would part the two in a ranking
