"""Fit one model and its proposal to a data set."""

import json
import math
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from aisle.data.dataset import Dataset, DataSummary
from aisle.data.sources import SOURCES
from aisle.data.synthetic import simulate
from aisle.engines.devices import check_memory
from aisle.errors import InputError
from aisle.evaluation.exports import write_images, write_tables
from aisle.evaluation.history import History, has_blown_up, stacked
from aisle.evaluation.plots import plot_curves
from aisle.evaluation.scores import active_units, bound_and_ess, log_likelihoods
from aisle.experiment.config.components import (
    REQUIRED,
    build_model,
    build_proposal,
    call,
    defaults_of,
)
from aisle.experiment.config.schema import Config
from aisle.experiment.config.validation import check_choice
from aisle.experiment.store.curves import INDEX
from aisle.experiment.tasks.task import Task, refuse_key
from aisle.inference.draw_guard import guarded_draws
from aisle.streams import Stream, every_generator_from, separate_stream, torch_seed

MONITORED_ROWS = 1000
EVALUATION_K = 5000
_OWN_METRICS = re.compile(
    r"ess|active_units|diverged|seconds/train|(bound|log_likelihood)/(train|validation|test)(_se)?"
)


def offered_to_modules(D: int | None, summary: DataSummary | None) -> dict[str, Any]:
    """The constructor arguments that a model or proposal gets by naming them."""
    return {"D": D, "features": summary and summary.features, "data": summary}


class Fit(Task):
    headlines = ("log_likelihood/test", "log_likelihood/train")
    objectives = ("bound/validation", "log_likelihood/train", "bound/train")

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        dataset = self.given_data(config)
        self.summary = dataset.summary if dataset else None
        offered = offered_to_modules(config.D, self.summary)
        build = partial(build_model, config.model, offered)
        with every_generator_from(torch_seed(config.seed, Stream.MODEL_START)):
            model = build()
            if dataset is None:
                model, dataset, self.separate_truth = simulate(model, build, config.N or 0)
            proposal = build_proposal(config.proposal, offered, model)
        self.dataset = dataset
        self.notes += self.dataset.notes
        extra = {"prepare": torch.bernoulli} if self.dataset.binarise_afresh else {}
        self._set_problem(model, proposal, self.dataset.train, **extra)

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
        dataset = cls.given_data(config)
        if dataset:
            refuse_key(config, "N", "the data set decides the number of rows")
        elif any(taken.get(name) is REQUIRED for name in ("data", "features")) or not config.N:
            raise InputError(
                "This model needs data. Use data=table data.path=FILE, data=mnist or "
                "data=fashion_mnist; or data=synthetic with N, if it has a simulate method."
            )
        rows = len(dataset.train) if dataset else config.N or 0
        batch_size = min(config.batch_size or rows, rows)
        return replace(
            config, batch_size=batch_size, evaluation_K=config.evaluation_K or EVALUATION_K
        )

    @classmethod
    def given_data(cls, config: Config) -> Dataset | None:
        check_choice("data.source", config.data.get("source"), ("synthetic", *SOURCES))
        return _load_once(json.dumps(config.data, sort_keys=True))

    @classmethod
    def check_size(cls, config: Config) -> None:
        dataset = cls.given_data(config)
        width = (dataset.train.shape[1] if dataset else 1) + (config.D or 1)
        needed = 4 * 6 * config.K * (config.batch_size or 1) * width
        check_memory(needed, torch.device(config.device), "Lower batch_size or K.")

    def logged_steps(self) -> list[int]:
        evenly = {self.config.steps * i // 20 for i in range(20)}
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
            values["active_units"] = active_units(problem.proposal(x))
            if hasattr(problem.model, "metrics"):
                for name, value in problem.model.metrics(problem.proposal, x).items():
                    taken = name in INDEX or _OWN_METRICS.fullmatch(name)
                    values[f"model/{name}" if taken else name] = float(value)
        return {name: torch.tensor(v, dtype=torch.float64) for name, v in values.items()}

    def finish(
        self, history: History, folder: Path, check_stop: Callable[[], None]
    ) -> dict[str, float]:
        problem, dataset, K = self.problem, self.dataset, self.config.evaluation_K
        assert K is not None
        bounds = [name for name in history[0] if name.startswith("bound/")]
        late = {step: v for step, v in history.items() if step >= self.config.steps // 50}
        plot_curves(late, bounds, folder, "nats per row", log=False)
        split = "test" if "test" in dataset.splits else "train"
        with self._evaluating():
            rows = log_likelihoods(problem, self._rows(split), K, check_stop)
            if undefined := int((~(rows < math.inf)).sum()):
                raise FloatingPointError(
                    f"The final log-likelihood is NaN or +inf in {undefined:,} of {len(rows):,} "
                    f"{split} rows. Lower optimiser.rate, or check log_joint on those rows."
                )
            if dataset.image_shape and hasattr(problem.model, "expected_observation"):
                write_images(problem, self._rows(split, 32), dataset.image_shape, folder)
            if dataset.table:
                write_tables(problem, dataset.table, K, folder, check_stop)
        error = rows.std().item() / math.sqrt(len(rows)) if len(rows) > 1 else math.nan
        score, name = rows.mean().item(), f"log_likelihood/{split}"
        if diverged := has_blown_up(stacked(history, "bound/train")[:, 0], score):
            self.notes.append(
                "Training diverged, and ended far below its best. Lower optimiser.rate."
            )
        return {name: score, f"{name}_se": error, "diverged": float(diverged)}

    def _rows(self, split: str, limit: int | None = None) -> Tensor:
        """At most `limit` rows, spread over the split in case it is sorted."""
        rows = self.dataset.splits[split]
        stride = math.ceil(len(rows) / limit) if limit else 1
        return self.problem.prepare(rows[::stride].to(self.problem.x))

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


def forget_data() -> None:
    """Data are read once for each command."""
    _load_once.cache_clear()


@lru_cache(maxsize=2)
def _load_once(section: str) -> Dataset | None:
    options = json.loads(section)
    dataset: Dataset | None = call(
        "data", SOURCES.get(options.pop("source"), lambda: None), options, {}
    )
    return dataset
