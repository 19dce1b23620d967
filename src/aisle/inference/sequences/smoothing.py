"""Backward simulation (Godsill, Doucet and West 2004).

Draw the last state by its weight. Then draw each earlier one from that step's particles, with
probability ∝ its filter weight × the transition's density of the state that was drawn after it.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.distributions import (
    Independent,
    MixtureSameFamily,
    TransformedDistribution,
    constraints,
)

from aisle.inference import guards
from aisle.inference.drawing import draw_fixed
from aisle.inference.latents import Latents, align_left, combine, map_tensors, select, tensors_in
from aisle.inference.posterior.weighted import draw_independently, take_particles
from aisle.inference.proposals.layered import Layered
from aisle.inference.proposals.precision import full_precision
from aisle.inference.protocols import support_of
from aisle.inference.sequences.dynamics import Dynamics, living
from aisle.inference.sequences.steps import expanded

# The most numbers in a tensor that pairs draws with particles, unless one draw alone needs more.
CHUNK_ELEMENTS = 2**18


def simulate_backwards(
    dynamics: Dynamics, states: list[Latents], log_v: list[Tensor], ended: Tensor | None, draws: int
) -> Latents:
    """Equally weighted paths; shape (draws, *batch, T, *event)."""
    path = [draw_independently(states[-1], log_v[-1], draws)]
    for t in reversed(range(len(states) - 1)):
        later, particles = path[-1], living(states[t], log_v[t])
        log_density = _pairwise(dynamics, t + 1, particles, tuple(log_v[t].shape))
        chunk = max(1, CHUNK_ELEMENTS // sum(part.numel() for part in tensors_in(particles)))
        chosen = log_v[t].new_empty((draws, *log_v[t].shape[1:]), dtype=torch.long)
        for start in range(0, draws, chunk):
            rows = slice(start, start + chunk)
            log_w = log_v[t] + log_density(_rows(later, rows))
            if ended is not None:
                log_w = log_w.masked_fill(ended[t + 1], 0)
            chosen[rows] = _choose(log_w, t + 1)
        earlier = take_particles(particles, chosen)
        path.append(earlier if ended is None else select(ended[t + 1][None], later, earlier))
    return combine(lambda *steps: torch.stack(steps, log_v[-1].ndim), *path[::-1])


def _rows(z: Latents, rows: slice) -> Latents:
    return map_tensors(lambda part: part[rows], z)


def _choose(log_w: Tensor, t: int) -> Tensor:
    """One index along the particles' axis, by weight; from (n, K, *batch) to (n, *batch)."""
    cumulative = log_w.movedim(1, -1).softmax(-1).cumsum(-1)
    total = cumulative[..., -1:]
    if total.isnan().any():
        raise ValueError(
            f"At step {t}, transition's density of a state is NaN, infinite, or zero from every "
            "particle. smooth needs a proper density, so give each part of the state some noise, "
            "or read `trajectories`."
        )
    # A point in (0, total] cannot fall on a particle that has no weight.
    return torch.searchsorted(cumulative, (1 - torch.rand_like(total)) * total)[..., 0]


def _pairwise(
    dynamics: Dynamics, t: int, particles: Latents, shape: tuple[int, ...]
) -> Callable[[Latents], Tensor]:
    """A map from n states of step t to their log-densities from each particle: (n, K, *batch)."""
    f, K = dynamics.step(t, particles)[0], shape[0]

    def log_density(later: Latents) -> Tensor:
        n = len(tensors_in(later)[0])
        z = map_tensors(lambda part: part[:, None].expand(n, K, *part.shape[1:]), later)
        if not isinstance(f, Layered):
            return _log_prob(expanded(full_precision(f), shape, "transition", t), z, (n, *shape))
        # A layer may join the last state to this one's earlier parts, so both need one shape.
        pairs = (n * K, *shape[1:])
        last = map_tensors(lambda part: part.expand(n, *part.shape).flatten(0, 1), particles)
        each = expanded(dynamics.step(t, last)[0], pairs, "transition", t)
        flat = map_tensors(lambda part: part.flatten(0, 1), z)
        return _log_prob(each, flat, pairs).view(n, *shape)

    return log_density


def _log_prob(f: Any, z: Latents, shape: tuple[int, ...]) -> Tensor:
    """log f(z), or −inf outside f's support, where torch raises or gives a meaningless value."""
    return _possible(f, z, shape)[1]


def _possible(f: Any, z: Latents, shape: tuple[int, ...]) -> tuple[Latents, Tensor]:
    """z, with a draw from f in place of what lies outside its support, and the log-density."""
    if isinstance(f, Layered):
        parts: list[Latents] = []
        terms = []
        for part in [z[name] for name in f.names] or z:
            part, term = _possible(f.conditional(parts), part, shape)
            parts.append(part)
            terms.append(term)
        return f.pack(parts), sum(terms[1:], start=terms[0])
    outside = [~ok.reshape(*shape, -1).all(-1) for ok in _support_checks(f, z) if not ok.all()]
    if outside:
        impossible = torch.stack(outside).any(0)
        z = torch.where(align_left(impossible, z), draw_fixed(f, ()), z)
    log_f = guards.checked_density("transition's log_prob", f.log_prob(z), shape)
    return z, log_f.masked_fill(impossible, -math.inf) if outside else log_f


def _support_checks(f: Any, z: Latents) -> list[Tensor]:
    """Masks that are all true where z lies in f's support, which may depend on the last state."""
    if isinstance(f, Independent):
        return _support_checks(f.base_dist, z)
    support = support_of(f)
    # A mixture declares only what all its components share.
    if support is None or constraints.is_dependent(support) or isinstance(f, MixtureSameFamily):
        return []
    checks = [support.check(z)]
    if type(f).log_prob is TransformedDistribution.log_prob:  # it may shift its base's support
        for transform in reversed(f.transforms):
            z = transform.inv(z)
        checks += _support_checks(f.base_dist, z)
    return checks
