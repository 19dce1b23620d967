"""The particle filter: weigh, resample and move, and keep a record of it.

*Parents* give, for each new particle, the position of the old one that it copies, counted in the
flattened (K, *batch). None means that each particle is its own parent.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from aisle.inference.latents import Latents, detached, map_tensors, select, tensors_in
from aisle.inference.sequences.steps import Densities, State, Stepper

Parents = Tensor | None


class Ending(NamedTuple):
    """The memories of the sequences that end at one step; each of shape (K, rows, ...)."""

    rows: Tensor | None  # their positions in the flattened batch, or None for all of it
    memories: dict[str, Latents]


@dataclass
class Record:
    """What the filter keeps: a list has an entry for each step, each gap, or the last step."""

    log_factors: list[Tensor] = field(default_factory=list)  # their sum is log Ẑ
    concentrations: list[Tensor] = field(default_factory=list)  # Σ v², before resampling
    log_weights: list[Tensor] = field(default_factory=list)  # log v, before resampling
    states: list[Latents] = field(default_factory=list)
    densities: list[Densities] = field(default_factory=list)
    draws: list[Tensor] = field(default_factory=list)
    resampled: list[Tensor] = field(default_factory=list)
    ancestry: list[Parents] = field(default_factory=list)
    endings: list[Ending] = field(default_factory=list)


def run_filter(
    stepper: Stepper, T: int, ended: Tensor | None, resample_below: float, keep_states: bool
) -> Record:
    """Filter for T steps. `ended`, of shape (T, *batch), marks those past a sequence's length."""
    record, state, K = Record(), State(), stepper.K
    training = torch.is_grad_enabled()
    # Rounding must not resample equal weights when the threshold is K itself.
    limit = (1 + 1e-5) / (resample_below * K) if resample_below else math.inf
    log_v: Tensor | float = -math.log(K)
    has_memory = stepper.functions.model_memory or stepper.functions.proposal_memory
    rows_ending = _rows_ending(ended, T) if has_memory else {}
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
            state = state._replace(z=select(ended[t][None], last.z, state.z))

        log_w = growth + log_v
        log_factor = log_w.logsumexp(0)
        # Far from zero, log_factor is too coarse to subtract. Where it is −inf, log v stays so.
        log_v = log_w.log_softmax(0).masked_fill(log_factor.isneginf(), -math.inf)
        v = log_v.exp()
        concentration = v.square().sum(0)
        record.log_factors.append(log_factor)
        record.concentrations.append(concentration)
        if training or keep_states or t == T - 1:
            record.log_weights.append(log_v)
        if keep_states or t == T - 1:
            record.states.append(detached(state.z))
        if t in rows_ending:
            record.endings.append(_ending(state, rows_ending[t], log_v.ndim))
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


def _rows_ending(ended: Tensor | None, T: int) -> dict[int, Tensor | None]:
    """For each step that is some sequence's last, which sequences those are."""
    if ended is None:
        return {T - 1: None}
    last = (~ended).sum(0).flatten() - 1
    return {t: (last == t).nonzero()[:, 0] for t in set(last.tolist())}


def _ending(state: State, rows: Tensor | None, ndim: int) -> Ending:
    memories = {"model": state.model, "proposal": state.proposal}
    memories = detached({name: h for name, h in memories.items() if h is not None})
    if rows is not None:
        memories = map_tensors(lambda h: h.flatten(1, ndim - 1)[:, rows], memories)
    return Ending(rows, memories)


def systematic(weights: Tensor, chosen: Tensor) -> Parents:
    """Resample the `chosen` sequences from their normalised weights, and leave the others."""
    # Asking would make the host wait for an accelerator, so there the work is always done.
    if chosen.is_cpu and not chosen.any():
        return None
    K, rows, device = weights.shape[0], chosen.numel(), weights.device
    cumulative = weights.reshape(K, rows).T.cumsum(1).contiguous()
    own = torch.arange(K, device=device)
    points = (own + torch.rand(rows, 1, dtype=weights.dtype, device=device)) / K
    # Rounding must not carry a point past the last weight that is above zero.
    points = points.clamp_(max=1 - torch.finfo(weights.dtype).eps) * cumulative[:, -1:]
    picked = torch.searchsorted(cumulative, points, right=True)
    picked = torch.where(chosen.reshape(rows, 1), picked, own)
    return (picked.T * rows + torch.arange(rows, device=device)).reshape(weights.shape)


def inherit(state: Latents, parents: Parents) -> Latents:
    """Each new particle's copy of its parent's state."""
    if parents is None or state is None:
        return state
    flat, last = parents.reshape(-1), parents.ndim - 1
    return map_tensors(lambda x: x.flatten(0, last).index_select(0, flat).view(x.shape), state)


def credit_ancestors(final: Tensor, ancestry: list[Parents]) -> Tensor:
    """For each step's particle, the sum of `final` over its descendants.

    `final` has shape (K, *batch, n), and the result has (T, K, *batch, n).
    """
    totals = [final.reshape(math.prod(final.shape[:-1]), final.shape[-1])]
    for parents in reversed(ancestry):
        later = totals[-1]
        if parents is not None:
            later = torch.zeros_like(later).index_add_(0, parents.reshape(-1), later)
        totals.append(later)
    return torch.stack(totals[::-1]).view(len(totals), *final.shape)


def trace_back(states: list[Latents], ancestry: list[Parents]) -> list[Latents]:
    """For each step, the state of each final particle's ancestor."""
    line: Parents = None
    traced = [states[-1]]
    for state, parents in zip(reversed(states[:-1]), reversed(ancestry), strict=True):
        if parents is not None:
            line = inherit(parents, line)
        traced.append(inherit(state, line))
    return traced[::-1]
