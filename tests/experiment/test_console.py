"""Output that cannot be printed stops no work."""

import io
import os
import subprocess
import sys
from pathlib import Path

import pytest
from faulty_models import TABLE, write_faulty_models

from aisle.system.console import forgiving_output


def test_a_closed_stream_is_passed_over(monkeypatch):
    closed, sound = io.StringIO(), io.StringIO()
    closed.close()
    monkeypatch.setattr(sys, "stdout", closed)
    monkeypatch.setattr(sys, "stderr", sound)
    with forgiving_output():
        print("lost", flush=True)
        print("kept", file=sys.stderr)
    assert sound.getvalue() == "kept\n" and sys.stdout is closed


@pytest.mark.slow
def test_a_sweep_outlives_its_reader_and_needs_no_stderr(mine):
    write_faulty_models()
    launcher = "hydra/launcher=joblib hydra.launcher.n_jobs=2"
    arguments = f"-m {TABLE} model._target_=faulty.Careless seed=0,1 threads=1 {launcher}"
    command = [Path(sys.executable).with_name("aisle-train"), *arguments.split()]
    with subprocess.Popen(
        ["sh", "-c", 'exec "$@" 2>&-', "sh", *command],
        stdout=subprocess.PIPE,
        env=os.environ | {"PYTHONIOENCODING": "cp1252"},
    ) as process:
        assert process.stdout.readline().startswith(b"2 cells")
        process.stdout.close()
        assert process.wait() == 0
    assert [run.metrics["sound"] for run in mine.runs() if run.status == "FINISHED"] == [2, 2]
