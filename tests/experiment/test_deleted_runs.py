"""A run that the user deletes takes its checkpoint with it, and no other cell."""

from pathlib import Path

import pytest
from workspace import TINY, interrupt_at, wait_until

from aisle.errors import RunDeleted
from aisle.experiment.runs.training import Training
from aisle.experiment.store import live_log


def checkpoints():
    return list(Path("mlruns/checkpoints").glob("*.pt"))


@pytest.mark.slow
@pytest.mark.parametrize("grid", ["estimator=iwae,rws", "K=2,3"], ids=["grouped", "apart"])
def test_deleting_a_running_run_stops_that_cell_alone(workspace, grid):
    sweep, advance, deleted = (
        f"-m {TINY} {grid} tracking.checkpoint_seconds=0",
        Training.advanced,
        [],
    )

    def deleting(self, span, seconds):
        advance(self, span, seconds)
        if self.step == 2 and not deleted:
            assert self.checkpoint.exists()
            deleted.append(workspace.store.run(self.checkpoint.stem))
            workspace.store.delete_run(deleted[0])

    workspace.monkeypatch.setattr(Training, "advanced", deleting)
    text = workspace.train(sweep, code=1)
    assert "1 finished, 1 failed" in text and "Its run was deleted" in text
    assert not checkpoints()
    assert "1 finished, 1 reused" in workspace.train(sweep)


def test_training_learns_of_a_deletion_before_its_end(workspace):
    workspace.monkeypatch.setattr(live_log, "BEAT_SECONDS", 0.01)
    store = workspace.store
    run = store.create_run(store.ensure_experiment("aisle"), "key", "name", {})
    log = live_log.LiveLog(store, run, print, 1)
    store.delete_run(run)
    log.add(0, {"bound": 0.0})
    wait_until(lambda: not log._thread.is_alive())
    with pytest.raises(RunDeleted):
        log.add(1, {"bound": 0.0})


@pytest.mark.slow
def test_the_checkpoint_of_a_deleted_interrupted_run_goes_with_the_next_command(workspace):
    for K in (2, 3):
        interrupt_at(workspace, 2, f"{TINY} K={K}")
    deleted, kept = workspace.runs()
    workspace.store.delete_run(deleted)
    workspace.train(f"{TINY} K=4")
    assert [path.stem for path in checkpoints()] == [kept.id]
