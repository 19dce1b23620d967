"""Separate random streams, so that changing one setting leaves every other draw as it was."""

import random
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from enum import IntEnum
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from aisle.inference.random_state import forked_random_state


class Stream(IntEnum):
    """What a random stream is for. The values are part of every result: never renumber them."""

    TRUE_MEAN = 0
    OBSERVATIONS = 1
    PROPOSAL_START = 2
    MODEL_START = 3
    PARTICLES = 4
    BATCHES = 5
    EVALUATION = 6
    SPLIT = 7
    PERTURBATION = 8
    REDRAWN_ROWS = 9
    NUMPY_AND_RANDOM = 10
    METHOD_START = 11


def generator(seed: int, stream: Stream, index: int = 0) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(stream, index)))


def torch_seed(seed: int, stream: Stream, index: int = 0) -> int:
    return int(generator(seed, stream, index).integers(2**63))


def replicate_normals(seed: int, stream: Stream, replicates: int, *shape: int) -> Tensor:
    """Draw float64 normals of shape (replicates, *shape), each replicate from its own stream."""
    return torch.tensor(_replicate_normals(seed, stream, replicates, shape))


@lru_cache(maxsize=4)  # a study's cell draws from four streams, and its group shares them
def _replicate_normals(seed: int, stream: Stream, replicates: int, shape: tuple) -> np.ndarray:
    return np.stack([generator(seed, stream, r).standard_normal(shape) for r in range(replicates)])


def seed_numpy_and_random(seed: int) -> None:
    random.seed(seed)
    np.random.seed(seed % 2**32)


@contextmanager
def keeping_numpy_and_random() -> Iterator[None]:
    """Restore the global generators of NumPy and `random` after a block."""
    states = random.getstate(), np.random.get_state()
    try:
        yield
    finally:
        random.setstate(states[0])
        np.random.set_state(states[1])


@contextmanager
def separate_stream(seed: int, device: torch.device) -> Iterator[None]:
    """Seed torch, NumPy and `random` for a block, and then restore them.

    So measuring a run never changes it.
    """
    with forked_random_state(seed, device), keeping_numpy_and_random():
        seed_numpy_and_random(seed)
        yield


def every_generator_from(seed: int) -> AbstractContextManager[None]:
    """A separate stream on the CPU, for a block of a user's code."""
    return separate_stream(seed, torch.device("cpu"))
