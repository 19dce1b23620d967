"""Logistic regression with a normal intercept for each group."""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from aisle.data.dataset import DataSummary
from aisle.data.grouped import GroupData, for_each_observation, observations, sum_by_group
from aisle.data.rows import Packed, pieces
from aisle.errors import InputError
from aisle.inference.hierarchy.estimate import estimate_hierarchy
from aisle.models.outputs import standard_normal_log_prob

GRID_POINTS, GRID_WIDTH = 201, 8.0  # the width is in standard deviations
COARSE_GRIDS = 3
NEGLIGIBLE_NATS, VALUES_AT_ONCE = 30.0, 2**20
SUMMARY_DRAWS = 1024


class _Regression(nn.Module):
    """What both models share. Coefficients are an intercept, then those of standardised terms."""

    data_source = "groups"
    centre: Tensor
    scale: Tensor

    def __init__(self, data: DataSummary) -> None:
        super().__init__()
        self.terms, self.event, self.separated = (
            ("intercept", *data.names),
            data.event,
            data.separated,
        )
        self.register_buffer("centre", data.mean.clone())
        self.register_buffer("scale", data.std.clone())
        self.log_sd = nn.Parameter(data.mean.new_zeros(()))

    def fixed_logits(self, coefficients: Tensor, design: Tensor) -> Tensor:
        slopes = coefficients[..., None, 1:, None]
        return ((design - self.centre) / self.scale @ slopes)[..., 0] + coefficients[..., :1, None]

    def _log_group(self, z: Tensor, coefficients: Tensor, x: GroupData) -> Tensor:
        outcomes, design = observations(x)
        logits = self.fixed_logits(coefficients, design) + for_each_observation(z, x)
        rows = (outcomes.nan_to_num(0) * logits - softplus(logits)) * ~outcomes.isnan()
        unit = (z / self.log_sd.exp())[..., None]
        return standard_normal_log_prob(unit) - self.log_sd + sum_by_group(rows, x)

    def _table(self, terms: list[str], **columns: Tensor) -> dict[str, dict[str, Any]]:
        return {"coefficients": {"term": terms, **columns, "event": [self.event] * len(terms)}}

    def _to_own_units(self) -> Tensor:
        """The matrix that turns coefficients into those of the terms as the table has them."""
        matrix = torch.cat([self.scale.new_ones(1), 1 / self.scale]).diag()
        matrix[0, 1:] = -self.centre / self.scale
        return matrix


class RandomIntercept(_Regression):
    """The model for maximum likelihood: each group is a row, and z is its intercept."""

    takes_packed_groups = True

    def __init__(self, data: DataSummary) -> None:
        super().__init__(data)
        self.coefficients = nn.Parameter(data.mean.new_zeros(len(self.terms)))

    def log_joint(self, z: Tensor, x: GroupData) -> Tensor:
        return self._log_group(z, self.coefficients, x)

    def metrics(self, proposal: Any, x: GroupData) -> dict[str, Tensor]:
        return {
            "exact_log_likelihood": self.exact_log_likelihood(x).mean(),
            "sd": self.log_sd.exp(),
        }

    def tables(self, proposal: Any, x: GroupData) -> dict[str, dict[str, Any]]:
        extras = torch.stack([self.log_sd.exp(), self.exact_log_likelihood(x).sum()])
        values = torch.cat([self._to_own_units() @ self.coefficients, extras])
        terms = [*self.terms, "(sd)", "(log_likelihood)"]
        is_lost = torch.tensor([term in self.separated for term in terms], device=values.device)
        return self._table(terms, value=values.masked_fill(is_lost, math.nan))

    def exact_log_likelihood(self, x: GroupData) -> Tensor:
        """Each group's log-likelihood, by the trapezoid rule."""
        mean_size = math.ceil(observations(x)[0].numel() / len(x[0]))
        chunks = pieces(x, max(1, VALUES_AT_ONCE // (GRID_POINTS * mean_size)))
        return torch.cat([self._integrate_chunk(chunk) for chunk in chunks])

    def _integrate_chunk(self, x: GroupData) -> Tensor:
        """Integrate the log-concave joint on a grid, which coarser ones have placed at its peak."""
        unit, sd = torch.linspace(0, 1, GRID_POINTS).to(x[1])[:, None], self.log_sd.exp()
        sizes = x.sizes if isinstance(x, Packed) else x[0].shape[1]
        reach = sd * GRID_WIDTH + sizes * sd**2  # each row moves the peak by at most sd²
        low, width = -reach, 2 * reach
        for _ in range(COARSE_GRIDS):
            grid, spacing = low + width * unit, width * unit[1]
            values = self.log_joint(grid, x)
            matters = values > values.amax(0) - NEGLIGIBLE_NATS
            low = grid.where(matters, math.inf).amin(0) - spacing
            width = grid.where(matters, -math.inf).amax(0) + spacing - low
        return self.log_joint(low + width * unit, x).logsumexp(0) + (width * unit[1]).log()


class TwoLevelIntercept(_Regression):
    """The model with latent coefficients g, each N(0, prior_sd²). All the groups are one row."""

    takes_packed_groups = True

    def __init__(self, data: DataSummary, prior_sd: float = 5.0) -> None:
        super().__init__(data)
        if not prior_sd > 0:
            raise InputError(f"model.prior_sd must be above 0, not {prior_sd}.")
        self.prior_sd = prior_sd

    def log_prior(self, g: Tensor, x: GroupData) -> Tensor:
        return standard_normal_log_prob(g / self.prior_sd) - g.shape[-1] * math.log(self.prior_sd)

    def log_groups(self, z: Tensor, g: Tensor, x: GroupData) -> Tensor:
        return self._log_group(z, g, x)

    def metrics(self, proposal: Any, x: GroupData) -> dict[str, Tensor]:
        return {"sd": self.log_sd.exp()}

    def tables(self, proposal: Any, x: GroupData) -> dict[str, dict[str, Any]]:
        """Tabulate the coefficients' posterior moments, and the effective number of draws."""
        q, local_q = proposal(x)
        parts = partial(self.log_prior, x=x), q, partial(self.log_groups, x=x), local_q
        results = (estimate_hierarchy(*parts, K=16, local_K=16) for _ in range(SUMMARY_DRAWS // 16))
        drawn = [(result.particles[:, 0], result.log_weights[:, 0]) for result in results]
        draws, log_weights = map(torch.cat, zip(*drawn, strict=True))
        values, weights = draws @ self._to_own_units().T, log_weights.softmax(0)
        mean = weights @ values
        spread = (weights @ (values - mean).square()).sqrt()
        extras = torch.stack([self.log_sd.exp(), 1 / weights.square().sum()])
        columns = {"value": torch.cat([mean, extras]), "sd": torch.cat([spread, extras * math.nan])}
        return self._table([*self.terms, "(sd)", "(effective_draws)"], **columns)
