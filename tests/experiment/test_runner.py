"""A run is saved before it is scored, and what follows needs no more training."""

import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
from faulty_models import TABLE, place, write_faulty_models
from workspace import TINY, interrupt_at

from aisle.experiment import load_run
from aisle.experiment.results.collect import collect
from aisle.experiment.runs import training
from aisle.experiment.runs.locks import cell_lock
from aisle.experiment.tasks.study import Study


@pytest.mark.slow
def test_a_run_that_ends_after_training_is_completed_without_a_step(mine):
    write_faulty_models()
    command = f"{TABLE} model._target_=faulty.Unlucky steps=40 optimiser.rate=2 patience=4"
    mine.train(f"{command} tracking.experiment=whole")
    Path("error").touch()
    text = mine.train(command, code=1)
    assert place("torch.distributions.Normal") in text and "nan, nan" not in text
    whole, run = mine.runs()
    assert whole.metrics["step/best"] < mine.curves(whole)["step"].max()
    with pytest.warns(UserWarning, match="FAILED"):
        assert load_run(run.id).model.shift == mine.parameters(whole)["model"]["shift"]

    mine.monkeypatch.setattr(training.Training, "advanced", None)
    for fault in ("signal", "signal in a figure"):
        Path(fault).touch()
        mine.train(command, code=128 + signal.SIGTERM)
        run = mine.runs()[1]
        assert run.status == "KILLED" and not Path("ignored").exists()
        assert ("log_likelihood/validation" in run.metrics) == (fault != "signal")
    shutil.rmtree("mlruns/checkpoints")  # as on another machine
    mine.train(command)
    run = mine.runs()[1]
    np.testing.assert_equal(
        *(r.metrics | {"seconds/train": 0, "seconds/cpu": 0} for r in (run, whole))
    )
    for name in ("parameters.pt", "posterior_means.csv", "figure-sound.png"):
        assert len({mine.artifact(r, name).read_bytes() for r in (run, whole)}) == 1


def test_scoring_shows_its_progress(mine):
    mine.monkeypatch.setattr(training, "REPORT_SECONDS", 0)
    text = mine.train("model=mine N=20 steps=1 evaluation_K=1000")
    for split in ("test", "validation"):
        assert all(f"scoring the {split} rows: {n}%, about" in text for n in (25, 50, 75))


def test_a_group_is_saved_before_its_first_plot_and_a_dead_run_is_not_running(workspace):
    def die(*_):
        raise KeyboardInterrupt

    sweep = f"-m {TINY} estimator=iwae,rws"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Study, "export", die)
        workspace.train(sweep, code=1)
    store, (held, dead) = workspace.store, workspace.runs()
    for run in (held, dead):
        store.set_status(run, "RUNNING")  # as SIGKILL leaves it
    experiment = store.find_experiment("aisle")
    with cell_lock(store, experiment, held.key):
        kinds = {gap.run.id: gap.kind for gap in collect(store, experiment)[1]}
    assert kinds == {held.id: "running", dead.id: "interrupted"}
    assert store.is_alive(experiment, held) is store.is_alive(experiment, dead) is False

    workspace.monkeypatch.setattr(training.Training, "advanced", None)
    workspace.monkeypatch.setattr("aisle.experiment.tasks.study.plot_curves", None)
    text = workspace.train(sweep)
    assert "2 finished" in text and text.count("without curves.png (see") == 2


def test_a_launcher_with_one_worker_saves_on_a_signal(workspace):
    sweep = f"-m {TINY} engine=autograd K=1,2 hydra/launcher=joblib hydra.launcher.n_jobs=1"
    assert "saved; the same command" in interrupt_at(workspace, 2, sweep)
    assert len(list(Path("mlruns/checkpoints").glob("*.pt"))) == 1
