"""The learning rate at each step."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from aisle.errors import InputError

DEFAULT_BETAS, DEFAULT_EPS = (0.9, 0.999), 1e-8


def _burda(step: np.ndarray, steps: int) -> np.ndarray:
    """The factors of Burda et al.: stage i of eight lasts 3^i parts of 3,280, at 10^(−i/7)."""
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
    schedule: str | Callable[[int, int], float]
    betas: tuple[float, float] = DEFAULT_BETAS
    eps: float = DEFAULT_EPS
    warmup: int | None = None

    def __post_init__(self) -> None:
        if isinstance(self.schedule, str) and self.schedule not in SCHEDULES:
            raise InputError(
                f"Unknown schedule {self.schedule!r}. Choose from {', '.join(SCHEDULES)}, "
                "or name a function of your own as FILE.FUNCTION."
            )
        if not (0 <= self.rate < math.inf and 0 < self.eps < math.inf):
            raise InputError("The optimiser's rate must be 0 or more, and its eps above 0.")
        if len(self.betas) != 2 or not all(0 <= beta < 1 for beta in self.betas):
            raise InputError("The optimiser's betas must be two numbers in [0, 1).")
        if (self.warmup or 0) < 0:
            raise InputError(f"optimiser.warmup is a number of steps, and cannot be {self.warmup}.")

    def rates(self, span: range, steps: int) -> np.ndarray:
        """The learning rate at each step of `span`, in a run of `steps` steps."""
        step = np.arange(span.start, span.stop)
        if isinstance(self.schedule, str):
            factors = SCHEDULES[self.schedule](step, steps)
        else:
            factors = np.array([float(self.schedule(i, steps)) for i in span])
            for i in np.flatnonzero(~((factors >= 0) & (factors < math.inf))):
                raise InputError(
                    f"The schedule gives {factors[i]} at step {step[i]}. Return a finite factor "
                    "of 0 or more."
                )
        return self.rate * factors * np.minimum(1, (step + 1) / (self.warmup or 1))
