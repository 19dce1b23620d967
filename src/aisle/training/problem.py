"""A model, its proposal and their data, with all that decides how they are trained."""

import copy
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn

from aisle.data.rows import Rows, count, device_of, take
from aisle.errors import InputError
from aisle.inference import guards
from aisle.inference.call import Estimate
from aisle.inference.estimators.base import Estimator
from aisle.inference.estimators.catalogue import Sleep
from aisle.inference.regularisation import Regularisation
from aisle.inference.samplers.moved import Retained
from aisle.inference.sampling import Sampler
from aisle.streams import Stream, generator, separate_stream
from aisle.training.kinds import Kind, kind_of
from aisle.training.method import Method
from aisle.training.optimisers import OptimiserChoice, close_gaps
from aisle.training.schedules import StepSize
from aisle.training.state import copied


class StepSettings(NamedTuple):
    """What a schedule may change from one step to the next."""

    K: int
    estimator: Estimator
    regularisation: Regularisation
    beta: float = 1.0
    sleep: Sleep | None = None


@dataclass
class Problem:
    """What an engine trains. `model` and `proposal` are modules of one kind in `protocols.py`.

    Engines update the modules' parameters and `optimiser` in place, so a checkpoint is the same
    thing from either. Rows of `x` lie along its first axis, and `prepare` maps them to a batch.
    A `method` gives the training loss in place of `estimator` and `sampler`.
    Training follows `at`. Scores use the fields `K` and `estimator`, which never change, and no β.
    """

    model: Any
    proposal: Any
    x: Rows
    estimator: Estimator
    regularisation: Regularisation
    K: int
    steps: int
    batch_size: int
    seed: int
    optimiser_choice: OptimiserChoice
    phi: StepSize
    theta: StepSize
    replicates: int = 1
    prepare: Callable[[Rows], Rows] = lambda x: x
    redraw: Callable[[Sequence[int]], Rows] | None = None  # stands in for `x` in training
    sleep: Sleep | None = None
    local_K: int | None = None
    beta: float = 1.0
    schedule: Callable[[int], StepSettings] | None = None
    sampler: Sampler | Retained | None = None
    method: Method | None = None
    optimiser: torch.optim.Optimizer = field(init=False)
    step_sizes: list[StepSize] = field(init=False)
    had_sliced_parameter: bool = field(init=False)

    def __post_init__(self) -> None:
        if self.method and any(map(nn.parameter.is_lazy, self.method.parameters())):
            self._size_lazy_layers(self.method)
        theta, phi = self.theta_and_phi()
        groups = [group for group in ((phi, self.phi), (theta, self.theta)) if group[0]]
        if not groups:
            raise InputError("Neither the model nor the proposal has a parameter to train.")
        copies = map(_trainable, self.method.copies) if self.method else ()
        apart = [(own, self.phi) for own in copies if own]
        self.optimiser, self.step_sizes = self.optimiser_choice.build(
            groups, self.replicates, apart
        )
        self.had_sliced_parameter = close_gaps(self.optimiser)

    @property
    def modules(self) -> nn.Module:
        return nn.ModuleDict({"model": self.model, "proposal": self.proposal})

    @property
    def training_modules(self) -> dict[str, nn.Module]:
        """What training alone uses and changes: a user's method, or the retained particles."""
        parts = {"method": self.method, "sampler": self.sampler}
        return {name: part for name, part in parts.items() if isinstance(part, nn.Module)}

    @property
    def saved_modules(self) -> dict[str, nn.Module]:
        return {"model": self.model, "proposal": self.proposal} | self.training_modules

    @property
    def device(self) -> torch.device:
        return device_of(self.x)

    @property
    def kind(self) -> Kind:
        return kind_of(self.model)

    @property
    def is_scheduled(self) -> bool:
        """Whether `at` may depend on the step."""
        return self.schedule is not None

    def at(self, step: int) -> StepSettings:
        """The settings of a step, counted from 0. After the last step, they stay as they were."""
        if self.schedule is None:
            return StepSettings(self.K, self.estimator, self.regularisation, self.beta, self.sleep)
        return self.schedule(min(step, self.steps - 1))

    def held_at(self, step: int) -> Self:
        """A view with the same modules, in which this step's settings never change."""
        held = copy.copy(self)
        vars(held).update(self.at(step)._asdict(), schedule=None)
        return held

    def for_measuring(self) -> Self:
        """A view with the same model and proposal, whose `loss` leaves no trace on training."""
        view = copy.copy(self)
        view.sampler, view.method = copied(self.sampler), self.method and self.method.twin()
        return view

    @contextmanager
    def in_eval_mode(self) -> Iterator[None]:
        """Turn off training mode, and afterwards give each module its own mode back."""
        modes = {part: part.training for part in self.modules.modules()}
        try:
            self.modules.eval()
            yield
        finally:
            for part, training in modes.items():
                part.training = training

    def theta_and_phi(self) -> tuple[list[nn.Parameter], list[nn.Parameter]]:
        """The model's trained parameters, and the proposal's. A shared one is the model's."""
        theta = _trainable(self.model)
        shared = set(theta)
        return theta, [p for p in _trainable(self.proposal) if p not in shared]

    def estimate(self, x: Rows, now: StepSettings | None = None, **overrides: Any) -> Estimate:
        """The estimate on a batch that `prepare` has made: a step's, or by default a score's."""
        now = now or StepSettings(self.K, self.estimator, self.regularisation)
        options = {"K": now.K, "estimator": now.estimator}
        options |= {"beta": now.beta} if now.beta != 1 else {}
        options |= {"local_K": self.local_K} if self.local_K else {}
        options |= vars(now.regularisation) if now.regularisation != Regularisation() else {}
        return self.kind.estimate(self.model, self.proposal, x, **options | overrides)

    def loss(self, x: Rows, now: StepSettings | None = None, rows: Any = None) -> Tensor:
        """What a step differentiates on a batch that `prepare` has made, with any sleep phase.

        The `training_modules` need the batch's row numbers.
        """
        now = now or self.at(self.steps)
        if self.method is not None:
            return self.method.forward(self.model, self.proposal, x, now.K, rows)
        options = {} if self.sampler is None else {"sampler": for_rows(self.sampler, rows)}
        # Replicates share no parameter, so their sum gives each its own gradient.
        loss = self.estimate(x, now, **options).losses.mean(0).sum()
        if now.sleep is None:
            return loss
        # A diverged model's wake loss is NaN already.
        with torch.no_grad(), guards.watching_draws():
            z, dreamt = self.model.sample_joint(count(x))
        return loss + self.replicates * now.sleep.loss(self.proposal(dreamt), z)

    def trial(self, x: Rows, K: int, size: int) -> Estimate:
        """A cheap estimate, with at most `size` steps or local particles."""
        with guards.unchecked():
            return self.estimate(x, K=K, **self.kind.trial_options(self.model, x, size))

    def _size_lazy_layers(self, method: Method) -> None:
        """Call the method once, and then undo all but the making of its parameters."""
        state, rows = copied(method.get_extra_state()), torch.arange(count(self.x))[:2]
        with separate_stream(self.seed, self.device), self.in_eval_mode(), guards.unchecked():
            self.loss(self.prepare(take(self.x, slice(2))), rows=rows.to(self.device))
        method.set_extra_state(state)

    def rows(self, span: range) -> np.ndarray:
        """The row numbers of each step's batch."""
        return batch_rows(self.seed, count(self.x), self.batch_size, span)


def for_rows(sampler: Sampler | Retained, rows: Any) -> Sampler:
    return sampler.forward(rows) if isinstance(sampler, Retained) else sampler


def _trainable(module: nn.Module) -> list[nn.Parameter]:
    return [p for p in module.parameters() if p.requires_grad]


def batch_rows(seed: int, rows: int, batch_size: int, steps: range) -> np.ndarray:
    """Row numbers, of shape (len(steps), batch_size), for steps counted from 0.

    Each epoch shuffles afresh and leaves out the rows that do not fill a batch. The result depends
    on the step alone, so a resumed run needs no sampler state.
    """
    if batch_size == rows:
        return np.tile(np.arange(rows), (len(steps), 1))
    per_epoch = rows // batch_size
    epochs = range(steps.start // per_epoch, (steps.stop - 1) // per_epoch + 1)
    orders = [generator(seed, Stream.BATCHES, epoch).permutation(rows) for epoch in epochs]
    batches = np.concatenate([order[: per_epoch * batch_size] for order in orders])
    first = steps.start % per_epoch
    return batches.reshape(-1, batch_size)[first : first + len(steps)]
