"""The one route: requests → checked cells → plan → launcher → runner → store → outcomes."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from hydra.types import RunMode

from aisle.errors import InputError
from aisle.experiment.config.overrides import importing_from
from aisle.experiment.runs.cell import Cell, forget_inputs
from aisle.experiment.runs.locks import drop_deleted_checkpoints
from aisle.experiment.runs.outcome import Outcome
from aisle.experiment.store.client import Store
from aisle.experiment.store.location import StoreLocation, mlflow_defaults
from aisle.experiment.sweeps.dispatch import Dispatcher
from aisle.experiment.sweeps.ending import Ending
from aisle.experiment.sweeps.grid import Request
from aisle.experiment.sweeps.launchers import Launcher
from aisle.experiment.sweeps.older_names import in_their_experiments
from aisle.experiment.sweeps.plan import make_plan
from aisle.experiment.sweeps.progress import Progress


def follow(
    requests: list[Request],
    launcher: Launcher,
    while_training: Callable[[], AbstractContextManager],
) -> Ending:
    location = StoreLocation.find()
    hydra, alone, on_cluster = launcher.hydra, launcher.sweep is None, launcher.kind == "slurm"
    in_sweep, folders = hydra.mode == RunMode.MULTIRUN, _code_folders(hydra)
    _check_set_up(hydra, location, on_cluster)
    with importing_from(folders), mlflow_defaults():
        forget_inputs()
        requests = in_their_experiments(requests, location)
        plan = make_plan(requests, location, launcher.requests_gpu, remote=on_cluster and not alone)
        if not plan.cells and not (alone and in_sweep):
            raise InputError(next(iter(plan.skipped.values())))
        progress, store = Progress(plan, alone), Store(location, create=True)
        for name in dict.fromkeys(cell.experiment for cell in plan.cells.values()):
            store.mark_used(experiment := store.ensure_experiment(name))
            drop_deleted_checkpoints(store, experiment)
            if not alone:
                plan.save(store, name)
        reused, dispatcher = plan.reuse(store), Dispatcher(plan, store, progress, launcher)
        with while_training():
            dispatcher.run(folders)

    outcomes = reused | progress.outcomes
    tuned = alone and in_sweep and "direction" in hydra.sweeper
    maximise = tuned and "maximize" in str(hydra.sweeper.direction)
    return Ending(
        outcomes=[(plan.label(index), outcomes.get(index)) for index in plan.cells],
        skipped=len(plan.skipped),
        experiment=requests[0].config.tracking.experiment,
        alone=alone,
        tuned=tuned,
        objective=_objective(store, plan.cells.get(0), outcomes.get(0), maximise)
        if tuned
        else math.nan,
        interrupted=dispatcher.interrupted,
    )


def _check_set_up(hydra: Any, location: StoreLocation, on_cluster: bool) -> None:
    if hydra.job.chdir:
        raise InputError("hydra.job.chdir=true would give each run its own store. Leave it out.")
    if on_cluster and location.database:
        raise InputError(
            "Slurm jobs need an MLflow server: SQLite is not safe on a shared file system. "
            "Set MLFLOW_TRACKING_URI to the server's address."
        )


def _code_folders(hydra: Any) -> list[str]:
    """The working folder, and a folder of the user's configs with the one above it."""
    runtime = hydra.runtime
    configs = [Path(s.path) for s in runtime.config_sources if s.provider == "command-line"]
    return [str(folder) for folder in (runtime.cwd, *configs, *(c.parent for c in configs))]


def _objective(store: Store, cell: Cell | None, outcome: Outcome | None, maximise: bool) -> float:
    """Signed to suit the sweeper. A cell with no sound result is the worst that there can be."""
    if cell and outcome and outcome.succeeded:
        metrics = store.run(outcome.run_id).metrics
        value = next(metrics[name] for name in cell.task.objectives if name in metrics)
        if not math.isnan(value):
            return value if cell.task.higher_is_better == maximise else -value
    return -math.inf if maximise else math.inf
