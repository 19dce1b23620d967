"""The particle filter: weigh, resample and move, and keep a record of it."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from aisle.inference.latents import Latents, detached, tensors_in
from aisle.inference.sequences.resampling import Parents, inherit, systematic
from aisle.inference.sequences.shapes import keep_where
from aisle.inference.sequences.steps import Densities, State, Stepper


@dataclass
class Record:
    """Each list has an entry for each step, or for each gap between two, if it is kept at all."""

    log_factors: list[Tensor] = field(default_factory=list)  # their sum is log Ẑ
    concentrations: list[Tensor] = field(default_factory=list)  # Σ v², before resampling
    log_weights: list[Tensor] = field(default_factory=list)  # log v, before resampling
    states: list[Latents] = field(default_factory=list)
    densities: list[Densities] = field(default_factory=list)
    draws: list[Tensor] = field(default_factory=list)
    resampled: list[Tensor] = field(default_factory=list)
    ancestry: list[Parents] = field(default_factory=list)


def run_filter(
    stepper: Stepper, T: int, ended: Tensor | None, resample_below: float, keep_states: bool
) -> Record:
    """`ended` has shape (T, *batch). It marks the steps past each sequence's length."""
    record, state, K = Record(), State(), stepper.K
    training = torch.is_grad_enabled()
    # Rounding must not resample equal weights when the threshold is K itself.
    limit = (1 + 1e-5) / (resample_below * K) if resample_below else math.inf
    log_v: Tensor | float = -math.log(K)
    for t in range(T):
        last = state
        state, growth, densities = stepper.advance(t, last)
        if training:
            record.densities.append(densities)
            record.draws += tensors_in(state.z)
        if ended is not None and t == 0:
            ended = ended.to(growth.device)
        elif ended is not None:
            growth = growth.masked_fill(ended[t], 0)
            state = state._replace(z=keep_where(ended[t], last.z, state.z))

        log_w = growth + log_v
        log_factor = log_w.logsumexp(0)
        # Far from zero, log_factor is too coarse to subtract. Where it is −inf, log v stays so.
        log_v = log_w.log_softmax(0).masked_fill(log_factor.isneginf(), -math.inf)
        v = log_v.exp()
        concentration = v.square().sum(0)
        record.log_factors.append(log_factor)
        record.concentrations.append(concentration)
        if training or t == T - 1:
            record.log_weights.append(log_v)
        if keep_states or t == T - 1:
            record.states.append(detached(state.z))
        if t == T - 1:
            break

        chosen = concentration > limit
        if ended is not None:
            chosen &= ~ended[t + 1]
        if (parents := systematic(v, chosen)) is not None:
            state = State(*(inherit(part, parents) for part in state))
            log_v = log_v.masked_fill(chosen, -math.log(K))
        record.resampled.append(chosen)
        if training or keep_states:
            record.ancestry.append(parents)
    return record
