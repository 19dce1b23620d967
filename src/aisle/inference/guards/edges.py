"""Refuse a density that drops to zero where the proposal draws, under an estimator with a path.

A path's gradient misses the mass that crosses such an edge, which is in proportion to the density
just inside it. An overflow has a zero weight too, but there the density has faded long before. So a
zero weight starts a search, on fresh draws, for the last value before the drop.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import reduce

import torch
from torch import Tensor

from aisle.inference.drawing import draw_fixed
from aisle.inference.estimators.base import ImpossiblePairing
from aisle.inference.guards.switch import is_checking
from aisle.inference.latents import Latents, align_left, floats_in, select, with_floats
from aisle.inference.protocols import Proposal, Shape
from aisle.inference.random_state import forked_random_state
from aisle.inference.torch_compat import validates

ZERO_NATS = 1e5  # a log-weight this far below another stands for −inf, as a mask of −1e9 does
ENOUGH_DRAWS, FEWEST_ROUNDS, MOST_ROUNDS = 512, 3, 64
BISECTIONS = 24
# Draws beyond an edge, each counted by the density at the edge over that at a draw inside.
TOLERATED_DRAWS = 2


def refuse_hard_edge(
    name: str,
    log_weights: Tensor,
    log_density: Callable[[Latents], Tensor],
    q: Proposal,
    shape: Shape,
    cure: str = "estimator='rws' or 'vimco'",
) -> None:
    """Refuse if some weights are zero because `log_density` has an edge among q's draws."""
    # Reading values stalls an accelerator, so there the check follows torch's own validation.
    if not is_checking() or not (log_weights.is_cpu or validates(q)) or not _has_zero(log_weights):
        return
    rounds = min(max(ENOUGH_DRAWS // log_weights.numel(), FEWEST_ROUNDS), MOST_ROUNDS)
    found = False
    # A line between two draws may leave a support that is not convex, such as a sphere.
    with forked_random_state(), torch.no_grad(), suppress(ValueError):
        found = _has_edge(log_density, [draw_fixed(q, shape) for _ in range(rounds)])
    torch.clear_autocast_cache()  # it may hold weights that were cast without a gradient
    if found:
        raise ImpossiblePairing(
            f"The model's density drops to zero at an edge that the proposal's draws cross, and "
            f"{name} differentiates through the draws, which misses that edge. Give the proposal "
            f"the model's support, or use {cure}. If the edge moves with a parameter θ of the "
            "model, change the latent so that it stays put, as in z = θu."
        )


def _has_zero(log_weights: Tensor) -> bool:
    if not log_weights.numel():
        return False
    lowest, highest = (end.item() for end in torch.aminmax(log_weights))
    return lowest == -math.inf or highest - lowest > ZERO_NATS


def _is_zero(log_values: Tensor, beside: Tensor) -> Tensor:
    return log_values.isneginf() | (log_values < beside - ZERO_NATS)


def _has_edge(log_density: Callable[[Latents], Tensor], draws: list[Latents]) -> bool:
    """Bisect, for each particle, between its best draw and one that has no density."""
    values = torch.stack([log_density(z) for z in draws]).float()
    best, best_round = values.max(0)
    beyond = (_is_zero(values, best) & ~_is_zero(best, best.nan_to_num(-math.inf).max())).sum(0)
    if beyond.sum() < TOLERATED_DRAWS:
        return False
    inside, outside = _chosen(draws, best_round), _chosen(draws, values.argmin(0))
    beyond = beyond * _is_zero(log_density(outside), best)  # a fault by chance does not repeat

    low, high, at_edge = torch.zeros_like(best), torch.ones_like(best), best
    for _ in range(BISECTIONS):
        if (beyond * (at_edge - best).clamp(max=0).exp()).nansum() < TOLERATED_DRAWS:
            return False
        middle = (low + high) / 2
        value = log_density(_between(inside, outside, middle)).float()
        is_inside = value > best - ZERO_NATS
        low, high = torch.where(is_inside, middle, low), torch.where(is_inside, high, middle)
        at_edge = torch.where(is_inside, value, at_edge)
    beyond = beyond * _is_zero(log_density(_between(inside, outside, high)), best)
    return bool(beyond.sum() >= TOLERATED_DRAWS)


def _chosen(draws: list[Latents], rounds: Tensor) -> Latents:
    """For each particle, its draw in the given round."""
    return reduce(lambda z, i: select(rounds == i, draws[i], z), range(1, len(draws)), draws[0])


def _between(start: Latents, end: Latents, fraction: Tensor) -> Latents:
    pairs = zip(floats_in(start), floats_in(end), strict=True)
    return with_floats(start, [a.lerp(b, align_left(fraction, a).to(a.dtype)) for a, b in pairs])
