"""Running the same command again is always the right thing to do."""

import errno
import os
import shutil
import signal
from pathlib import Path

import pytest
import torch
from workspace import TINY, interrupt_at, start, wait_until, write_images

from aisle.experiment.store.formats import CHECKPOINT_VERSION, load_state, save_state


@pytest.mark.parametrize(
    "settings",
    [
        "D=2 replicates=20 batch_size=4 weights=regularised",
        "D=2 replicates=4 batch_size=4 engine=autograd model.learn=true",
        "D=2 replicates=4 engine=autograd optimiser=sga",
        "D=2 replicates=8 task=snr",
        "model=vae D=2 model.hidden=8 {images}",
        "model=mixture estimator=vimco N=300 evaluation_K=10",
    ],
)
@pytest.mark.slow_after(3)
def test_a_resumed_run_ends_with_the_same_numbers(workspace, settings):
    arguments = f"steps=20 threads=1 {settings.format(images=write_images())}"
    workspace.train(f"{arguments} tracking.experiment=whole")
    interrupt_at(workspace, 1 if "snr" in settings else 8, arguments)
    assert workspace.runs()[1].status == "KILLED"
    assert "Resuming from step" in workspace.train(arguments)

    whole, resumed = workspace.runs()
    assert resumed.status == "FINISHED"
    assert workspace.curves(resumed).equals(workspace.curves(whole))
    torch.testing.assert_close(*map(workspace.parameters, (resumed, whole)), atol=0, rtol=0)
    points = [
        sorted(repr(point[:3]) for point in workspace.store.logged_points(run))
        for run in (whole, resumed)
    ]
    untimed = [[point for point in own if "seconds/" not in point] for own in points]
    assert untimed[0] and untimed[0] == untimed[1]
    assert list(Path("mlruns/checkpoints").iterdir()) == []


@pytest.mark.slow
def test_finished_cells_are_skipped_unless_forced(workspace):
    workspace.train(f"-m {TINY} K=1,2")
    assert "2 already finished" in workspace.train(f"-m {TINY} K=1,2,3 threads=1")
    assert "already finished" in workspace.train(f"{TINY} K=2")
    assert len(workspace.runs()) == 3
    workspace.train(f"{TINY} K=2 force=true")
    assert [run.params["K"] for run in workspace.runs()] == ["1", "2", "3", "2"]
    assert "3 finished" in workspace.report()


def test_an_interrupted_forced_sweep_continues_in_a_reused_sweep_folder(workspace):
    sweep = f"-m {TINY} K=1,2 hydra.sweep.dir=fixed"
    workspace.train(sweep)
    interrupt_at(workspace, 2, f"{sweep} force=true")
    Path("fixed/STOP").touch()
    text = workspace.train(f"{sweep} force=true")
    assert "Resuming from step 2" in text and "2 finished" in text
    assert [run.status for run in workspace.runs()] == ["FINISHED"] * 4


def test_a_table_is_known_by_its_content(workspace):
    def fit(name, content):
        Path(name.strip("'")).write_text(content)
        workspace.train(f"experiment=table data.path={name} steps=1 evaluation_K=5")
        return len(workspace.runs())

    assert fit("a.csv", "x,y\n1.5,2\n3,1\n2,7\n") == 1
    assert fit("'données (1).csv'", "x;y\n1,5;2\n3;1\n2;7\n") == 1
    assert fit("a.csv", "x,y\n1.5,2\n3,1\n2,8\n") == 2


@pytest.mark.parametrize("damage", [lambda b: b[:1000], lambda b: b[:3000] + bytes(500) + b[3500:]])
def test_a_damaged_checkpoint_starts_its_cell_again(workspace, damage):
    workspace.train(f"{TINY} tracking.experiment=whole")
    interrupt_at(workspace, 2, TINY)
    (path,) = Path("mlruns/checkpoints").iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert "damaged" in workspace.train(TINY)
    whole, again = map(workspace.curves, workspace.runs())
    assert again.equals(whole)


def test_a_checkpoint_of_either_version_gives_back_its_curves_as_they_were(tmp_path):
    values = torch.arange(6, dtype=torch.float64)
    history = {step: {"a": values + step, "diverged": values > step} for step in range(3)}
    history |= {5: {"b": values[0], "a": values}, 7: {"b": values[1].float(), "a": values}, 9: {}}
    save_state(tmp_path / f"{CHECKPOINT_VERSION}.pt", {"history": history})
    torch.save({"version": 1, "history": history}, tmp_path / "1.pt")
    for version in (1, CHECKPOINT_VERSION):
        state = load_state(tmp_path / f"{version}.pt")
        torch.testing.assert_close(state["history"], history, rtol=0, atol=0)
        order = [(step, list(metrics)) for step, metrics in state["history"].items()]
        assert order == [(step, list(metrics)) for step, metrics in history.items()]
        assert state["version"] == version


def test_a_checkpoint_from_a_later_release_is_kept(workspace):
    interrupt_at(workspace, 2, TINY)
    (path,) = Path("mlruns/checkpoints").iterdir()
    torch.save({"version": CHECKPOINT_VERSION + 1}, path)
    assert "Upgrade" in workspace.train(TINY, code=1)
    assert path.exists()


@pytest.mark.slow
def test_a_full_disk_halts_the_sweep_and_keeps_the_last_checkpoint(workspace):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    sweep = f"-m {TINY} K=1,2"
    interrupt_at(workspace, 2, sweep)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "fsync", full)
        assert "No space left" in workspace.train(sweep, code=1)
    assert "Resuming from step 2" in workspace.train(sweep)


@pytest.mark.slow
def test_a_partial_sweep_is_reported_with_what_is_missing(workspace):
    workspace.train(f"{TINY} K=1")
    interrupt_at(workspace, 2, f"-m {TINY} K=1,2,3")
    text = workspace.report()
    assert "1 finished, 1 interrupted, 1 missing" in text
    assert "interrupted: K=2" in text and "missing: K=3" in text


@pytest.mark.parametrize("relocate", [shutil.move, shutil.copytree])
@pytest.mark.slow
def test_the_store_travels(workspace, tmp_path, relocate):
    workspace.train(f"{TINY} K=1")
    interrupt_at(workspace, 2, f"{TINY} K=2")
    relocate(tmp_path / "mlruns", tmp_path / "new hôme" / "mlruns")
    left_behind = sorted(tmp_path.glob("mlruns/**/*"))
    workspace.monkeypatch.chdir("new hôme")

    assert "Resuming" in workspace.train(f"-m {TINY} K=1,2,3")
    assert "3 finished" in workspace.report()
    for run in workspace.runs():
        assert run.artifact_uri.startswith(Path.cwd().as_uri())
        assert len(workspace.store._client.list_artifacts(run.id)) == 4
    assert sorted(tmp_path.glob("mlruns/**/*")) == left_behind


@pytest.mark.slow
def test_a_sigkill_then_ctrl_c_leave_one_run_that_resumes(workspace):
    arguments = "K=100 steps=100000 threads=1 tracking.checkpoint_seconds=0"
    with start(arguments) as process:
        try:
            wait_until(lambda: list(Path("mlruns/checkpoints").glob("*.pt")))
        finally:
            process.kill()
    with start(arguments) as process:
        try:
            assert "Resuming from step" in process.stdout.readline()
        finally:
            process.send_signal(signal.SIGINT)
        assert process.wait() == 130
    assert [run.status for run in workspace.runs()] == ["KILLED"]
