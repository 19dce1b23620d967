"""Resample particles, and follow their lines of descent.

*Parents* give, for each new particle, the position of the old one that it copies, counted in the
flattened (K, *batch). None means that each particle is its own parent.
"""

import math

import torch
from torch import Tensor

from aisle.inference.latents import Latents, map_tensors

Parents = Tensor | None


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
