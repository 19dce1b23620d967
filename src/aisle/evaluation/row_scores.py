"""What a fitted model says of single rows."""

from functools import partial
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from aisle.errors import InputError
from aisle.evaluation.pieces import CPU_NUMBERS, row_width
from aisle.inference.latents import Latents, map_tensors, tensors_in
from aisle.inference.posterior import posterior
from aisle.inference.sampling import check_count
from aisle.inference.weights import log_mean
from aisle.streams import separate_stream


def as_columns(latents: Latents) -> Tensor:
    """One value for each row and latent, of shape (rows, latents)."""
    return torch.cat([part.reshape(len(part), -1) for part in tensors_in(latents)], 1)


def score_rows(model: Any, proposal: Any, x: Tensor, K: int) -> pd.DataFrame:
    """The same call gives the same numbers, and leaves the caller's random numbers alone."""
    check_count("K", K)
    if not len(x):
        raise InputError("There are no rows to score.")
    with torch.no_grad(), separate_stream(0, x.device):
        pieces = x.split(max(1, CPU_NUMBERS // (K * row_width(model, x))))
        scores = torch.cat(list(map(partial(_score, model, proposal, K), pieces)))
    latents = [f"z{d + 1}" for d in range(scores.shape[1] // 2)]
    names = [*latents, *(f"{name}_sd" for name in latents), "log_likelihood"]
    return pd.DataFrame(scores.numpy(), columns=names)


def _score(model: Any, proposal: Any, K: int, x: Tensor) -> Tensor:
    particles = posterior(lambda z: model.log_joint(z, x), proposal(x), K=K)
    mean = as_columns(particles.expectation())
    square = as_columns(particles.expectation(lambda z: map_tensors(torch.square, z)))
    sd = (square - mean.square()).clamp(min=0).sqrt()
    return torch.cat([mean, sd, log_mean(particles.log_weights)[:, None]], 1)
