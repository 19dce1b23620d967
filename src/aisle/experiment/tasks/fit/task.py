"""Fit one model and its proposal to a data set."""

import math
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor

from aisle.data.rows import count
from aisle.errors import InputError
from aisle.experiment.config.components import (
    REQUIRED,
    defaults_of,
    locate,
    parameter_dtype,
)
from aisle.experiment.config.limits import known_length, lower_the_largest
from aisle.experiment.config.schema import Config, WeightSettings
from aisle.experiment.tasks.fit import early_stopping, exports, inheritance, thinning
from aisle.experiment.tasks.fit.built import EVALUATION_K, BuiltFit, check_patience
from aisle.experiment.tasks.fit.curves import monitor, note_left_out
from aisle.experiment.tasks.fit.final_scores import final_scores
from aisle.experiment.tasks.fit.thinning import EVEN_INTERVALS
from aisle.experiment.tasks.task import ReportProgress, refuse_key
from aisle.inference import guards
from aisle.scores.convergence import halfway_step, position
from aisle.scores.history import History
from aisle.training.devices import check_memory
from aisle.training.kinds import kind_of

NUMBERS_IN_A_PARTICLE = 4  # at least: a latent, its two densities and its weight


class Fit(BuiltFit):
    """Monitors a bound as it trains, then scores each split and writes the exports."""

    headlines = ("log_likelihood/validation", "log_likelihood/test", "log_likelihood/train")
    objectives = (
        "tight_log_likelihood/validation",
        "log_likelihood/validation",
        "bound/validation",
        "log_likelihood/train",
        "bound/train",
    )

    @classmethod
    def settle(cls, config: Config) -> Config:
        refuse_key(config, "replicates", "this model trains one fit to a run; sweep over seed")
        if not config.measure:
            refuse_key(config, "reference", "it needs measure=[gradients]")
        taken = defaults_of("model", config.model) | defaults_of("proposal", config.proposal)
        if "replicates" in taken:
            raise InputError(
                "The affine proposals and the Gaussian models go only with each other."
            )
        if "D" not in taken:
            refuse_key(config, "D", "this model has no latent dimension to set")
        kind = kind_of(locate("model", config.model))
        is_scheduled = config.schedules.keys() & vars(config.weights).keys()
        if not kind.independent and (config.weights != WeightSettings() or is_scheduled):
            raise InputError("Only independent draws can be regularised. Use weights=standard.")
        if kind.has_local_particles:
            config = replace(config, local_K=config.local_K or config.K)
        else:
            refuse_key(config, "local_K", "this model has one level")
        dataset = cls.given_data(config)
        if dataset:
            refuse_key(config, "N", "the data set decides the number of rows")
            check_patience(config, dataset)
        elif any(taken.get(name) is REQUIRED for name in ("data", "features")) or not config.N:
            raise InputError(
                "This model needs data. Use data=table data.path=FILE, data=mnist or "
                "data=fashion_mnist; or data=synthetic with N, if it has a simulate method."
            )
        rows = count(dataset.train) if dataset else config.N or 0
        batch_size = min(config.batch_size or rows, rows)
        return replace(
            config, batch_size=batch_size, evaluation_K=config.evaluation_K or EVALUATION_K
        )

    @classmethod
    def check_size(cls, config: Config) -> None:
        """Count only the particles' own numbers. The rehearsal measures the rest."""
        particles = config.K * (config.batch_size or 1) * (config.local_K or known_length(config))
        needed = NUMBERS_IN_A_PARTICLE * particles * parameter_dtype(config.dtype).itemsize
        cure = lower_the_largest(config, "K", "local_K", "batch_size")
        check_memory(needed, torch.device(config.device), cure)

    def logged_steps(self) -> list[int]:
        evenly = {self.config.steps * i // EVEN_INTERVALS for i in range(EVEN_INTERVALS)}
        return sorted(
            evenly.union(early_stopping.checked_steps(self.config), super().logged_steps())
        )

    @cached_property
    def _warm_up_steps(self) -> int:
        return early_stopping.warm_up_steps(self.schedules)

    @cached_property
    def _spare_steps(self) -> set[int]:
        return thinning.spare_steps(self, self.logged_steps())

    @cached_property
    def _halfway_step(self) -> int | None:
        return halfway_step(self.problem, self.logged_steps()) if self.config.steps else None

    @classmethod
    def measure(cls, group: Sequence[Self], step: int) -> list[dict[str, Tensor]]:
        measured: list[dict[str, Tensor]] = []
        for task in group:
            if step and step in task._spare_steps:  # step 0 gives lazy modules their sizes
                thinning.hold(task, step)
                with task.evaluating():
                    note_left_out(task, step)
                measured.append({})
            else:
                measured.append(task._point(step))
            if step == task._halfway_step:  # a resumed run passes a dropped step again
                task.totals.setdefault("halfway", position(task.problem))
        return measured

    def _point(self, step: int) -> dict[str, Tensor]:
        values = {"bound/validation": math.nan, "bound/train": math.nan}
        with early_stopping.outliving_divergence(self):
            values = monitor(self, step)
        values |= self.schedules.curves(step)
        return {name: torch.tensor(value, dtype=torch.float64) for name, value in values.items()}

    def complete(self, history: History) -> None:
        thinning.complete(self, history, self._point)

    @classmethod
    def advance(cls, group: Sequence[Self], span: range) -> None:
        for task in group:
            checks = guards.unchecked() if task.config.check_gradients is False else nullcontext()
            # After a divergence, the next measurement ends the run.
            with checks, early_stopping.outliving_divergence(task):
                super().advance([task], span)

    def origins(self) -> dict[str, Any]:
        return inheritance.origins(self)

    def _not_inherited(self, theirs: dict[str, Any], stored: dict[str, Any]) -> set[str]:
        return inheritance.not_inherited(self, theirs, stored)

    def stops_early(self, history: History) -> bool:
        return early_stopping.stops_early(self, history, self._warm_up_steps)

    def keep_best(self, history: History) -> None:
        early_stopping.keep_best(self, history)

    def finish(self, history: History, progress: ReportProgress) -> dict[str, float]:
        return final_scores(self, history, progress)

    def export(self, history: History, folder: Path, progress: ReportProgress) -> None:
        exports.export(self, history, folder, progress)
