"""The two optimisers and their learning-rate schedules."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import nn

from aisle.errors import InputError


def _burda(step: np.ndarray, steps: int) -> np.ndarray:
    """Eight stages; stage i lasts 3^i parts of 3,280 and has the factor 10^(−i/7)."""
    stage = np.searchsorted(np.cumsum(3 ** np.arange(8)) * steps, step * 3280, side="right")
    return 10.0 ** (-stage / 7)


# Each maps steps, counted from 0, and the length of the run to a factor on the rate.
SCHEDULES: dict[str, Callable[[np.ndarray, int], np.ndarray]] = {
    "constant": lambda step, steps: np.ones(len(step)),
    "inverse_sqrt": lambda step, steps: 1 / np.sqrt(step + 1),
    "cosine": lambda step, steps: 0.5 * (1 + np.cos(np.pi * step / steps)),
    "burda": _burda,
}


@dataclass(frozen=True)
class StepSize:
    """The optimiser's settings for one group of parameters, θ or φ."""

    rate: float
    schedule: str
    betas: tuple[float, float] = (0.9, 0.999)
    eps: float = 1e-8

    def __post_init__(self) -> None:
        if self.schedule not in SCHEDULES:
            raise InputError(
                f"Unknown schedule {self.schedule!r}. Choose from {', '.join(SCHEDULES)}."
            )
        if not (0 <= self.rate < math.inf and 0 < self.eps < math.inf):
            raise InputError("The optimiser's rate must be 0 or more, and its eps above 0.")
        if len(self.betas) != 2 or not all(0 <= beta < 1 for beta in self.betas):
            raise InputError("The optimiser's betas must be two numbers in [0, 1).")

    def rates(self, span: range, steps: int) -> np.ndarray:
        return self.rate * SCHEDULES[self.schedule](np.arange(span.start, span.stop), steps)


class NormalisedGradient(torch.optim.Optimizer):
    """The paper's SGA: scale each group's gradient to unit L1 norm. A zero gradient moves nothing.

    With several replicates, each is a row of every parameter and has its own norm.
    """

    def __init__(self, groups: list[dict[str, Any]], replicates: int) -> None:
        super().__init__(groups, {"lr": 1.0, "replicates": replicates})

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        for group in self.param_groups:
            moved = [p for p in group["params"] if p.grad is not None]
            gradients = [p.grad.reshape(group["replicates"], -1) for p in moved]
            if not moved:
                continue
            norm = torch.cat(gradients, 1).abs().sum(1, keepdim=True)
            norm = norm.masked_fill(norm == 0, 1)
            for parameter, gradient in zip(moved, gradients, strict=True):
                parameter.sub_((gradient / norm).view(parameter.shape), alpha=group["lr"])


def _adam(groups: list[dict[str, Any]], replicates: int) -> torch.optim.Optimizer:
    # Adam is elementwise, so it keeps replicates apart by itself.
    real = all(p.device.type in ("cpu", "cuda") for group in groups for p in group["params"])
    return torch.optim.Adam(groups, fused=real)


OPTIMISERS = {"sga": NormalisedGradient, "adam": _adam}


def make_optimiser(
    name: str, groups: list[tuple[list[nn.Parameter], StepSize]], replicates: int
) -> torch.optim.Optimizer:
    settings = [{"params": p, "lr": s.rate, "betas": s.betas, "eps": s.eps} for p, s in groups]
    return OPTIMISERS[name](settings, replicates)
