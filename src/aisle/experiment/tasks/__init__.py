"""The kinds of run: what each builds, measures and leaves behind."""

from aisle.experiment.tasks.fit.task import Fit
from aisle.experiment.tasks.snr import SignalToNoise
from aisle.experiment.tasks.study import Study
from aisle.experiment.tasks.task import Task

__all__ = ["TASKS", "Task"]

TASKS: dict[str, type[Task]] = {"study": Study, "fit": Fit, "snr": SignalToNoise}
