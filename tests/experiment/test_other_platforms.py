"""What Windows and submitit are documented to do, played by mocks."""

import os
import signal
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import pytest
from omegaconf import OmegaConf

from aisle.cli import ui
from aisle.experiment.config import fingerprints
from aisle.experiment.config.user_files import file_digest
from aisle.experiment.runs.stopping import StopRequest
from aisle.experiment.sweeps.launchers import LAUNCHERS, Launcher
from aisle.system.memory import is_out_of_memory


@pytest.fixture
def old_file(tmp_path, monkeypatch):
    """A file on Windows, whose st_ctime is the time of its creation."""
    path, stat = tmp_path.resolve() / "mine.py", Path.stat
    path.write_text("x = 1")
    os.utime(path, (1, 1))

    def created_long_ago(self, **options):
        status = stat(self, **options)
        fields = {name: getattr(status, name) for name in dir(status) if name.startswith("st_")}
        return SimpleNamespace(**fields | {"st_ctime": 0, "st_ctime_ns": 0})

    monkeypatch.setattr(Path, "stat", created_long_ago)
    monkeypatch.setattr(sys, "platform", "win32")
    return path


def test_an_edit_of_the_same_size_changes_the_digest_on_windows(old_file):
    before = file_digest(old_file)
    old_file.write_text("x = 2")
    assert file_digest(old_file) != before


def test_an_edit_since_the_import_is_seen_on_windows(old_file, monkeypatch):
    monkeypatch.setitem(sys.modules, "edited_here", SimpleNamespace(__file__=str(old_file)))
    source = SimpleNamespace(path=old_file)
    assert not fingerprints._was_edited("edited_here", source, 0)
    os.utime(old_file, (time.time() + 5,) * 2)
    assert fingerprints._was_edited("edited_here", source, 0)


def test_the_ui_waits_for_its_server_on_windows(workspace, monkeypatch):
    commands = []
    monkeypatch.setattr(sys, "argv", ["aisle-ui"])
    monkeypatch.setattr(os, "environ", os.environ.copy())
    monkeypatch.setattr(os, "execv", lambda *_: pytest.fail("execv does not wait on Windows"))
    monkeypatch.setattr("subprocess.call", lambda command: commands.append(command) or 3)
    monkeypatch.setattr(ui, "_check_port", lambda _: None)
    monkeypatch.setattr(ui, "sys", SimpleNamespace(platform="win32", executable="My Python"))
    with pytest.raises(SystemExit, match="3"):
        ui.main()
    assert commands[0][:4] == ["My Python", "-m", "mlflow", "server"]


def test_the_allocators_message_on_windows_is_known():
    message = "DefaultCPUAllocator: not enough memory: you tried to allocate 8000000000 bytes."
    assert is_out_of_memory(RuntimeError(message))


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"gres": "gpu:a100:1"}, True),
        ({"gpus": 1}, True),
        ({"gpus-per-node": "a100:2"}, True),
        ({"tres_per_task": "gres/gpu=1"}, True),
        ({"gpus": 0, "comment": "no gpu", "gres": "disk:1"}, False),
    ],
)
def test_a_gpu_may_be_requested_through_additional_parameters(options, expected):
    unset = dict.fromkeys(["gpus_per_node", "gpus_per_task", "gres"])
    launcher = Launcher.__new__(Launcher)
    launcher.spec = LAUNCHERS["SlurmLauncher"]
    launcher.hydra = OmegaConf.create({"launcher": unset | {"additional_parameters": options}})
    assert launcher.requests_gpu is expected


@pytest.mark.parametrize("name", [None, "USR1"])
def test_submitits_signal_waits_for_the_save_and_is_then_handed_back(monkeypatch, name):
    monkeypatch.setenv("SUBMITIT_EXECUTOR", "slurm")
    if name:
        monkeypatch.setenv("SUBMITIT_PREEMPT_SIGNAL", name)
    number, events, stop = signal.Signals[f"SIG{name or 'USR2'}"], [], StopRequest()
    monkeypatch.setattr(os, "_exit", events.append)
    earlier = signal.signal(number, lambda *_: events.append("requeued"))
    try:
        with stop.listening():
            signal.raise_signal(number)
            assert stop.requested and not events
            stop.hand_back_to_scheduler()
    finally:
        signal.signal(number, earlier)
    assert events == ["requeued", 128 + number]
