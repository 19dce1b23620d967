"""Train any model through `aisle.estimate`, on CPU or CUDA."""

from collections.abc import Iterator

import torch
from torch import Tensor

from aisle.engines.problem import Engine, Problem, WeightSummary
from aisle.inference.draw_guard import guarded_draws
from aisle.inference.estimate import Estimate, estimate
from aisle.streams import Stream, separate_stream, torch_seed


class AutogradEngine(Engine):
    name = "autograd"

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def advance(self, span: range) -> None:
        problem, optimiser = self.problem, self.problem.optimiser
        rates = [size.rates(span, problem.steps).tolist() for size in problem.step_sizes]
        for i, x in enumerate(self._batches(span)):
            for group, group_rates in zip(optimiser.param_groups, rates, strict=True):
                group["lr"] = group_rates[i]
            optimiser.zero_grad()
            self._loss(x).backward()
            optimiser.step()

    def summarise_weights(self, step: int) -> WeightSummary:
        problem = self.problem
        seed = torch_seed(problem.seed, Stream.EVALUATION, step)
        with torch.no_grad(), separate_stream(seed, problem.x.device):
            results = [self.estimate(x) for x in problem.x.split(problem.batch_size)]
        return WeightSummary._make(
            torch.cat([getattr(result, name) for result in results]).mean(0).cpu()
            for name in WeightSummary._fields
        )

    def sample_gradient(self, step: int) -> dict[str, Tensor]:
        (x,) = self._batches(range(step, step + 1))
        named = {n: p for n, p in self.problem.proposal.named_parameters() if p.requires_grad}
        gradients = torch.autograd.grad(-self._loss(x), list(named.values()))
        return dict(zip(named, gradients, strict=True))

    def estimate(self, rows: Tensor) -> Estimate:
        problem = self.problem
        x = problem.prepare(rows)
        return estimate(
            lambda z: problem.model.log_joint(z, x),
            problem.proposal(x),
            K=problem.K,
            estimator=problem.estimator,
            **vars(problem.regularisation),
        )

    def _loss(self, rows: Tensor) -> Tensor:
        # Replicates share no parameter, so their sum gives each its own gradient.
        problem, loss = self.problem, self.estimate(rows).losses.mean(0).sum()
        if problem.sleep is None:
            return loss
        with torch.no_grad(), guarded_draws():  # a diverged model's wake loss is NaN already
            z, x = problem.model.sample_joint(len(rows))
        return loss + problem.replicates * problem.sleep.loss(problem.proposal(x), z)

    def _batches(self, span: range) -> Iterator[Tensor]:
        x = self.problem.x
        if self.problem.batch_size == len(x):
            return (x for _ in span)
        rows = torch.from_numpy(self.problem.rows(span)).to(x.device, non_blocking=True)
        return (x[batch] for batch in rows)
