"""Run aisle's commands in this process, as if each had a process of its own."""

import json
import os
import shlex
import signal
import struct
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch

from aisle.cli import bench, report, score, train
from aisle.experiment.identity.stored import StoredRuns
from aisle.experiment.runs.stopping import STOP
from aisle.experiment.runs.training import Training
from aisle.experiment.store.formats import CLOCKS, read_curves
from aisle.experiment.store.location import StoreLocation

ROOT = Path(__file__).parents[1]
RELEASED = ROOT / "tests/released"
RELEASES = sorted(path.parent.name for path in RELEASED.glob("*/runs.json"))
TINY = "D=2 replicates=8 steps=5"


def pinned(name):
    """Each release's copy of this JSON file."""
    return {release: json.loads((RELEASED / release / name).read_text()) for release in RELEASES}


class Workspace:
    def __init__(self, monkeypatch, capsys):
        self.monkeypatch, self.capsys = monkeypatch, capsys

    def train(self, arguments, code=0):
        return self._run(train.main, arguments, code)

    def report(self, arguments="", code=0):
        return self._run(report.main, arguments, code)

    def score(self, arguments, code=0):
        return self._run(score.main, arguments, code)

    def bench(self, arguments, code=0):
        return self._run(bench.main, arguments, code)

    def planned_keys(self, arguments, simulated_data=True):
        """Each label's key, or None if it is skipped. A sweep stores these before it trains.

        Without `simulated_data`, they are the keys by which a run of release 0.1.0 is looked up:
        that release left out what a user's `simulate` returns.
        """
        pattern = "mlruns/artifacts/*/sweeps/*.json"
        earlier = set(Path().glob(pattern))
        with self.monkeypatch.context() as patch:
            patch.setattr("aisle.experiment.sweeps.dispatch.Dispatcher.run", lambda *_: sys.exit(0))
            if not simulated_data:
                patch.setattr(StoredRuns, "find", _without_simulated_data)
            self.train(arguments)
        (plan,) = set(Path().glob(pattern)) - earlier
        cells = json.loads(plan.read_text())["cells"]
        return {cell["label"]: cell["key"] or None for cell in cells}

    def _run(self, main, arguments, expected_code):
        self.monkeypatch.setattr(sys, "argv", ["aisle", *shlex.split(arguments)])
        code, message = 0, ""
        try:
            main()
        except SystemExit as exit:
            code, message = (1, exit.code) if isinstance(exit.code, str) else (exit.code, "")
        finally:
            self._forget()
        text = "".join(self.capsys.readouterr()) + message
        assert code == expected_code, text
        return text

    def _forget(self):
        STOP.__init__()
        for name, module in list(sys.modules.items()):
            if (vars(module).get("__file__") or "").startswith(str(Path.cwd())):
                del sys.modules[name]

    @property
    def store(self):
        return StoreLocation.find().open()

    def runs(self):
        """Oldest first."""
        store = self.store
        runs = [run for experiment in store.experiments() for run in store.runs(experiment)]
        return sorted(runs, key=lambda run: run.started)

    def artifact(self, run, name):
        with self.store.local_file(run, name) as path:
            return path

    def curves(self, run):
        """Without the clock, which no two runs share."""
        curves = read_curves(self.artifact(run, "curves.parquet"))
        return curves.drop(columns=list(CLOCKS), errors="ignore")

    def parameters(self, run):
        state = torch.load(self.artifact(run, "parameters.pt"), weights_only=True)
        return {name: dict(state[name]) for name in ("model", "proposal")}


def interrupt_at(workspace, step, arguments):
    advance = Training.advanced

    def signalling(self, span, seconds):
        advance(self, span, seconds)
        if self.step >= step:
            os.kill(os.getpid(), signal.SIGTERM)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Training, "advanced", signalling)
        return workspace.train(arguments, code=128 + signal.SIGTERM)


def start(arguments, command="aisle-train", **options):
    """The installed command, in a process of its own."""
    words = [Path(sys.executable).with_name(command), *shlex.split(arguments)]
    return subprocess.Popen(
        words, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **options
    )


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.05)


def idx_bytes(count, seed=0):
    """6 × 6 images, each of one bright row."""
    rows = np.random.default_rng(seed).integers(6, size=count)
    pixels = np.repeat(np.where(np.eye(6)[rows], 240, 10), 6, axis=1).astype(np.uint8)
    return struct.pack(">4I", 2051, count, 6, 6) + pixels.tobytes()


def write_images():
    """Returns the overrides that use them."""
    Path("images").mkdir(exist_ok=True)
    Path("images/train-images-idx3-ubyte").write_bytes(idx_bytes(240))
    Path("images/t10k-images-idx3-ubyte").write_bytes(idx_bytes(20, seed=1))
    return "data.folder=images data.validation_rows=40 batch_size=20 evaluation_K=50"


def _without_simulated_data(_, cell):
    return cell.with_params({"data.digest": "None"} if cell.simulates_own_data else {}), None
