"""The contract of a sampler, which decides how `estimate` makes its particles."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from aisle.inference.estimators.base import Estimator
from aisle.inference.latents import Latents
from aisle.inference.protocols import LogJoint, Proposal
from aisle.inference.weights import Weights, log_mean


class Particles(NamedTuple):
    """What a sampler makes."""

    z: Latents
    spoil: Callable[[Tensor], Tensor]  # turns log q into NaN if a GPU was given invalid parameters
    log_weights: Tensor | None = None  # None for the usual log γ(z) − log q(z)


class Sampler(ABC):
    """A way to make K weighted particles for each observation."""

    # Whether each particle is distributed as q. If not, no gradient passes through the particles.
    draws_from_proposal = True

    @abstractmethod
    def check(self, estimator: Estimator, K: int, regularised: bool) -> None:
        """Raise ImpossiblePairing unless it is known what the estimator then estimates."""

    @abstractmethod
    def draw(self, log_joint: LogJoint, q: Proposal, K: int, estimator: Estimator) -> Particles:
        """Make the particles, in the way that the estimator needs."""

    def conclude(self, z: Latents, weights: Weights) -> Tensor:
        """Take note of the weighted particles, and return the log of an unbiased Ẑ."""
        return log_mean(weights.log)

    def cost(self, K: Any) -> Any:
        """How often the model's density is evaluated for each observation."""
        return K
