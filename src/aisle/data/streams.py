"""Separate random streams, so that changing one setting leaves every other draw as it was."""

from enum import IntEnum

import numpy as np
import torch
from torch import Tensor


class Stream(IntEnum):
    """The values are part of every result: never renumber them."""

    TRUE_MEAN = 0
    OBSERVATIONS = 1
    PROPOSAL_START = 2
    MODEL_START = 3
    PARTICLES = 4
    BATCHES = 5
    EVALUATION = 6
    SPLIT = 7
    PERTURBATION = 8


def generator(seed: int, stream: Stream, index: int = 0) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(stream, index)))


def torch_seed(seed: int, stream: Stream, index: int = 0) -> int:
    return int(generator(seed, stream, index).integers(2**63))


def replicate_normals(seed: int, stream: Stream, replicates: int, *shape: int) -> Tensor:
    """Float64 draws of shape (replicates, *shape). No replicate depends on how many there are."""
    draws = [generator(seed, stream, r).standard_normal(shape) for r in range(replicates)]
    return torch.from_numpy(np.stack(draws))
