"""Train any model through `aisle.estimate` and its kin, on CPU or CUDA."""

import inspect
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from typing import NamedTuple, Self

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
from aisle.training.engines.rule_probe import refusing_changes
from aisle.training.optimisers import clip_gradients
from aisle.training.problem import Problem
from aisle.training.state import copied


class Batch(NamedTuple):
    x: Rows
    rows: Tensor  # their numbers among the training rows


class AutogradEngine(Engine):
    """Takes one step at a time with torch. A group's members share nothing."""

    name = "autograd"

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        closure = inspect.signature(problem.optimiser.step).parameters.get("closure")
        self.needs_closure = closure is not None and closure.default is closure.empty
        self._seed = torch_seed(problem.seed, Stream.NUMPY_AND_RANDOM)
        self._compiled: CompiledLoss | None = None
        self._steps_taken = 0

    def compile(self, say: Callable[[str], None]) -> None:
        """Compile the loss for the steps to come. `say` is told why, if they run eagerly."""
        problem = self.problem
        if problem.method is not None or problem.sampler is not None:
            say("This cell runs without compile=true, which covers no sampler or module.")
            return
        self._compiled = CompiledLoss(problem, lambda s: problem.prepare(self._batch(s).x), say)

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
        for i, (step, batch) in enumerate(zip(span, self._batches(span), strict=True)):
            for group, group_rates in zip(optimiser.param_groups, rates, strict=True):
                group["lr"] = group_rates[i]
            self._steps_taken += 1
            # A rule that failed on the trial's made-up weights shows its state only on real ones.
            is_watched = self._steps_taken <= 2
            with refusing_changes(problem.at(step).estimator) if is_watched else nullcontext():
                self._take_step(batch, step)

    def _take_step(self, batch: Batch, step: int) -> None:
        problem = self.problem
        if not self.needs_closure:
            self._differentiate(batch, step)
            problem.optimiser.step()
            return
        noise = random_state(problem.device)
        states = {part: copied(part.state_dict()) for part in problem.training_modules.values()}

        def again() -> Tensor:
            """Differentiate from the same start, for an optimiser such as L-BFGS."""
            set_random_state(noise, problem.device)
            for part, state in states.items():
                moving = dict(part.named_parameters(remove_duplicate=False))
                part.load_state_dict({n: v for n, v in state.items() if n not in moving}, False)
            return self._differentiate(batch, step)

        problem.optimiser.step(again)  # type: ignore[arg-type]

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
        batch = self._batch(step)
        named = {n: p for n, p in self.problem.proposal.named_parameters() if p.requires_grad}
        gradients = torch.autograd.grad(-self._loss(batch, step), list(named.values()))
        return dict(zip(named, gradients, strict=True))

    def _differentiate(self, batch: Batch, step: int) -> Tensor:
        problem = self.problem
        # A user's model may draw from these. Seeded by the step, they need no saving.
        seed_numpy_and_random(self._seed + step)
        problem.optimiser.zero_grad()
        if self._compiled:
            loss = self._compiled.backward(problem.prepare(batch.x), problem.at(step))
        else:
            (loss := self._loss(batch, step)).backward()
        if largest := problem.optimiser_choice.clip:
            theta, phi = problem.theta_and_phi()
            clip_gradients(phi + theta, largest, problem.replicates)
        return loss.detach()

    def _loss(self, batch: Batch, step: int) -> Tensor:
        return self.problem.loss(self.problem.prepare(batch.x), self.problem.at(step), batch.rows)

    def _batch(self, step: int) -> Batch:
        (batch,) = self._batches(range(step, step + 1))
        return batch

    def _batches(self, span: range) -> Iterator[Batch]:
        problem, x = self.problem, self.problem.x
        if problem.batch_size == count(x) and not problem.redraw:
            yield from (Batch(x, torch.arange(count(x), device=problem.device)) for _ in span)
            return
        numbers = problem.rows(span)
        placed = torch.from_numpy(numbers).to(problem.device, non_blocking=True)
        for step, own, rows in zip(span, numbers, placed, strict=True):
            if problem.redraw:
                with every_generator_from(torch_seed(problem.seed, Stream.REDRAWN_ROWS, step)):
                    drawn = problem.redraw(own.tolist())
            else:
                drawn = take(x, rows)
            yield Batch(drawn, rows)
