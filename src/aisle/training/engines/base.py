"""What an engine offers."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple, Self

from torch import Tensor

from aisle.training.problem import Problem


class WeightSummary(NamedTuple):
    """The weights' statistics for each replicate, averaged over all observations."""

    log_evidence: Tensor
    ess: Tensor
    exponent: Tensor


class Engine(ABC):
    """Trains one problem. Each method takes a group of engines, which may share their noise.

    A group has one seed, sampler, precision and shape. Each member gets the numbers it would alone.
    """

    name: str
    problem: Problem

    @classmethod
    @abstractmethod
    def advance(cls, group: Sequence[Self], span: range) -> None:
        """Take these optimiser steps, counted from 0."""

    @classmethod
    @abstractmethod
    def summarise_weights(cls, group: Sequence[Self], step: int) -> list[WeightSummary]:
        """Weigh fresh particles, without disturbing training."""

    @classmethod
    @abstractmethod
    def sample_gradients(cls, group: Sequence[Self], step: int) -> list[dict[str, Tensor]]:
        """Each proposal's ascent direction on this step's batch, without taking the step."""
