"""Fit one model and its proposal to a data set."""

import copy
import math
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from aisle.data.dataset import Dataset, DataSummary
from aisle.data.rows import Rows, count, numbers_in_a_row, placed, take
from aisle.data.synthetic import simulate
from aisle.engines.devices import check_memory
from aisle.engines.kinds import HIERARCHY, INDEPENDENT, kind_of
from aisle.errors import InputError
from aisle.evaluation.exports import write_figures, write_images, write_own_tables
from aisle.evaluation.history import History, best_step, has_blown_up, stacked
from aisle.evaluation.plots import plot_curves
from aisle.evaluation.scores import active_units, bound_and_ess, log_likelihoods
from aisle.evaluation.table_exports import write_tables
from aisle.experiment.config.components import (
    REQUIRED,
    build_model,
    build_proposal,
    defaults_of,
    locate,
    parameter_dtype,
)
from aisle.experiment.config.schema import Config, WeightSettings
from aisle.experiment.store.curves import INDEX
from aisle.experiment.tasks.fit_data import given_data
from aisle.experiment.tasks.task import Task, refuse_key
from aisle.inference.draw_guard import guarded_draws
from aisle.streams import Stream, every_generator_from, separate_stream, torch_seed

MONITORED_ROWS = 1000
EVALUATION_K = 5000
CHECKS_IN_PATIENCE, MOST_CHECKS = 4, 10_000
_OWN_METRICS = re.compile(
    r"ess|active_units|diverged|seconds/train|step/best|(bound|log_likelihood)/(train|validation|test)(_se)?"
)


def offered_to_modules(D: int | None, summary: DataSummary | None) -> dict[str, Any]:
    """The constructor arguments that a model or proposal gets by naming them."""
    return {"D": D, "features": summary and summary.features, "data": summary}


