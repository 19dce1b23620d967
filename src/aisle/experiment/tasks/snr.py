"""The gradient's signal-to-noise ratio, variance and bias at one point near the optimum.

Every replicate holds the same data and parameters, and each step draws one more gradient in each.
"""

import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Self

import torch
from torch import Tensor

from aisle.errors import InputError
from aisle.experiment.config.schema import Config
from aisle.experiment.tasks.study import Study
from aisle.experiment.tasks.task import ReportProgress, refuse_key
from aisle.inference.diagnostics.signal_to_noise import LeftOut, leave_out, with_errors
from aisle.inference.regularisation import Regularisation
from aisle.proposals.affine import exact_divergences
from aisle.scores.history import History
from aisle.streams import Stream, generator, separate_stream, torch_seed

PERTURBATION = 0.01  # Rainforth et al. (2018)
# The references that have a closed form. The first two are always measured.
DIVERGENCES = {"kl": "kl_inclusive", "chi2": "chi2", "elbo": "kl_exclusive"}


class SignalToNoise(Study):
    headlines = objectives = ("snr",)
    higher_is_better = True

    @classmethod
    def settle(cls, config: Config) -> Config:
        config = super().settle(config)
        refuse_key(config, "start_from", "task=snr measures at a point of its own")
        if config.schedules:
            raise InputError("task=snr measures at one setting, so it takes no schedules.")
        if (config.replicates or 0) < 8:
            raise InputError("task=snr takes its standard errors from replicates: use 8 or more.")
        return config

    @torch.no_grad()
    def _place(self) -> Tensor:
        """Give every replicate the same data, and the same point near the optimum."""
        model, proposal = self.exact_model, self.exact_proposal
        first = model.simulate(self.config.N, self.config.seed)[:, :1]
        x: Tensor = first.repeat(1, len(model.mu), 1)
        P, mean = model.posterior_covariance(), model.maximum_likelihood_mean(first)[0]
        optimum = [(model.mu, mean), (proposal.A, P), (proposal.b, mean @ model.precision @ P)]
        if proposal.c.requires_grad:
            optimum.append((proposal.c, proposal.best_c(P)))
        noise = generator(self.config.seed, Stream.PERTURBATION)
        for parameter, best in optimum:
            parameter.copy_(best + torch.from_numpy(noise.normal(0, PERTURBATION, best.shape)))
        return x

    def logged_steps(self) -> list[int]:
        return [self.config.steps]

    @classmethod
    def advance(cls, group: Sequence[Self], span: range) -> None:
        engines, totals = [task.engine for task in group], [dict(task.totals) for task in group]
        for step in span:
            for own, parts in zip(totals, engines[0].sample_gradients(engines, step), strict=True):
                _add(own, "", parts.values())
            for task, own in zip(group, totals, strict=True):
                if task.config.reference == "iwae":
                    _add(own, "bound_", task._bound_ascent(step))
        for task, own in zip(group, totals, strict=True):
            task.totals = own

    @classmethod
    def measure(cls, group: Sequence[Self], step: int) -> list[dict[str, Tensor]]:
        return [task._left_out_statistics(step) for task in group]

    def _left_out_statistics(self, step: int) -> dict[str, Tensor]:
        """Each statistic with one replicate left out, for the jackknife."""
        sums, squares = self.totals["sum"], self.totals["squares"]
        counts, chosen = sums.new_full((len(sums),), step), self.config.reference
        found = leave_out(sums, squares, counts, dependent=bool(self.problem.training_modules))
        values = {"snr_squared": found.squared_snr(), "variance": found.variance / sums.shape[1]}
        for name in dict.fromkeys(["kl", "chi2", chosen or "kl"]):
            if name in DIVERGENCES:
                reference = LeftOut.exact(self._exact_ascent(DIVERGENCES[name]))
            else:
                reference = leave_out(
                    self.totals["bound_sum"], self.totals["bound_squares"], counts
                )
            values[f"bias_{name}_squared"] = found.squared_bias(reference)
        return values

    def _bound_ascent(self, step: int) -> Sequence[Tensor]:
        """An independent draw of the gradient of the bound at this K, by its quietest estimator."""
        problem = self.problem
        trained = [p for p in problem.proposal.parameters() if p.requires_grad]
        with separate_stream(torch_seed(problem.seed, Stream.EVALUATION, step), problem.device):
            result = problem.estimate(problem.x, estimator="iwae_dreg", **vars(Regularisation()))
        return torch.autograd.grad(-result.losses.mean(0).sum(), trained)

    def summarise(self, measured: dict[str, Tensor]) -> dict[str, float]:
        return with_errors(measured)

    def finish(self, history: History, progress: ReportProgress) -> dict[str, float]:
        return {}

    def export(self, history: History, folder: Path, progress: ReportProgress) -> None:
        """Write nothing, since one measurement makes no curve."""

    def _exact_ascent(self, divergence: str) -> Tensor:
        value = exact_divergences(self.exact_model, self.exact_proposal, self.x)[divergence][0]
        trained = [p for p in self.exact_proposal.parameters() if p.requires_grad]
        gradient = torch.cat([g[0].flatten() for g in torch.autograd.grad(-value, trained)])
        return gradient if value.isfinite() else gradient * math.nan


def _add(totals: dict[str, Tensor], prefix: str, parts: Iterable[Tensor]) -> None:
    gradient = torch.cat([part.flatten(1) for part in parts], 1).cpu().double()
    for name, value in ((f"{prefix}sum", gradient), (f"{prefix}squares", gradient.square())):
        totals[name] = totals.get(name, 0) + value
