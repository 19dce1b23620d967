"""The one route: requests → checked cells → plan → launcher → runner → store → outcomes."""

from collections import Counter
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from math import inf, isnan, nan
from pathlib import Path
from typing import Any

from hydra.types import RunMode

from aisle.errors import AllSkipped, InputError
from aisle.experiment.config.folders import importing_from
from aisle.experiment.identity.cell import Cell, forget_inputs
from aisle.experiment.runs.locks import drop_deleted_checkpoints
from aisle.experiment.runs.runner import Outcome
from aisle.experiment.store.client import Store
from aisle.experiment.store.environment import mlflow_defaults
from aisle.experiment.store.location import StoreLocation
from aisle.experiment.sweeps.dispatch import Dispatcher, Tally
from aisle.experiment.sweeps.launchers import Launcher
from aisle.experiment.sweeps.plan import make_plan
from aisle.experiment.sweeps.request import Request


@dataclass(frozen=True)
class Conclusion:
    """What a command's cells came to."""

    outcomes: list[tuple[str, Outcome | None]]  # by label; None if it was never reached
    skipped: int
    experiment: str
    alone: bool  # a single run, or a job of another sweeper
    tuned: bool  # a sweeper reads `objective`, and expects that some settings fail
    objective: float
    interrupted: bool

    @property
    def complete(self) -> bool:
        return all(outcome and outcome.succeeded for _, outcome in self.outcomes)

    @property
    def faults(self) -> list[str]:
        failed = ("failed", "halted")
        return [f"{label}: {o.message}" for label, o in self.outcomes if o and o.status in failed]

    def counts(self) -> str:
        counts = Counter[str](o.status if o else "not run" for _, o in self.outcomes)
        counts["skipped"] = self.skipped
        order = ("finished", "reused", "failed", "halted", "stopped", "not run", "skipped")
        return ", ".join(f"{counts[status]} {status}" for status in order if counts[status])


def follow(
    requests: list[Request],
    launcher: Launcher,
    while_training: Callable[[], AbstractContextManager],
) -> Conclusion:
    """Plan the requests, reuse the cells that are finished, and train the rest."""
    location = StoreLocation.find()
    hydra, alone, on_cluster = launcher.hydra, launcher.sweep is None, launcher.spec.on_cluster
    in_sweep, folders = hydra.mode == RunMode.MULTIRUN, _code_folders(hydra)
    if hydra.job.chdir:
        raise InputError("hydra.job.chdir=true would give each run its own store. Leave it out.")
    if on_cluster:
        location.check_for_cluster()
    with importing_from(folders), mlflow_defaults():
        forget_inputs()
        plan = make_plan(requests, location, launcher.requests_gpu, remote=on_cluster and not alone)
        if not plan.cells and not (alone and in_sweep):
            raise AllSkipped(next(iter(plan.skipped.values())))
        progress, store = Tally(plan, alone), location.open(create=True)
        for name in dict.fromkeys(cell.experiment for cell in plan.cells.values()):
            store.mark_used(experiment := store.ensure_experiment(name))
            drop_deleted_checkpoints(store, experiment)
            if not alone:
                plan.save(store, experiment)
        reused, dispatcher = plan.reuse(store), Dispatcher(plan, store, progress, launcher)
        with while_training():
            dispatcher.run(location, folders)

    outcomes = reused | progress.outcomes
    tuned = alone and in_sweep and "direction" in hydra.sweeper
    return Conclusion(
        outcomes=[(plan.label(index), outcomes.get(index)) for index in plan.cells],
        skipped=len(plan.skipped),
        experiment=next(iter(plan.cells.values()), requests[0]).config.tracking.experiment,
        alone=alone,
        tuned=tuned,
        objective=_objective(store, plan.cells.get(0), outcomes.get(0), hydra) if tuned else nan,
        interrupted=dispatcher.interrupted,
    )


def _code_folders(hydra: Any) -> list[str]:
    """The folders that hold the user's code: the working one, their configs' and its parent."""
    runtime = hydra.runtime
    configs = [Path(s.path) for s in runtime.config_sources if s.provider == "command-line"]
    return [str(folder) for folder in (runtime.cwd, *configs, *(c.parent for c in configs))]


def _objective(store: Store, cell: Cell | None, outcome: Outcome | None, hydra: Any) -> float:
    """The cell's score for a tuner, signed to suit it. With no sound result, the worst there is."""
    maximise = "maximize" in str(hydra.sweeper.direction)
    if cell and outcome and outcome.succeeded:
        metrics = store.run(outcome.run_id).metrics
        value = next(metrics[name] for name in cell.task.objectives if name in metrics)
        if not isnan(value):
            return value if cell.task.higher_is_better == maximise else -value
    return -inf if maximise else inf
