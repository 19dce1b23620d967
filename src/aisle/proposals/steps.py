"""Proposals for sequences. Each maps a batch to a function of the step and the last state."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, Normal

from aisle.data.dataset import DataSummary
from aisle.errors import InputError

Steps = Callable[[int, Tensor | None], Distribution]


class Bootstrap(nn.Module):
    """Propose from the model's own transition, with nothing to learn."""

    def forward(self, x: Any) -> None:
        return None


class Lookahead(nn.Module):
    """Gaussian steps whose mean is linear in the last state and the next `window` observations."""

    def __init__(self, model: Any, window: int = 8) -> None:
        super().__init__()
        if not isinstance(getattr(model, "length", None), int) or window < 1:
            raise InputError(
                "This proposal needs model=linear_gaussian, and a window of 1 or more."
            )
        self.gains = nn.Parameter(0.1 * torch.randn(model.length, window))
        self.slope = nn.Parameter(0.1 * torch.randn(model.length))
        self.log_scale = nn.Parameter(torch.zeros(model.length))

    def chain(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each step's slope, offset and scale."""
        window = self.gains.shape[1]
        ahead = nn.functional.pad(x, (0, window - 1)).unfold(1, window, 1)
        return self.slope, (ahead * self.gains).sum(-1), self.log_scale.exp()

    def forward(self, x: Tensor) -> Steps:
        return _gaussian_steps(*self.chain(x))


class Sites(nn.Module):
    """Propose from the transition, times a learned Gaussian factor for each step of each series."""

    def __init__(self, model: Any, data: DataSummary) -> None:
        super().__init__()
        if not (hasattr(model, "dynamics") and data.length):
            raise InputError("This proposal goes with model=volatility. Use the model's own.")
        self.model = model
        self.pull = nn.Parameter(torch.zeros(data.features, data.length))
        self.log_precision = nn.Parameter(torch.full_like(self.pull, -1.0))

    def forward(self, x: tuple[Tensor, Tensor]) -> Steps:
        # Detached, or the proposal's divergence would pull on the model.
        mean, persistence, noise, spread = (p.detach()[:, None] for p in self.model.dynamics(x[1]))
        first = torch.arange(x[0].shape[1], device=mean.device) == 0
        prior_precision = torch.where(first, spread, noise) ** -2
        precision, pull = self.log_precision[x[1]].exp(), self.pull[x[1]]
        if hasattr(self.model, "has_run_away"):  # with no data, the transition is the posterior
            lost = self.model.has_run_away(x)[:, None]
            precision, pull = precision.masked_fill(lost, 0), pull.masked_fill(lost, 0)
        variance = 1 / (prior_precision + precision)
        slope = variance * prior_precision * persistence * ~first
        offset = mean * (1 - slope) + variance * pull
        return _gaussian_steps(slope, offset, variance.sqrt())


def _gaussian_steps(slope: Tensor, offset: Tensor, scale: Tensor) -> Steps:
    # Split once: indexing at each step would make the backward pass quadratic in the length.
    slopes, offsets, scales = (part.unbind(-1) for part in (slope, offset, scale))

    def step(t: int, z: Tensor | None) -> Distribution:
        mean = offsets[t] if z is None else offsets[t].addcmul(slopes[t], z)
        return Normal(mean, scales[t], validate_args=False)

    return step
