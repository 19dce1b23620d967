"""Refuse a model in which one particle changes another's density."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from aisle.inference.drawing import draw_fixed
from aisle.inference.guards.probing import without_trace
from aisle.inference.guards.switch import WrongGradient
from aisle.inference.latents import Latents, select
from aisle.inference.protocols import Proposal
from aisle.inference.random_state import forked_random_state
from aisle.inference.torch_compat import batch_norms_in, reaches, validates

BATCH_NORM = (
    "The model applies batch norm to the draws, so each particle's weight depends on the other "
    "particles. Use LayerNorm or GroupNorm in its place, or put that layer in evaluation mode."
)


def refuse_batch_norm(model: set[Any], paths: list[Tensor], particles: int) -> None:
    """Refuse a batch norm over the draws, in the graph of the `model`'s density.

    `paths` are the draws, if the graph leads to them. Otherwise only the size of a norm's batch
    tells, by being the number of `particles` in all the rows.
    """
    for node, size in batch_norms_in(model):
        # An instance norm is computed as a batch norm of size 1.
        if size > 1 and (reaches(node, paths) if paths else size == particles):
            raise WrongGradient(BATCH_NORM)


def particles_interact(
    log_joint: Callable[[Latents], Tensor], q: Proposal, K: int, with_noise: bool = False
) -> bool:
    """Whether redrawing every other particle changes the rest's density; noise may count too."""
    with without_trace():
        z, other = draw_fixed(q, (K,)), draw_fixed(q, (K,))
        with nullcontext() if with_noise else forked_random_state():
            before = log_joint(z)
        after = log_joint(select(torch.arange(K, device=before.device) % 2 == 0, z, other))
    if not (before.is_cpu or validates(q)):  # reading values would stall an accelerator
        return False
    return not torch.allclose(before[::2], after[::2], rtol=1e-4, atol=1e-3, equal_nan=True)


def refuse_unsteady_density(log_joint: Callable[[Latents], Tensor], q: Proposal, K: int) -> None:
    """Refuse a density that is noisy, or that changes when other particles do."""
    if particles_interact(log_joint, q, K, with_noise=True):
        raise ValueError(
            "log_joint gave two values for one z, so chains cannot follow it. Put the model in "
            "evaluation mode, which turns off dropout and batch statistics."
        )
