"""Build a fit's model, proposal and data, and hand out its rows."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor

from aisle.data.dataset import Dataset
from aisle.data.own import simulate
from aisle.data.rows import Rows, count, placed, take
from aisle.errors import InputError
from aisle.experiment.config.components import (
    build_model,
    build_proposal,
    offered_to_modules,
    parameter_dtype,
)
from aisle.experiment.config.schema import Config
from aisle.experiment.tasks.fit.data import given_data
from aisle.experiment.tasks.task import Task
from aisle.exports.files import valid_draws
from aisle.inference.estimators.base import ImpossiblePairing
from aisle.models.networks import Standardiser
from aisle.streams import Stream, every_generator_from, separate_stream, torch_seed
from aisle.training.state import fixed_state

MONITORED_ROWS = 1000
EVALUATION_K = 5000
# A param of runs whose data come from another copy of the model than the one that is trained.
SEPARATE_TRUTH = {"data.truth": "separate"}


class BuiltFit(Task):
    """A model and its proposal, with their data."""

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
                self.data_params |= SEPARATE_TRUTH if separate else {}
            proposal = build_proposal(config.proposal, offered, model)
        self.dataset = dataset
        self.notes += self.dataset.notes
        if config.check_gradients is False:
            self.notes.append("Warning: with check_gradients=false, the gradient may be wrong.")
        check_patience(config, dataset)
        extra: dict[str, Any] = {"prepare": torch.bernoulli} if dataset.binarise_afresh else {}
        if redraw := dataset.redraw:
            extra["redraw"] = lambda indices: self.placed(redraw(indices))
        if extra and config.sampler.get("name") == "retained":
            raise ImpossiblePairing(
                "A retained particle needs rows that stay the same, and these are drawn afresh at "
                "each visit. For images, use data.binarisation=static."
            )
        self._set_problem(model, proposal, dataset.train, **extra)
        self.problem.batch_size = min(self.problem.batch_size, count(dataset.train))
        self.as_built = fixed_state(self.problem.modules)
        if constant := int(self.constant_columns().sum()):
            self.notes.append(
                f"{constant} of the columns never vary in the training rows. They tell nothing of "
                "the latents, and shift the log-likelihood; consider leaving them out."
            )

    @classmethod
    def given_data(cls, config: Config) -> Dataset | None:
        return given_data(config)

    @property
    def evaluation_K(self) -> int:
        return self.config.evaluation_K or EVALUATION_K

    @property
    def scored_splits(self) -> list[str]:
        splits = ("validation", self.split_or_train("test"))
        return [split for split in splits if split in self.dataset.splits]

    def split_or_train(self, split: str) -> str:
        return split if split in self.dataset.splits else "train"

    def rows(self, split: str, limit: int | None = None) -> Rows:
        """At most `limit` rows, spread over the split in case it is sorted."""
        rows = self.dataset.splits[split]
        stride = math.ceil(count(rows) / limit) if limit else 1
        return self.problem.prepare(self.placed(take(rows, slice(None, None, stride))))

    def placed(self, rows: Rows) -> Rows:
        return placed(rows, self.device, parameter_dtype(self.config.dtype))

    @contextmanager
    def evaluating(self) -> Iterator[None]:
        """Turn off training mode and gradients, and draw from the evaluation's own stream."""
        stream = separate_stream(torch_seed(self.config.seed, Stream.EVALUATION), self.device)
        with torch.no_grad(), stream, valid_draws(), self.problem.in_eval_mode():
            yield

    def constant_columns(self) -> Tensor:
        """A mask of the columns that never vary. It is empty if no module standardises them."""
        parts = self.problem.modules.modules()
        if self.summary and any(isinstance(part, Standardiser) for part in parts):
            return self.summary.constant
        return torch.zeros(0, dtype=torch.bool)


def check_patience(config: Config, dataset: Dataset) -> None:
    if config.patience and "validation" not in dataset.splits:
        raise InputError(
            "patience needs validation rows. Hold some out, as data.validation=0.1 does in a table."
        )
