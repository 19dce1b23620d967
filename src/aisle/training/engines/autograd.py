"""Train any model through `aisle.estimate` and its kin, on CPU or CUDA."""

import inspect
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Self

import torch
from torch import Tensor

from aisle.data.rows import Rows, count, pieces, take
from aisle.inference.random_state import random_state, set_random_state
from aisle.streams import (
    Stream,
    every_generator_from,
    keeping_numpy_and_random,
    seed_numpy_and_random,
    separate_stream,
    torch_seed,
)
from aisle.training.engines.base import Engine, WeightSummary
from aisle.training.engines.compiled import CompiledLoss
from aisle.training.optimisers import clip_gradients
from aisle.training.problem import Problem


class AutogradEngine(Engine):
    """Takes one step at a time with torch. A group's members share nothing."""

    name = "autograd"

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        closure = inspect.signature(problem.optimiser.step).parameters.get("closure")
        self.needs_closure = closure is not None and closure.default is closure.empty
        self._seed = torch_seed(problem.seed, Stream.NUMPY_AND_RANDOM)
        self._compiled: CompiledLoss | None = None

    def compile(self, say: Callable[[str], None]) -> None:
        """Compile the loss for the steps to come. `say` is told why, if they run eagerly."""
        self._compiled = CompiledLoss(
            self.problem, lambda s: self.problem.prepare(self._batch(s)), say
        )

    @classmethod
    def advance(cls, group: Sequence[Self], span: range) -> None:
        with keeping_numpy_and_random():
            for engine in group:
                engine._take_steps(span)

    @classmethod
    def summarise_weights(cls, group: Sequence[Self], step: int) -> list[WeightSummary]:
        return [engine._weigh(step) for engine in group]

    @classmethod
    def sample_gradients(cls, group: Sequence[Self], step: int) -> list[dict[str, Tensor]]:
        return [engine._ascent(step) for engine in group]

    def _take_steps(self, span: range) -> None:
        problem, optimiser = self.problem, self.problem.optimiser
        rates = [size.rates(span, problem.steps).tolist() for size in problem.step_sizes]
        for i, (step, x) in enumerate(zip(span, self._batches(span), strict=True)):
            for group, group_rates in zip(optimiser.param_groups, rates, strict=True):
                group["lr"] = group_rates[i]
            if self.needs_closure:
                again = partial(self._differentiate_again, x, step, random_state(problem.device))
                optimiser.step(again)  # type: ignore[arg-type]
            else:
                self._differentiate(x, step)
                optimiser.step()

    def _weigh(self, step: int) -> WeightSummary:
        problem = self.problem
        seed = torch_seed(problem.seed, Stream.EVALUATION, step)
        with torch.no_grad(), separate_stream(seed, problem.device):
            batches = pieces(problem.x, problem.batch_size)
            results = [problem.estimate(problem.prepare(x), problem.at(step)) for x in batches]
        return WeightSummary._make(
            torch.cat([getattr(result, name) for result in results]).mean(0).cpu()
            for name in WeightSummary._fields
        )

    def _ascent(self, step: int) -> dict[str, Tensor]:
        x = self._batch(step)
        named = {n: p for n, p in self.problem.proposal.named_parameters() if p.requires_grad}
        gradients = torch.autograd.grad(-self._loss(x, step), list(named.values()))
        return dict(zip(named, gradients, strict=True))

    def _differentiate(self, rows: Rows, step: int) -> Tensor:
        problem = self.problem
        # A user's model may draw from these. Seeded by the step, they need no saving.
        seed_numpy_and_random(self._seed + step)
        problem.optimiser.zero_grad()
        if self._compiled:
            loss = self._compiled.backward(problem.prepare(rows), problem.at(step))
        else:
            (loss := self._loss(rows, step)).backward()
        if largest := problem.optimiser_choice.clip:
            clip_gradients(problem.optimiser, largest, problem.replicates)
        return loss.detach()

    def _differentiate_again(self, rows: Rows, step: int, state: list[Tensor]) -> Tensor:
        """Differentiate on the same noise, for an optimiser such as L-BFGS that looks again."""
        set_random_state(state, self.problem.device)
        return self._differentiate(rows, step)

    def _loss(self, rows: Rows, step: int) -> Tensor:
        return self.problem.loss(self.problem.prepare(rows), self.problem.at(step))

    def _batch(self, step: int) -> Rows:
        (x,) = self._batches(range(step, step + 1))
        return x

    def _batches(self, span: range) -> Iterator[Rows]:
        problem, x = self.problem, self.problem.x
        if problem.redraw:
            for step, batch in zip(span, problem.rows(span).tolist(), strict=True):
                with every_generator_from(torch_seed(problem.seed, Stream.REDRAWN_ROWS, step)):
                    drawn = problem.redraw(batch)
                yield drawn
        elif problem.batch_size == count(x):
            yield from (x for _ in span)
        else:
            rows = torch.from_numpy(problem.rows(span)).to(problem.device, non_blocking=True)
            yield from (take(x, batch) for batch in rows)
