"""Break sweeps in the ways that real ones break, and check that nothing is lost.

Usage: python scripts/checks/faults.py [kills] [race] [checkpoint] [disk] [server]
`disk` mounts a small tmpfs, which needs root.
"""

import random
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

from services import (
    Process,
    assert_same_numbers,
    finish,
    finished_curves,
    free_port,
    kill,
    mlflow_server,
    start,
    wait_until,
)

SHARED = "threads=1 replicates=16 tracking.checkpoint_seconds=0.2"
LONG_SWEEP = (
    f"aisle-train -m {SHARED} steps=500 D=5 K=10,20,30 engine=fused,autograd "
    "weights=standard,regularised estimator=iwae,aisle_kl"
)
SHORT_SWEEP = f"aisle-train -m {SHARED} D=10 K=1,100"


def _read_until(process: Process, *words: str) -> str:
    """The first line of output that holds one of these words."""
    return next(line for line in process.stdout if any(word in line for word in words))


def kills(folder: Path) -> str:
    began = time.monotonic()
    process = start(LONG_SWEEP, folder / "undisturbed")
    process.stdout.readline()
    start_up = time.monotonic() - began
    finish(process)
    share = (time.monotonic() - began - start_up) / 25

    chance, resumed = random.Random(0), 0
    for attempt in range(20):
        process, output = start(LONG_SWEEP, folder / "killed"), ""
        if attempt < 3:  # while it starts up, checks its cells or makes the database
            time.sleep(chance.uniform(0.5, 1) * start_up)
        else:
            output = _read_until(process, "Resuming", ": finished")
            time.sleep(chance.uniform(0, share))
        assert process.poll() is None, "the sweep ended before it could be killed"
        kill(process)
        resumed += (output + process.stdout.read()).count("Resuming")
    assert resumed >= 3, "too few kills fell within training to show anything"
    finish(start(LONG_SWEEP, folder / "killed"))
    cells = assert_same_numbers(folder / "killed", folder / "undisturbed")
    return f"20 SIGKILLs, {resumed} resumes; {cells} cells, one run each, identical numbers"


def race(folder: Path) -> str:
    for trial in range(10):
        place = folder / str(trial)
        commands = [f"aisle-train {SHARED} steps=5 K={K}" for K in (1, 2, 3, 3)]
        for process in [start(command, place) for command in commands]:
            finish(process)
        assert len(finished_curves(place)) == 3
    return "four processes on an empty store succeeded 10 times out of 10"


def _into_the_second_cell(place: Path, uri: str | None = None) -> Process:
    process = start(SHORT_SWEEP, place, uri)
    _read_until(process, "[1/2]")
    wait_until(lambda: list(place.glob("mlruns/checkpoints/*.pt")))
    return process


def _undisturbed(folder: Path) -> Path:
    place = folder.parent / "undisturbed"
    if not place.exists():
        finish(start(SHORT_SWEEP, place))
    return place


def _line(output: str, containing: str) -> str:
    return next(line.strip() for line in output.splitlines() if containing in line)


def checkpoint(folder: Path) -> str:
    process = _into_the_second_cell(folder)
    began = time.monotonic()
    kill(process, signal.SIGTERM)
    stopping = time.monotonic() - began
    (path,) = folder.glob("mlruns/checkpoints/*.pt")
    path.write_bytes(path.read_bytes()[:2000])
    message = _line(finish(start(SHORT_SWEEP, folder)), "damaged")
    assert_same_numbers(folder, _undisturbed(folder))
    return f"SIGTERM ended the sweep in {stopping:.1f} s. {message}"


def disk(folder: Path) -> str:
    folder.mkdir()
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=16m", "tmpfs", folder]).returncode:
        return "NOT RUN: cannot mount a tmpfs"
    try:
        process = _into_the_second_cell(folder)
        with suppress(OSError), (folder / "filler").open("wb", buffering=0) as filler:
            while process.poll() is None:  # again and again: each checkpoint frees its forerunner
                with suppress(OSError):
                    filler.write(bytes(2**20))
                time.sleep(0.01)
        message = _line(finish(process, succeeds=False), "halted")
        (folder / "filler").unlink()
        assert "Resuming" in finish(start(SHORT_SWEEP, folder))
        assert_same_numbers(folder, _undisturbed(folder))
    finally:
        subprocess.run(["umount", "--lazy", folder], check=True)
    return message


def server(folder: Path) -> str:
    settings = (folder / "server", f"sqlite:///{folder}/server/mlflow.db", free_port())
    with mlflow_server(*settings) as address:
        process = _into_the_second_cell(folder, address)
        process.send_signal(signal.SIGSTOP)  # so that the cell outlasts the server's shutdown
    process.send_signal(signal.SIGCONT)
    message = next(line.strip() for line in process.stdout if "failed" in line)
    with mlflow_server(*settings):
        finish(process)
        assert_same_numbers(address, _undisturbed(folder))
    began = time.monotonic()
    assert "does not answer" in finish(start(SHORT_SWEEP, folder, address), succeeds=False)
    return f"{message} A server that was down was reported in {time.monotonic() - began:.1f} s."


CHECKS = {check.__name__: check for check in (kills, race, checkpoint, disk, server)}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(CHECKS):
        sys.exit(f"Unknown check {unknown.pop()!r}. Choose from {', '.join(CHECKS)}.")
    with tempfile.TemporaryDirectory() as scratch:
        for name in sys.argv[1:] or CHECKS:
            print(f"{name}: {CHECKS[name](Path(scratch) / name)}", flush=True)