class Fit(Task):
    headlines = ("log_likelihood/validation", "log_likelihood/test", "log_likelihood/train")
    objectives = (
        "log_likelihood/validation",
        "bound/validation",
        "log_likelihood/train",
        "bound/train",
    )

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        dataset = self.given_data(config)
        self.summary = dataset.summary if dataset else None
        offered = offered_to_modules(config.D, self.summary)
        build = partial(build_model, config.model, offered)
        with every_generator_from(torch_seed(config.seed, Stream.MODEL_START)):
            model = build()
            if dataset is None:
                model, dataset, separate = simulate(model, build, config.N or 0)
                self.data_params = {"data.digest": dataset.digest}
                self.data_params |= {"data.truth": "separate"} if separate else {}
            proposal = build_proposal(config.proposal, offered, model)
        self.dataset = dataset
        self.notes += self.dataset.notes
        _check_patience(config, dataset)
        extra: dict[str, Any] = {"prepare": torch.bernoulli} if dataset.binarise_afresh else {}
        if redraw := dataset.redraw:
            extra["redraw"] = lambda indices: self._placed(redraw(indices))
        self._set_problem(model, proposal, dataset.train, **extra)
        self.problem.batch_size = min(self.problem.batch_size, count(dataset.train))

    @classmethod
    def settle(cls, config: Config) -> Config:
        refuse_key(config, "replicates", "this model trains one fit to a run; sweep over seed")
        taken = defaults_of("model", config.model) | defaults_of("proposal", config.proposal)
        if "replicates" in taken:
            raise InputError(
                "The affine proposals and the Gaussian models go only with each other."
            )
        if "D" not in taken:
            refuse_key(config, "D", "this model has no latent dimension to set")
        kind = kind_of(locate("model", config.model))
        if kind is not INDEPENDENT and config.weights != WeightSettings():
            raise InputError("Only independent draws can be regularised. Use weights=standard.")
        if kind is HIERARCHY:
            config = replace(config, local_K=config.local_K or config.K)
        else:
            refuse_key(config, "local_K", "this model has one level")
        dataset = cls.given_data(config)
        if dataset:
            refuse_key(config, "N", "the data set decides the number of rows")
            _check_patience(config, dataset)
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
    def given_data(cls, config: Config) -> Dataset | None:
        return given_data(config)

    @classmethod
    def check_size(cls, config: Config) -> None:
        dataset = cls.given_data(config)
        width = numbers_in_a_row(dataset.train) if dataset else 1
        width = (dataset.summary.outputs if dataset and dataset.types else width) + (config.D or 1)
        needed = 4 * 6 * config.K * (config.local_K or 1) * (config.batch_size or 1) * width
        check_memory(needed, torch.device(config.device), "Lower batch_size or K.")

    def logged_steps(self) -> list[int]:
        steps, patience = self.config.steps, self.config.patience
        evenly = {steps * i // 20 for i in range(20)}
        if patience:
            evenly.update(
                range(0, steps, max(1, patience // CHECKS_IN_PATIENCE, steps // MOST_CHECKS))
            )
        return sorted(evenly.union(super().logged_steps()))

    def measure(self, step: int) -> dict[str, Tensor]:
        problem, values = self.problem, {}
        # One seed for every step, so that a curve's wiggles come from training.
        with self._evaluating():
            for name in ("validation", "train"):
                if name in self.dataset.splits:
                    x = self._rows(name, MONITORED_ROWS)
                    values[f"bound/{name}"], values["ess"] = bound_and_ess(problem, x)
            if math.isnan(values["bound/train"]):
                raise FloatingPointError(
                    f"Training diverged: the bound is NaN at step {step}. Lower optimiser.rate."
                )
            if problem.kind is INDEPENDENT:
                values["active_units"] = active_units(problem.proposal(x))
            if hasattr(problem.model, "metrics"):
                values |= _named(problem.model.metrics(problem.proposal, x))
            values |= self._held_out_metrics("validation", MONITORED_ROWS)
        return {name: torch.tensor(v, dtype=torch.float64) for name, v in values.items()}

    def stops_early(self, history: History) -> bool:
        if not self.config.patience:
            return False
        step, best = max(history), best_step(history, "bound/validation")
        if best == step:
            states = (module.state_dict() for module in (self.problem.model, self.problem.proposal))
            self.totals["best"] = copy.deepcopy(list(states))
        return step - best >= self.config.patience

    def finish(
        self, history: History, folder: Path, check_stop: Callable[[], None]
    ) -> dict[str, float]:
        problem, dataset, K = self.problem, self.dataset, self.config.evaluation_K
        assert K is not None
        bounds = [name for name in history[0] if name.startswith("bound/")]
        late = {step: v for step, v in history.items() if step >= max(history) // 50}
        plot_curves(late, bounds, folder, "nats per row", log=False)
        kept, final = max(history), {}
        if self.config.patience:
            final["step/best"] = float(kept := self._return_to_best(history))
        split = "test" if "test" in dataset.splits else "train"
        with self._evaluating():
            final |= self._score(split, K, check_stop)
            independent = problem.kind is INDEPENDENT
            if (
                independent
                and dataset.image_shape
                and hasattr(problem.model, "expected_observation")
            ):
                write_images(problem, self._rows(split, 32), dataset.image_shape, folder)
            if independent and dataset.table:
                write_tables(problem, dataset.table, dataset.summary, K, folder, check_stop)
        with self._evaluating():
            shown = "validation" if "validation" in dataset.splits else "train"
            if shown == "validation":
                final |= self._score(shown, K, check_stop)
            final |= self._held_out_metrics("test")
            if hasattr(problem.model, "tables"):
                write_own_tables(
                    problem.model.tables(problem.proposal, self._rows("train")), folder
                )
            if hasattr(problem.model, "figures"):
                x = self._rows(shown, MONITORED_ROWS)
                write_figures(problem.model.figures(problem.proposal, x), folder)
        trained = stacked({s: v for s, v in history.items() if s <= kept}, "bound/train")[:, 0]
        if diverged := has_blown_up(trained, final[f"log_likelihood/{split}"]):
            self.notes.append(
                "Training diverged, and ended far below its best. Lower optimiser.rate."
            )
        return final | {"diverged": float(diverged)}

    def _return_to_best(self, history: History) -> int:
        modules, best = (
            (self.problem.model, self.problem.proposal),
            best_step(history, "bound/validation"),
        )
        # A run that is being mended has its best parameters in place already.
        for module, state in zip(modules, self.totals.get("best", ()), strict=False):
            module.load_state_dict(state)
        self.notes.append(
            f"Ended at step {max(history):,}, and kept the parameters of step {best:,}, "
            "where bound/validation was highest."
        )
        return best

    def _score(self, split: str, K: int, check_stop: Callable[[], None]) -> dict[str, float]:
        rows = log_likelihoods(self.problem, self._rows(split), K, check_stop)
        if undefined := int((~(rows < math.inf)).sum()):
            raise FloatingPointError(
                f"The final log-likelihood is NaN or +inf in {undefined:,} of {len(rows):,} "
                f"{split} rows. Lower optimiser.rate, or check log_joint on those rows."
            )
        error = rows.std().item() / math.sqrt(len(rows)) if len(rows) > 1 else math.nan
        return {f"log_likelihood/{split}": rows.mean().item(), f"log_likelihood/{split}_se": error}

    def _held_out_metrics(self, split: str, limit: int | None = None) -> dict[str, float]:
        model, proposal = self.problem.model, self.problem.proposal
        if not (hasattr(model, "held_out_metrics") and split in self.dataset.splits):
            return {}
        return _named(model.held_out_metrics(proposal, self._rows(split, limit)), f"/{split}")

    def _rows(self, split: str, limit: int | None = None) -> Rows:
        """At most `limit` rows, spread over the split in case it is sorted."""
        rows = self.dataset.splits[split]
        stride = math.ceil(count(rows) / limit) if limit else 1
        return self.problem.prepare(self._placed(take(rows, slice(None, None, stride))))

    def _placed(self, rows: Rows) -> Rows:
        return placed(rows, self.device, parameter_dtype(self.config.dtype))

    @contextmanager
    def _evaluating(self) -> Iterator[None]:
        modules = (self.problem.model, self.problem.proposal)
        modes = {part: part.training for module in modules for part in module.modules()}
        seed = torch_seed(self.config.seed, Stream.EVALUATION)
        with torch.no_grad(), separate_stream(seed, self.device), guarded_draws() as guard:
            for module in modules:
                module.eval()
            yield
        for part, training in modes.items():
            part.training = training
        if not guard.all_valid():
            raise FloatingPointError(
                "The model or the proposal drew from a distribution whose probabilities are NaN "
                "or out of range. Lower optimiser.rate, or find the draw with device=cpu."
            )


def _named(metrics: dict[str, Any], suffix: str = "") -> dict[str, float]:
    """A model's own metrics, with `model/` before any name that aisle uses."""
    values = {f"{name}{suffix}": float(value) for name, value in metrics.items()}
    taken = {name for name in values if name in INDEX or _OWN_METRICS.fullmatch(name)}
    return {f"model/{name}" if name in taken else name: value for name, value in values.items()}


def _check_patience(config: Config, dataset: Dataset) -> None:
    if config.patience and "validation" not in dataset.splits:
        raise InputError(
            "patience needs validation rows. Hold some out, as data.validation=0.1 does in a table."
        )
