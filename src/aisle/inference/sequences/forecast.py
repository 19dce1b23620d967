"""Move the final particles on by the model's transition alone, so their weights stay."""

import torch
from torch import Tensor

from aisle.inference import guards
from aisle.inference.drawing import draw_fixed
from aisle.inference.latents import Latents, combine, select
from aisle.inference.proposals.precision import full_precision
from aisle.inference.sequences.dynamics import Dynamics, living
from aisle.inference.sequences.steps import expanded


def simulate_forwards(
    dynamics: Dynamics, z: Latents, memory: Latents, log_v: Tensor, lengths: Tensor, steps: int
) -> Latents:
    """The states that follow each sequence's own last step; shape (K, *batch, steps, *event)."""
    z, memory = living(z, log_v), living(memory, log_v)
    starts, axis = set(lengths.flatten().tolist()), log_v.ndim
    path = [z] * steps
    # The functions take one t for the whole batch, so a sequence waits until its turn comes.
    for t in sorted({start + ahead for start in starts for ahead in range(steps)}):
        moved, remembered = _move(dynamics, t, z, memory, tuple(log_v.shape))
        ahead = (t - lengths)[None]
        if len(starts) > 1:
            due = (ahead >= 0) & (ahead < steps)
            moved = select(due, moved, z)
            remembered = None if memory is None else select(due, remembered, memory)
        z, memory = moved, remembered
        for position in (t - start for start in starts if 0 <= t - start < steps):
            path[position] = select(ahead == position, z, path[position])
    return combine(lambda *states: torch.stack(states, axis), *path)


def _move(
    dynamics: Dynamics, t: int, z: Latents, memory: Latents, shape: tuple[int, ...]
) -> tuple[Latents, Latents]:
    try:
        f, memory = dynamics.step(t, z, memory)
        z, watch = guards.draw(expanded(full_precision(f), shape, "transition", t), (), draw_fixed)
    except IndexError as error:
        raise IndexError(
            f"The forecast called the model with t = {t}, which failed: {error}. Extend whatever "
            "transition and model_memory index by t, so that it covers the forecast's steps."
        ) from error
    if not watch.all_valid():
        raise ValueError(f"At step {t}, transition's probabilities are NaN or out of range.")
    return z, memory
