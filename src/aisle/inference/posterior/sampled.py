"""A `Posterior` that holds the draws of Markov chains."""

import math
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from aisle.inference.checks import check_count
from aisle.inference.latents import Latents, map_tensors
from aisle.inference.posterior import weighted
from aisle.inference.posterior.convergence import diagnose
from aisle.inference.posterior.result import Posterior


@dataclass(frozen=True)
class Sampled(Posterior):
    """Draws of equal weight, chain after chain. Their errors allow for autocorrelation."""

    chains: int = 1
    divergences: int = 0
    least_ess: float = math.nan
    evidence: tuple[float, float] = (math.nan, math.nan)  # with its error

    @property
    def ess(self) -> Tensor:
        return self.log_weights.new_tensor(self.least_ess)

    @property
    def log_evidence(self) -> Tensor:
        return self.log_weights.new_tensor(self.evidence[0])

    @property
    def log_evidence_se(self) -> Tensor:
        return self.log_weights.new_tensor(self.evidence[1])

    @property
    def pareto_k(self) -> Tensor:
        return self.log_weights.new_tensor(math.nan)

    def verdict(self) -> tuple[str, ...]:
        return self.warnings

    def _figures(self) -> dict[str, Any]:
        return super()._figures() | {"chains": self.chains, "divergences": self.divergences}

    def _describe(self, z: Tensor, log_v: Tensor) -> list[Tensor]:
        (mean, _, sd, _), found = weighted.moments(z, log_v), diagnose(z, self.chains)
        r_hat, bulk, tail, error, sd_error = (column.to(mean) for column in found)
        return [mean, error.where(sd > 0, 0), sd, sd * sd_error, r_hat, bulk, tail]

    def _as_chains(self, draws: int | None) -> tuple[Latents, int]:
        count, length = len(self.log_weights), len(self.log_weights) // self.chains
        check_count("draws", count if draws is None else draws)
        each = min(length, math.ceil((draws or count) / self.chains))

        def thinned(z: Tensor) -> Tensor:
            return z.unflatten(0, (self.chains, length))[:, :: length // each][:, :each].flatten(
                0, 1
            )

        return map_tensors(thinned, self.particles), self.chains
