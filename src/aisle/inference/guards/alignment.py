"""Refuse a hierarchy whose functions line the global draws up with the wrong axis."""

from collections.abc import Callable
from contextlib import suppress

import torch
from torch import Tensor

from aisle.inference.guards.densities import AGREEMENT_NATS
from aisle.inference.latents import Latents, map_tensors
from aisle.inference.proposals.precision import full_precision
from aisle.inference.weights import log_ratio


@torch.no_grad()
def check_alignment(
    log_groups: Callable, local_q: Callable, z: Latents, g: Latents, log_weights: Tensor
) -> None:
    """Refuse functions that broadcast g along another axis of length K, which no shape shows.

    Reordering the global draws must reorder the local weights, and change nothing else.
    """
    local_K, K, *others = log_weights.shape
    if K == 1 or K not in (local_K, *others):
        return

    def follows(shift: int, count: int) -> bool:
        moved_g = map_tensors(lambda part: part.roll(shift, 0), g)
        moved_z = map_tensors(lambda part: part[:count].roll(shift, 1), z)
        log_q = full_precision(local_q(moved_g)).log_prob(moved_z)
        found = log_ratio(log_groups(moved_z, moved_g), log_q)
        expected = log_weights[:count].roll(shift, 1)
        return found.shape == expected.shape and torch.allclose(
            found, expected, rtol=1e-4, atol=AGREEMENT_NATS, equal_nan=True
        )

    # One local draw is cheap, and nearly always enough. A function may insist on all of them.
    with suppress(RuntimeError, ValueError, IndexError):
        if follows(1, 1):
            return
    # A function with noise of its own fails both trials, and then nothing can be said.
    if not follows(1, local_K) and follows(0, local_K):
        raise ValueError(
            f"log_groups or local_q lines the {K} global draws up with another axis of that "
            "length. z has shape (local_K, K, *batch, groups, *event), so give g an axis for the "
            "groups after its batch axes, as in g[..., None] for a scalar."
        )
