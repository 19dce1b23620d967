"""The leapfrog trajectory of Hamiltonian Monte Carlo, for annealing and for `infer`'s chains."""

import math
from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor

State = TypeVar("State")

TARGET_ACCEPTANCE = 0.8
# Steps are in units of each coordinate's scale, in which leapfrog is unstable from 2.
FIRST_STEP, LARGEST_STEP, STEP_RATE = 0.5, 1.5, 0.5
# These two stop a diverging trajectory before it gives the user's model an overflowed value.
LARGEST_KICK, DIVERGED_NATS = 10.0, 1000.0


def trajectory(
    evaluate: Callable[[Tensor], tuple[State, Tensor, Tensor]],
    start: Tensor,
    height: Tensor,
    slope: Tensor,
    step: Tensor,
    leapfrogs: int,
) -> tuple[State, Tensor]:
    """Follow each chain from fresh momenta. Returns its end, and the log of Metropolis's ratio.

    `evaluate` gives the caller's own state at a position, the log-density and its gradient.
    `height` and `slope` are the last two at `start`.
    """
    half_step, position, is_sound = 0.5 * step, start, height.isfinite()
    momentum = first_momentum = torch.randn_like(start)
    kick = (half_step * slope).clamp(-LARGEST_KICK, LARGEST_KICK)
    floor = height - DIVERGED_NATS
    for _ in range(leapfrogs):
        momentum = momentum + kick
        # A chain that has diverged waits at its start, where the density can be evaluated.
        position = position.addcmul(step, momentum).where(is_sound[..., None], start)
        state, after, slope = evaluate(position)
        is_sound = is_sound & (after > floor)
        kick = (half_step * slope).clamp(-LARGEST_KICK, LARGEST_KICK)
        momentum = momentum + kick
    kinetic = 0.5 * (first_momentum.square() - momentum.square()).sum(-1)
    return state, (after - height + kinetic).nan_to_num(-math.inf).where(is_sound, -math.inf)
