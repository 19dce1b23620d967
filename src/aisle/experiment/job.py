"""The function that Hydra calls for each job, in this process or in a launcher's worker."""

import json
import random
import sys
import time
from dataclasses import asdict
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from aisle.errors import InputError
from aisle.experiment.cell import resolve_cell
from aisle.experiment.launch_ids import LaunchId
from aisle.experiment.launchers import requests_gpu, threads_per_job
from aisle.experiment.run import Outcome, open_store, run_cell
from aisle.experiment.stopping import STOP
from aisle.experiment.store_folder import StoreLocation

STOP_FILE, LAUNCH_FILE = "STOP", "launch"
STARTED_FILE, OUTCOME_FILE = "started", "outcome.json"


def run_job(composed: DictConfig) -> Outcome:
    hydra = HydraConfig.get()
    prepare_process(hydra)
    if hydra.mode == RunMode.RUN:
        return _run_alone(composed, hydra)

    folder = Path(hydra.sweep.dir).resolve() / str(hydra.job.num)
    STOP.file = folder.parent / STOP_FILE
    STOP.listen()
    folder.mkdir(exist_ok=True)
    (folder / STARTED_FILE).touch()
    try:
        cell = resolve_cell(composed, hydra.runtime.choices, requests_gpu(hydra.launcher))
        threads = cell.config.threads or threads_per_job(hydra.launcher)
        outcome = run_cell(cell, threads, (folder.parent / LAUNCH_FILE).read_text())
    except InputError as error:  # such as a worker with no GPU
        outcome = Outcome("failed", str(error))
    if outcome.status == "stopped":
        STOP.hand_back_to_scheduler()
    try:
        if outcome.status == "halted":
            STOP.file.touch()
        (folder / OUTCOME_FILE).write_text(json.dumps(asdict(outcome)))
    except OSError:
        pass  # a full disk; the launcher still returns the outcome
    return outcome


def prepare_process(hydra: Any) -> None:
    """Look for a `_target_` in the working folder, and beside a folder of the user's configs."""
    if hydra.job.chdir:
        raise InputError("hydra.job.chdir=true would give each run its own store. Leave it out.")
    runtime = hydra.runtime
    configs = [Path(s.path) for s in runtime.config_sources if s.provider == "command-line"]
    for folder in (runtime.cwd, *configs, *(config.parent for config in configs)):
        if str(folder) not in sys.path:
            sys.path.append(str(folder))


def _run_alone(composed: DictConfig, hydra: Any) -> Outcome:
    cell = resolve_cell(composed, hydra.runtime.choices)
    store = open_store(StoreLocation.find())  # one that is down at the start is not waited for
    store.mark_used(store.ensure_experiment(cell.config.tracking.experiment))
    STOP.listen()
    threads, launch = cell.config.threads or threads_per_job(None), LaunchId(store.location, [cell])
    outcome = run_cell(cell, threads, launch.value)
    if outcome.status == "busy":
        print(f"Waiting: {outcome.message}.", flush=True)
    while outcome.status == "busy":
        time.sleep(random.uniform(0.5, 1.5))
        outcome = run_cell(cell, threads, launch.value)

    succeeded = outcome.status in ("finished", "reused")
    if succeeded:
        launch.complete()
    lines = [f"{cell.name}: {outcome.status}. {outcome.message}"]
    if outcome.status == "reused":
        lines.append("This run was already finished. Add force=true to train it again.")
    if outcome.run_id:
        lines.append(f"Run {outcome.run_id} in experiment {cell.config.tracking.experiment!r}.")
    print("\n".join(lines), file=sys.stdout if succeeded else sys.stderr)
    if not succeeded:
        raise SystemExit(128 + STOP.signal if STOP.signal else 1)
    return outcome
