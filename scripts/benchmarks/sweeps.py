"""Time what a sweep does besides stepping, and the whole quick sweep, beside another checkout.

Each sweep runs in a new process and an empty store, and the checkouts take turns. A checkout may
be of release 0.2.0 or later. One whose kernel is not yet compiled takes a minute more.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

# Full-length cells that are cheap to step. The first job, at D=3, pays for imports and is left out.
SLICE = "experiment=paper model=gaussian_correlated optimiser=adam weights=standard K=1 D=3,2,5,10"
WARM_UP = "experiment=quick estimator=iwae K=1 D=2 steps=1"
# The paper's grid steps for 28 minutes in groups of 48 cells, each of which saves every 30 s.
GRID_CELLS, GRID_CHECKPOINTS = 432, 28 * 2 * 48


def train_with_clocks(overrides: list[str]) -> None:
    """Run aisle-train, and write the CPU and wall seconds of its parts to clocks.json."""
    from aisle.cli.train import main
    from aisle.experiment.runs import loop, training
    from aisle.experiment.sweeps import job

    jobs: list[dict[str, list]] = []

    def clock(owner: object, name: str) -> None:
        inner = getattr(owner, name)

        def timed(*arguments: object) -> object:
            if owner is job:
                jobs.append({})
            cpu, wall = time.process_time(), time.perf_counter()
            result = inner(*arguments)
            seconds = time.process_time() - cpu, time.perf_counter() - wall
            jobs[-1].setdefault(name, []).append(seconds)
            return result

        setattr(owner, name, timed)

    clock(job, "run_together")
    clock(loop, "_advance")
    clock(loop.Runner, "begin")
    clock(training.Training, "save")
    sys.argv[1:] = overrides
    main()
    Path("clocks.json").write_text(json.dumps(jobs))


def sweep(checkout: Path, overrides: str, clocks: bool = False) -> tuple[np.ndarray, list]:
    """The command's CPU and wall seconds and, with `clocks`, those of each job's parts."""
    program = [__file__, "--train"] if clocks else ["-c", "import aisle.cli.train as t; t.main()"]
    variables = os.environ | {"PYTHONPATH": str(checkout.resolve() / "src")}
    variables.pop("MLFLOW_TRACKING_URI", None)

    def now() -> np.ndarray:
        return np.array([sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]), time.monotonic()])

    with tempfile.TemporaryDirectory() as folder:
        began, command = now(), [sys.executable, *program, *overrides.split()]
        subprocess.run(command, cwd=folder, env=variables, check=True, stdout=subprocess.DEVNULL)
        return now() - began, json.loads(Path(folder, "clocks.json").read_text()) if clocks else []


def besides_stepping(checkout: Path) -> dict[str, np.ndarray]:
    jobs = sweep(checkout, SLICE, clocks=True)[1][1:]
    parts = {name: np.concatenate([job[name] for job in jobs]) for name in jobs[0]}
    cell = (parts["run_together"].sum(0) - parts["_advance"].sum(0)) / len(parts["begin"])
    checkpoint = parts["save"].mean(0)
    grid = GRID_CELLS * cell + GRID_CHECKPOINTS * checkpoint
    return {
        "a cell, besides stepping, ms": 1000 * cell,
        "one checkpoint, ms": 1000 * checkpoint,
        "the grid, besides stepping, scaled from those, s": grid,
    }


def main() -> None:
    import pandas as pd
    from timing import publish

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("peer", type=Path, help="another checkout of aisle")
    parser.add_argument("--name", default="peer", help="what the table calls it")
    parser.add_argument("--rounds", type=int, default=1, help="the best of so many counts")
    parser.add_argument("--write", action="store_true", help="update docs/performance.md")
    given = parser.parse_args()
    if not (given.peer / "src/aisle").is_dir():  # else the installed aisle would stand in for it
        parser.error(f"{given.peer} is not a checkout of aisle.")

    checkouts = (Path(__file__).parents[2], given.peer)
    for checkout in checkouts:
        sweep(checkout, WARM_UP)
    found: dict[str, list[np.ndarray]] = {}
    for checkout in checkouts * given.rounds:
        quick = {"`experiment=quick`, whole, s": sweep(checkout, "experiment=quick")[0]}
        for name, seconds in (besides_stepping(checkout) | quick).items():
            found.setdefault(name, []).append(seconds)
    rows = {}
    for name, times in found.items():
        own, peer = np.reshape(times, (given.rounds, 2, 2)).min(0)
        rows[name] = {
            f"{clock}: {label}": text
            for clock, a, b in zip(("CPU", "wall"), own, peer, strict=True)
            for label, text in (
                ("now", f"{a:.1f}"),
                (given.name, f"{b:.1f}"),
                ("ratio", f"{a / b:.2f}"),
            )
        }
    publish("sweeps", pd.DataFrame(rows).T, given.write)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--train"]:
        train_with_clocks(sys.argv[2:])
    else:
        main()
