"""Refuse arguments and shapes that would give a wrong answer silently."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from aisle.inference.checks import AGREEMENT_NATS, log_ratio
from aisle.inference.estimators.base import ImpossiblePairing
from aisle.inference.joint import Joint
from aisle.inference.latents import Latents, map_tensors, tensors_in
from aisle.inference.proposals.stratified import Stratified
from aisle.inference.sampling import Proposal, check_proposal, full_precision
from aisle.inference.torch_compat import versions


def check_functions(**functions: Any) -> None:
    for name, function in functions.items():
        if not callable(function) or isinstance(function, Joint):
            raise TypeError(f"{name} must be a function, not {type(function).__name__}.")


def usable_proposal(q: Proposal) -> Proposal:
    check_proposal(q)
    if isinstance(q, Stratified):
        raise ImpossiblePairing(
            "Stratified draws are not known to be valid on a hierarchy. Use a plain distribution."
        )
    return full_precision(q)


def log_density(name: str, function: Callable, draws: tuple, log_q: Tensor, axes: str) -> Tensor:
    """function(*draws), which must have the very shape of its level's log q."""
    before = versions(tensors_in(draws))
    value = function(*draws)
    if versions(tensors_in(draws)) != before:
        raise ValueError(f"{name} changed a draw in place. Work on a copy, or drop inplace=True.")
    if not isinstance(value, Tensor):
        raise TypeError(f"{name} must return a tensor, not {type(value).__name__}.")
    if value.shape != log_q.shape:
        raise ValueError(
            f"{name} returned shape {tuple(value.shape)}, but its proposal's log_prob has shape "
            f"{tuple(log_q.shape)}. Both must be {axes}: sum {name} over the event axes only, and "
            "wrap an elementwise proposal in torch.distributions.Independent."
        )
    return value


def check_local_batch(local_log_q: Tensor, log_q: Tensor) -> None:
    if local_log_q.shape[1:-1] != log_q.shape:
        wanted = ", ".join(map(str, log_q.shape))
        raise ValueError(
            f"local_q(g) has batch shape {tuple(local_log_q.shape[1:])}, and must have "
            f"(K, *batch, groups) = ({wanted}, groups). Give g an axis for the groups, expand a "
            "proposal that ignores g, and wrap event axes in torch.distributions.Independent."
        )


@torch.no_grad()
def check_alignment(
    log_groups: Callable, local_q: Callable, z: Latents, g: Latents, log_weights: Tensor
) -> None:
    """Where another axis has length K, g can broadcast along that one and no shape shows it.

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
