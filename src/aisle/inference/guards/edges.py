"""Refuse a density that drops to zero where the proposal draws, if the gradient would miss that.

A path's gradient misses the mass that crosses such an edge, which is in proportion to the density
just inside it. An overflow has a zero weight too, but there the density has faded long before. So a
zero weight starts a search, on fresh draws, for the last value before the drop.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import reduce
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from aisle.inference.drawing import draw_fixed
from aisle.inference.estimators.base import ImpossiblePairing
from aisle.inference.guards.probing import without_trace
from aisle.inference.guards.switch import WrongGradient, is_checking
from aisle.inference.latents import Latents, align_left, detached, floats_in, select, with_floats
from aisle.inference.protocols import Proposal, Shape
from aisle.inference.torch_compat import validates

LogDensity = Callable[[Latents], Tensor]

DROP_NATS = 20.0  # a value that recurs this far below the others stands for −inf, as a mask does
ENOUGH_DRAWS, FEWEST_ROUNDS, MOST_ROUNDS = 512, 3, 64
BISECTIONS = 24
# Draws beyond an edge, each counted by the density at the edge over that at a draw inside.
TOLERATED_DRAWS = 2
_STAY_PUT = "change the latent so that the edge stays put, as in z = θu."


def refuse_hard_edge(
    name: str,
    log_gamma: Tensor,
    log_density: LogDensity,
    q: Proposal,
    shape: Shape,
    cure: str = "estimator='rws' or 'vimco'",
) -> bool:
    """Refuse an edge of `log_density` among q's draws, at which it gave `log_gamma`.

    Returns whether it had to call `log_density`.
    """
    if (floor := _floor(log_gamma, q)) is None:
        return False
    if _has_edge(log_density, q, shape, floor, log_gamma.numel()):
        raise ImpossiblePairing(
            f"The model's density drops to zero at an edge that the proposal's draws cross, and "
            f"{name} differentiates through the draws, which misses that edge. Give the proposal "
            f"the model's support, or use {cure}. If the edge moves with a parameter θ of the "
            f"model, {_STAY_PUT}"
        )
    return True


def refuse_moving_edge(
    log_gamma: Tensor, log_density: LogDensity, q: Proposal, z: Latents, shape: Shape
) -> bool:
    """Refuse an edge that a comparison with a parameter sets, which no gradient sees move.

    Returns whether it had to call `log_density`.
    """
    if not log_gamma.requires_grad or (floor := _floor(log_gamma, q)) is None:
        return False
    with without_trace(), _Comparisons() as comparisons:
        again = log_density(detached(z))
    is_beyond = again <= floor
    moves = any(_explains(outcome, is_beyond) for outcome in comparisons.outcomes)
    if moves and _has_edge(log_density, q, shape, floor, log_gamma.numel()):
        raise WrongGradient(
            "The model's density drops to zero at an edge that moves with a parameter θ, which no "
            f"estimator sees. So {_STAY_PUT}"
        )
    return True


def _floor(log_gamma: Tensor, q: Proposal) -> float | None:
    """The value that stands for a density of zero, if any particle has one."""
    # Reading values stalls an accelerator, so there the check follows torch's own validation.
    if not (is_checking() and log_gamma.numel() and (log_gamma.is_cpu or validates(q))):
        return None
    values = log_gamma.detach()
    lowest, highest = (end.item() for end in torch.aminmax(values))
    if lowest == -math.inf:
        return lowest
    if not highest - lowest > DROP_NATS or (is_lowest := values == lowest).sum() < 2:
        return None
    # A row may be constant, as padding is.
    has_dropped = len(values) == 1 or (is_lowest & (values.amax(0) > lowest + DROP_NATS)).any()
    return lowest if has_dropped else None


def _has_edge(log_density: LogDensity, q: Proposal, shape: Shape, floor: float, size: int) -> bool:
    rounds = min(max(ENOUGH_DRAWS // size, FEWEST_ROUNDS), MOST_ROUNDS)
    # A line between two draws may leave a support that is not convex, such as a sphere.
    with without_trace(), suppress(ValueError):
        draws = [draw_fixed(q, shape) for _ in range(rounds)]
        torch.clear_autocast_cache()  # it may hold weights that were cast without a gradient
        return _bisect(lambda z: log_density(z).detach(), draws, floor)
    return False


def _bisect(log_density: LogDensity, draws: list[Latents], floor: float) -> bool:
    """Search, for each particle, between its best draw and one at the floor."""
    values = torch.stack([log_density(z) for z in draws])
    best, best_round = values.max(0)
    beyond = (values <= floor).sum(0) * (best > floor + DROP_NATS)
    if beyond.sum() < TOLERATED_DRAWS:
        return False
    inside, outside = _chosen(draws, best_round), _chosen(draws, values.argmin(0))
    beyond = beyond * (log_density(outside) <= floor)  # a fault by chance does not repeat

    low, high, at_edge = torch.zeros_like(best).float(), torch.ones_like(best).float(), best
    for _ in range(BISECTIONS):
        if (beyond * (at_edge - best).clamp(max=0).exp()).nansum() < TOLERATED_DRAWS:
            return False
        middle = (low + high) / 2
        value = log_density(_between(inside, outside, middle))
        is_inside = value > floor
        low, high = torch.where(is_inside, middle, low), torch.where(is_inside, high, middle)
        at_edge = torch.where(is_inside, value, at_edge)
    beyond = beyond * (log_density(_between(inside, outside, high)) <= floor)
    return bool(beyond.sum() >= TOLERATED_DRAWS)


def _chosen(draws: list[Latents], rounds: Tensor) -> Latents:
    """For each particle, its draw in the given round."""
    return reduce(lambda z, i: select(rounds == i, draws[i], z), range(1, len(draws)), draws[0])


def _between(start: Latents, end: Latents, fraction: Tensor) -> Latents:
    pairs = zip(floats_in(start), floats_in(end), strict=True)
    return with_floats(start, [a.lerp(b, align_left(fraction, a).to(a.dtype)) for a, b in pairs])


class _Comparisons(TorchFunctionMode):
    """Collects the outcome of each comparison with a tensor that needs a gradient."""

    def __init__(self) -> None:
        super().__init__()
        self.outcomes: list[Tensor] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        is_comparison = getattr(func, "__name__", "").strip("_") in ("lt", "le", "gt", "ge")
        if is_comparison and any(getattr(value, "requires_grad", False) for value in args):
            self.outcomes.append(result)
        return result


def _explains(outcome: Tensor, is_beyond: Tensor) -> bool:
    """Whether one of a comparison's two outcomes occurs, and only in particles with no density."""
    if outcome.shape[: is_beyond.ndim] != is_beyond.shape:
        return False
    sides = (side.reshape(*is_beyond.shape, -1).any(-1) for side in (outcome, ~outcome))
    return any(side.any() and not (side & ~is_beyond).any() for side in sides)
