"""Check every cell of a grid, run those that are not finished, and sum up."""

import sys
import time
from typing import Any

from omegaconf import DictConfig
from tqdm import tqdm

from aisle.errors import InputError
from aisle.experiment.cell import Cell, resolve_cell
from aisle.experiment.dispatch import Dispatcher
from aisle.experiment.job import prepare_process
from aisle.experiment.launch_ids import LaunchId
from aisle.experiment.launchers import launcher_kind, requests_gpu
from aisle.experiment.plans import PlannedCell, save_plan
from aisle.experiment.progress import Progress
from aisle.experiment.run import open_store
from aisle.experiment.stopping import STOP
from aisle.experiment.store_folder import StoreLocation
from aisle.experiment.tracking import Store, check_server
from aisle.experiment.training import duration
from aisle.inference.estimator import ImpossiblePairing

Grid = list[list[str]]


def run_sweep(grid: Grid, base: DictConfig, loader: Any, launcher: Any) -> None:
    began, location = time.monotonic(), StoreLocation.find()
    on_cluster = launcher_kind(base.hydra.launcher) == "slurm"
    if location.is_server:
        check_server(location)
    elif on_cluster and location.database:
        raise InputError(
            "Slurm jobs need an MLflow server: SQLite is not safe on a shared file system. "
            "Set MLFLOW_TRACKING_URI to the server's address."
        )
    prepare_process(base.hydra)
    labels = _labels(grid)
    cells, skipped = _resolve(grid, base, loader, on_cluster)
    for index, reason in skipped.items():
        print(f"Skipped {labels[index]}: {reason}")
    if not cells:
        raise InputError("Every cell of this sweep is an impossible pairing.")

    store = open_store(location)
    finished = _record_plans(store, grid, labels, cells, skipped)
    pending = {i: cell for i, cell in cells.items() if cell.config.force or i not in finished}
    reused = len(cells) - len(pending)
    hint = " (force=true trains them again)" if reused else ""
    print(
        f"{len(cells)} cells: {reused} already finished{hint}, {len(pending)} to run.", flush=True
    )

    progress = Progress(labels, {i: cell.work for i, cell in pending.items()}, reused)
    launch = LaunchId(location, list(cells.values()))
    Dispatcher(grid, base, launcher, store, progress).run(pending, launch.value)
    _sum_up(progress, len(skipped), time.monotonic() - began, cells)
    launch.complete()


def _labels(grid: Grid) -> list[str]:
    """Name each cell by the overrides that vary."""
    shared = set(grid[0]).intersection(*grid) if len(grid) > 1 else set()
    return [" ".join(o for o in cell if o not in shared) or "default" for cell in grid]


def _resolve(
    grid: Grid, base: DictConfig, loader: Any, remote: bool
) -> tuple[dict[int, Cell], dict[int, str]]:
    cells, skipped, seen = {}, {}, set()
    gpu = requests_gpu(base.hydra.launcher)
    with tqdm(grid, desc="Checking cells", unit="cell", leave=False, delay=2, mininterval=1) as bar:
        for index, overrides in enumerate(bar):
            composed = loader.load_sweep_config(base, list(overrides))
            try:
                cell = resolve_cell(composed, composed.hydra.runtime.choices, gpu, remote)
            except ImpossiblePairing as pairing:
                skipped[index] = str(pairing)
                continue
            if (identity := (cell.config.tracking.experiment, cell.key)) not in seen:
                seen.add(identity)
                cells[index] = cell
    return cells, skipped


def _record_plans(
    store: Store, grid: Grid, labels: list[str], cells: dict[int, Cell], skipped: dict[int, str]
) -> set[int]:
    """Returns the cells whose latest run is finished."""
    finished = set()
    for name in {cell.config.tracking.experiment for cell in cells.values()}:
        experiment = store.ensure_experiment(name)
        store.mark_used(experiment)
        own = {i: cell.key for i, cell in cells.items() if cell.config.tracking.experiment == name}
        plan = [PlannedCell(labels[i], key) for i, key in own.items()]
        plan += [PlannedCell(labels[i], skipped=reason) for i, reason in skipped.items()]
        save_plan(store, experiment, grid, plan)
        status = {run.key: run.status for run in reversed(store.runs(experiment))}
        finished |= {i for i, key in own.items() if status.get(key) == "FINISHED"}
    return finished


def _sum_up(progress: Progress, skipped: int, seconds: float, cells: dict[int, Cell]) -> None:
    counts = progress.counts()
    counts["skipped"] = skipped
    summary = ", ".join(f"{count} {status}" for status, count in counts.items() if count)
    print(f"Sweep ended after {duration(seconds)}: {summary}.", flush=True)
    if counts["finished"] + counts["reused"] == len(cells):
        name = next(iter(cells.values())).config.tracking.experiment
        print(f"Next: aisle-report --experiment {name!r}, or aisle-ui.")
        return
    for index, outcome in progress.outcomes.items():
        if outcome.status in ("failed", "halted"):
            print(f"  {progress.labels[index]}: {outcome.message}", file=sys.stderr)
    print("The sweep is incomplete. The same command continues it.", file=sys.stderr)
    raise SystemExit(128 + STOP.signal if STOP.signal else 1)
