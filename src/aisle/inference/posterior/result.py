"""`Posterior`: weighted particles, and what can be read off them."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from operator import itemgetter
from typing import Any, Self

import torch
from torch import Tensor

from aisle.inference.checks import check_count
from aisle.inference.latents import Latents, align_left, map_tensors, tensors_in
from aisle.inference.posterior import exports, weighted
from aisle.inference.posterior.doubts import doubt_copies, doubt_weights
from aisle.inference.posterior.pareto import count_distinct, smooth_tail, steadied, tail_shape
from aisle.inference.posterior.summary import Summary
from aisle.inference.weights import effective_sample_size, log_mean, normalise


@dataclass(frozen=True)
class Posterior:
    """Weighted particles for each observation.

    Attributes:
        particles: the draws z, each tensor of shape (K, *batch, *event).
        log_weights: shape (K, *batch).
        warnings: what the sampler found amiss, each with its cause and its cure.
    """

    particles: Latents
    log_weights: Tensor
    warnings: tuple[str, ...] = ()
    # A function of the particles may have few distinct values, though they have many.
    _pareto_k: Tensor | None = field(default=None, kw_only=True, repr=False)

    @property
    def ess(self) -> Tensor:
        """The effective sample size; shape (*batch)."""
        return effective_sample_size(normalise(self.log_weights))

    @property
    def log_evidence(self) -> Tensor:
        """The log of the mean weight, a lower bound on log p(x) in expectation; shape (*batch)."""
        return log_mean(self.log_weights)

    @property
    def log_evidence_se(self) -> Tensor:
        """Its standard error, from the weights' spread. With an `ess` near 1 this is too small."""
        K = len(self.log_weights)
        return ((K / self.ess - 1).clamp(min=0) / (K - 1)).sqrt()

    @property
    def pareto_k(self) -> Tensor:
        """The weights' tail index; shape (*batch). Above 0.7, distrust the estimates.

        It is +inf where only a few distinct particles were drawn, since they show no tail.
        """
        if self._pareto_k is not None:
            return self._pareto_k
        return tail_shape(self.log_weights, _count_distinct(self.particles, self.log_weights))

    @property
    def smoothed_log_weights(self) -> Tensor:
        """The normalised log-weights after Pareto smoothing; shape (K, *batch).

        The largest are replaced by the quantiles of a fit to them, as in ArviZ's `psislw`, which
        steadies an estimate. A tail that is mostly ties, as with discrete latents, is left alone.
        `quantile`, `summary` and `to_arviz` use them, unless the tail holds half the weight.
        """
        return smooth_tail(self.log_weights)

    def expectation(self, function: Callable[[Latents], Latents] = lambda z: z) -> Latents:
        """Σ_k v_k f(z_k), by default the posterior mean. NaN where every weight is zero."""
        v = self.log_weights.softmax(0)

        def average(values: Tensor) -> Tensor:
            if values.shape[: v.ndim] != v.shape:
                raise ValueError(
                    f"The function returned shape {tuple(values.shape)}, which must begin with "
                    f"(K, *batch) = {tuple(v.shape)}."
                )
            weight = align_left(v, values)
            # The function may be undefined at a particle that has no weight.
            return torch.where(weight == 0, 0.0, weight * values).sum(0)

        return map_tensors(average, function(self.particles))

    def map(self, function: Callable[[Latents], Latents]) -> Self:
        """The posterior of f(z), with the same weights and warnings. f takes many draws at once."""
        values = exports.in_chunks(function, self.particles, self.log_weights.shape)
        return replace(self, particles=values, _pareto_k=self.pareto_k)

    def quantile(self, p: float | Sequence[float] | Tensor) -> Latents:
        """Each latent's weighted quantiles; shape (*p.shape, *batch, *event).

        A quantile is the least particle at or below which a share p of the weight lies.
        """
        levels, log_v = _probabilities(p), steadied(self.log_weights)
        return map_tensors(lambda z: weighted.quantiles(z, log_v, levels), self.particles)

    def summary(self, quantiles: Sequence[float] = (0.05, 0.5, 0.95)) -> Summary:
        """The means with their Monte Carlo errors, the sds, the quantiles and the warnings.

        It smooths the weights, so its means may differ a little from those of `expectation`. It
        adds a warning where the ESS is below 100, or Pareto k is above min(1 − 1 / log₁₀ K, 0.7).
        """
        levels, log_v = _probabilities(quantiles).flatten(), steadied(self.log_weights)

        def describe(z: Tensor) -> Tensor:
            return torch.stack([*weighted.quantiles(z, log_v, levels), *self._describe(z, log_v)])

        table = map_tensors(describe, self.particles)
        rows = range(len(tensors_in(table)[0]))
        columns = [map_tensors(itemgetter(i), table) for i in rows]
        mean, error, sd, sd_error, *of_chains = columns[len(levels) :]
        return Summary(
            mean,
            error,
            sd,
            dict(zip(levels.tolist(), columns, strict=False)),
            len(log_v),
            warnings=self.verdict(),
            sd_error=sd_error,
            **self._figures(),
            **dict(zip(("r_hat", "ess_bulk", "ess_tail"), of_chains, strict=False)),
        )

    def to_arviz(
        self,
        draws: int | None = None,
        *,
        log_likelihood: Callable[[Latents], Latents] | None = None,
        predictive: Callable[[Latents], Latents] | None = None,
        observed: Latents | None = None,
        coords: Mapping[str, Any] | None = None,
        dims: Mapping[str, Sequence[str]] | None = None,
    ) -> Any:
        """The draws for ArviZ: an `InferenceData`, or from ArviZ 1 on, a `DataTree`.

        Markov chains are kept as they are. Weighted particles are resampled into one chain, in
        which a particle's copies stand together, so that ArviZ's `ess` and `mcse` allow for them.
        The `attrs` hold `ess`, `pareto_k`, `log_evidence` and `log_evidence_se`, with a batch
        flattened, and the summary's `warnings`, which it also issues.

        Args:
            draws: how many in all. By default all that Markov chains have, or the least ESS.
            log_likelihood: maps many draws to each observation's log-likelihood, for `arviz.loo`.
                It returns a tensor, which is named "y", or a dict of them.
            predictive: likewise maps many draws to simulated data.
            observed: the data, as a tensor or a dict, for `arviz.plot_ppc`.
            coords: each axis's labels, by its name.
            dims: the names of each variable's axes.
        """
        z, chains = self._as_chains(draws)
        doubts = self.verdict()
        groups = {"log_likelihood": log_likelihood, "posterior_predictive": predictive}
        attrs = exports.attributes(doubts, **self._figures())
        data = exports.inference_data(z, chains, groups, observed, coords, dims, attrs)
        exports.warn(doubts)
        return data

    def verdict(self) -> tuple[str, ...]:
        """The `warnings`, and any more that the weights give. After `infer` there are no more."""
        more = doubt_weights(self.ess, self.pareto_k, len(self.log_weights))
        return tuple(dict.fromkeys((*self.warnings, *more)))

    def resample(self, count: int) -> Latents:
        """Draw particles with replacement, by weight; shape (count, *batch, *event).

        It issues `warnings`, and warns of 100 draws or more that exceed five times the ESS.
        """
        draws = weighted.draw_independently(self.particles, self.log_weights, count)
        exports.warn((*self.warnings, *doubt_copies(self.ess, count)))
        return draws

    def _figures(self) -> dict[str, Any]:
        names = ("ess", "pareto_k", "log_evidence", "log_evidence_se")
        return {name: getattr(self, name).detach() for name in names}

    def _describe(self, z: Tensor, log_v: Tensor) -> list[Tensor]:
        """The mean and the sd, each with its error."""
        mean, error, sd, sd_error = weighted.moments(z, log_v)
        # Weights that cannot show the evidence's error cannot show a mean's either.
        unknown = align_left(self.log_evidence_se.isnan(), error)
        return [
            mean,
            error.masked_fill(unknown, math.nan),
            sd,
            sd_error.masked_fill(unknown, math.nan),
        ]

    def _as_chains(self, draws: int | None) -> tuple[Latents, int]:
        """Draws without weights, chain after chain, and the number of chains."""
        weighted.shares(self.log_weights)  # refuses weights that give no ESS
        count = round(float(self.ess.min())) if draws is None else draws
        check_count("draws", count)
        return weighted.draw_in_runs(self.particles, steadied(self.log_weights), count), 1


def _probabilities(p: float | Sequence[float] | Tensor) -> Tensor:
    levels = torch.as_tensor(p, dtype=torch.float64, device="cpu")
    if not ((levels >= 0) & (levels <= 1)).all():
        raise ValueError(f"A quantile's probability must lie between 0 and 1, but got {p}.")
    return levels


def _count_distinct(z: Latents, log_weights: Tensor) -> Tensor:
    """How many of each observation's particles differ, judged by one projection of each."""
    rows = [part.detach().cpu().double().reshape(*log_weights.shape, -1) for part in tensors_in(z)]
    values = torch.cat(rows, -1)
    fixed = torch.Generator().manual_seed(0)
    direction = torch.rand(values.shape[-1], generator=fixed, device="cpu").double()
    return count_distinct((values * direction).sum(-1))
