"""Fit one model and its proposal to a data set."""

import json
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from aisle.data.dataset import Dataset, DataSummary
from aisle.data.sources import SOURCES
from aisle.engines.choice import check_memory
from aisle.errors import InputError
from aisle.experiment.components import build_modules, call, parameters_of
from aisle.experiment.curves import plot_curves
from aisle.experiment.schema import Config
from aisle.experiment.tasks.evaluation import active_units, bound_and_ess, log_likelihoods
from aisle.experiment.tasks.exports import write_images, write_tables
from aisle.experiment.tasks.task import History, Task, refuse_key
from aisle.experiment.validation import check_choice
from aisle.streams import Stream, separate_stream, torch_seed

MONITORED_ROWS = 1000
SIMULATED_HOLD_OUT = 2000
EVALUATION_K = 5000
CPU = torch.device("cpu")


def offered_to_modules(D: int | None, summary: DataSummary | None) -> dict[str, Any]:
    """The constructor arguments that a model or proposal gets by naming them."""
    return {"D": D, "features": summary and summary.features, "data": summary}


class Fit(Task):
    def __init__(self, config: Config) -> None:
        super().__init__(config)
        dataset = _load(config.data)
        self.summary = dataset.summary if dataset else None
        with separate_stream(torch_seed(config.seed, Stream.MODEL_START), CPU):
            offered = offered_to_modules(config.D, self.summary)
            model, proposal = build_modules(config.model, config.proposal, offered)
        self.dataset = dataset or _simulate(model, config)
        self.notes += self.dataset.notes
        extra = {"prepare": torch.bernoulli} if self.dataset.binarise_afresh else {}
        self._set_problem(model, proposal, self.dataset.train, **extra)

    @classmethod
    def settle(cls, config: Config) -> str | None:
        refuse_key(config, "replicates", "this model trains one fit to a run; sweep over seed")
        taken = parameters_of("model", config.model) | parameters_of("proposal", config.proposal)
        if "replicates" in taken:
            raise InputError(
                "The affine proposals and the Gaussian models go only with each other."
            )
        if "D" not in taken:
            refuse_key(config, "D", "this model has no latent dimension to set")
        config.evaluation_K = config.evaluation_K or EVALUATION_K
        dataset = _load(config.data)
        if dataset:
            refuse_key(config, "N", "the data set decides the number of rows")
        elif taken.get("data") or taken.get("features") or not config.N:
            raise InputError(
                "This model needs data. Use data=table data.path=FILE, data=mnist or "
                "data=fashion_mnist; or data=synthetic with N, if it has a simulate method."
            )
        rows = len(dataset.train) if dataset else config.N or 0
        config.batch_size = min(config.batch_size or rows, rows)
        return dataset.digest if dataset else None

    @classmethod
    def check_size(cls, config: Config) -> None:
        dataset = _load(config.data)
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
            values["active_units"] = active_units(problem.proposal(x))
            if hasattr(problem.model, "metrics"):
                values |= problem.model.metrics(problem.proposal, x)
        if math.isnan(values["bound/train"]):
            raise FloatingPointError(
                f"Training diverged: the bound is NaN at step {step}. Lower optimiser.rate."
            )
        return {name: torch.tensor(float(v), dtype=torch.float64) for name, v in values.items()}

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
            if dataset.image_shape and hasattr(problem.model, "expected_observation"):
                write_images(problem, self._rows(split, 32), dataset.image_shape, folder)
            if dataset.table:
                write_tables(problem, dataset.table, K, folder, check_stop)
        error = rows.std().item() / math.sqrt(len(rows)) if len(rows) > 1 else math.nan
        return {f"log_likelihood/{split}": rows.mean().item(), f"log_likelihood/{split}_se": error}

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
        with torch.no_grad(), separate_stream(seed, self.device):
            for module in modules:
                module.eval()
            yield
        for part, training in modes.items():
            part.training = training


def _load(section: dict[str, Any]) -> Dataset | None:
    """None for synthetic data, which the model draws."""
    check_choice("data.source", section.get("source"), ("synthetic", *SOURCES))
    return _load_once(json.dumps(section, sort_keys=True))


@lru_cache(maxsize=2)
def _load_once(section: str) -> Dataset | None:
    options = json.loads(section)
    dataset: Dataset | None = call(
        "data", SOURCES.get(options.pop("source"), lambda: None), options, {}
    )
    return dataset


def _simulate(model: Any, config: Config) -> Dataset:
    if not hasattr(model, "simulate"):
        raise InputError("data=synthetic needs a model with a method simulate(N). Use data=table.")
    held_out = min(config.N or 0, SIMULATED_HOLD_OUT)
    # Every seed sees the same data, as it would with a file.
    with torch.no_grad(), separate_stream(torch_seed(0, Stream.OBSERVATIONS), CPU):
        return Dataset(*(model.simulate(rows) for rows in (config.N, held_out, held_out)))
