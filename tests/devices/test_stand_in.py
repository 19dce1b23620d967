"""The library and small fits on a stand-in accelerator, in a process for each way to use one."""

import subprocess
import sys
from pathlib import Path

import pytest

MODES = ["default", "mps", "explicit"]


@pytest.fixture
def run():
    """Runs a Python program beside this file, and fails with its output."""

    def run(*arguments):
        command = [sys.executable, *arguments]
        done = subprocess.run(command, cwd=Path(__file__).parent, capture_output=True, text=True)
        assert done.returncode == 0 and "passed" in done.stdout, done.stdout + done.stderr

    return run


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.slow_after(2)
def test_the_library_gives_the_cpus_numbers(run, mode):
    run("on_stand_in.py", mode, "library")


@pytest.mark.slow
@pytest.mark.parametrize("mode", MODES)
def test_longer_calls_and_fits_give_the_cpus_numbers(run, mode):
    run("on_stand_in.py", mode, "more_library", "fits")


@pytest.mark.slow
def test_whole_runs_give_the_cpus_scores_and_write_their_exports(run):
    run("on_stand_in.py", "explicit", "tasks")
