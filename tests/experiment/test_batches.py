"""How many jobs a launcher is given at once."""

from types import SimpleNamespace

import pytest
from hydra.types import RunMode
from workspace import TINY

from aisle.experiment.runs.runner import Outcome
from aisle.experiment.sweeps import dispatch
from aisle.experiment.sweeps.launchers import Launcher


@pytest.mark.parametrize(
    ("kind", "max_batch_size", "sizes"),
    [
        ("Slurm", None, [1000, 1000, 500]),
        ("Slurm", 1200, [1200, 1200, 100]),
        ("Joblib", None, [2500]),
        ("Joblib", 2000, [2000, 500]),
        ("Local", None, [500] * 5),
        ("Local", 250, [250] * 10),
    ],
)
def test_every_job_is_launched_once_in_batches(monkeypatch, tmp_path, kind, max_batch_size, sizes):
    hydra = SimpleNamespace(
        launcher=SimpleNamespace(_target_=f"mock.{kind}Launcher"),
        sweeper=SimpleNamespace(max_batch_size=max_batch_size),
        mode=RunMode.MULTIRUN,
    )
    launcher, batches, cells = Launcher(hydra, (None, None)), [], list(range(2500))
    launcher.workers = 500
    launcher.plugin = SimpleNamespace(launch=lambda jobs, **_: batches.append(jobs) or [])
    monkeypatch.setattr(dispatch, "make_groups", lambda cells, _: [[i] for i in cells])
    plan = SimpleNamespace(cells=cells, requests=[SimpleNamespace(overrides=i) for i in cells])
    progress = SimpleNamespace(outcomes={}, expect=lambda _: None, record=lambda *_: None)
    dispatcher = dispatch.Dispatcher(plan, None, progress, launcher)
    dispatcher.jobs = SimpleNamespace(
        post=lambda _: None, outcome=lambda _: Outcome("finished"), stop_file=tmp_path / "STOP"
    )
    dispatcher._run_all(cells)
    assert [len(batch) for batch in batches] == sizes
    assert [job for batch in batches for job in batch] == cells


def test_an_empty_batch_is_refused(workspace):
    text = workspace.train(f"-m {TINY} K=2,3 hydra.sweeper.max_batch_size=0", code=2)
    assert "max_batch_size must be at least 1" in text
