"""Starts for a score that the estimator did not shape, and a test of the run's own proposal."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from aisle.data.rows import Rows, count, spread, take
from aisle.inference.annealing.free_normal import FreeNormal
from aisle.inference.annealing.states import Space, drawn_space
from aisle.inference.proposals.precision import full_precision
from aisle.inference.proposals.stratified import Stratified
from aisle.inference.protocols import Proposal
from aisle.inference.weights import log_mean
from aisle.scores.bounds import in_whole_strata
from aisle.training.kinds import has_parts
from aisle.training.problem import Problem
from aisle.training.protocols import SequenceModel, follows

Start = Callable[[Rows], Any]  # stands in for the proposal's module

# What a user's density may raise at a z that it never met in training, or for want of a gradient.
REFUSALS = (RuntimeError, ValueError, IndexError, KeyError, TypeError)
POOLED_ROWS, POOLED_DRAWS = 32, 64
WIDER = 1.5  # than the draws' distance from 0, which covers their mirror images too
BLOWN_UP_SCALE = 10.0
# A true bound exceeds its target by so many nats in all with a probability below e^−10.
IMPOSSIBLE_NATS, NOTABLE_NATS = 10.0, 0.1


def shared_starts(problem: Problem, x: Rows) -> Iterator[Start]:
    """The prior or the transition if there is one, or else a wide normal. A hierarchy has none."""
    if follows(problem.model, SequenceModel) and not problem.kind.independent:
        yield lambda rows: None  # the bootstrap filter
    if not problem.kind.independent:
        return
    if _can_draw_prior(problem, take(x, slice(2))):
        yield partial(_prior, problem)
        return
    with suppress(*REFUSALS):
        position = _own_draws(problem, x).start.position.flatten(0, 1)
        scale = (WIDER * position.square().mean(0).sqrt()).nan_to_num(1, 1).clamp(min=1)
        scales = [scale, torch.ones_like(scale)] if (scale > BLOWN_UP_SCALE).any() else [scale]
        yield from [partial(_wide, problem, each) for each in scales]


def has_wrong_density(problem: Problem, x: Rows) -> bool:
    """Whether the proposal's log_prob is clearly too low for its draws, which inflates its bound.

    For any other density r, the mean of r / q over q's draws is at most 1. Here r has independent
    coordinates, and is fitted to other draws.
    """
    with suppress(*REFUSALS):
        if problem.kind.independent:
            seen, fresh = _own_draws(problem, x), _own_draws(problem, x)
            if not isinstance(q := fresh.q, Stratified):
                middle = seen.start.position.mean(0)
                sd = (seen.start.position - middle).square().mean(0).sqrt()
                log_r = FreeNormal(q, middle, sd).log_prob(fresh.z) + _over_uniform(seen, fresh)
                return is_impossible_excess(log_mean(log_r - fresh.log_q))
    return False


def _over_uniform(seen: Space, fresh: Space) -> Tensor:
    """How much likelier the fresh discrete latents are by the seen frequencies than by chance."""
    sites = fresh.start.sites
    counts = sites.new_tensor(fresh.counts)
    times = sum((sites == draw for draw in seen.start.sites), torch.zeros_like(sites))
    return ((counts * times + 1) / (len(seen.start.sites) + 1)).log().sum(-1)


def is_impossible_excess(excess: Tensor) -> bool:
    """Whether lower bounds, one for each row, exceed their targets by more than chance allows."""
    return bool(excess.sum() > IMPOSSIBLE_NATS and excess.mean() > NOTABLE_NATS)


def _own_draws(problem: Problem, x: Rows) -> Space:
    q = full_precision(problem.proposal(take(x, spread(count(x), POOLED_ROWS))))
    return drawn_space(q, in_whole_strata(POOLED_DRAWS, q))


def _prior(problem: Problem, x: Rows) -> Distribution:
    prior: Distribution = problem.model.prior(x)
    return prior if prior.batch_shape == (count(x),) else prior.expand(torch.Size([count(x)]))


def _can_draw_prior(problem: Problem, x: Rows) -> bool:
    with suppress(AttributeError, *REFUSALS):
        if has_parts(problem.model):
            prior = _prior(problem, x)
            return bool(problem.model.log_joint(prior.sample((2,)), x).shape == (2, count(x)))
    return False


def _wide(problem: Problem, scale: Tensor, x: Rows) -> Proposal:
    q, middle = full_precision(problem.proposal(x)), torch.zeros_like(scale)
    if not isinstance(q, Stratified):
        return FreeNormal(q, middle, scale)
    parts = [FreeNormal(component, middle, scale) for component in q.components]
    return Stratified(*parts, labelled=True) if q.labelled else parts[0]
