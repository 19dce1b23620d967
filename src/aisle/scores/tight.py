"""Estimate log p(x) in a way that leans as little as possible on the model's own proposal."""

import copy
import itertools
import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from aisle.data.rows import Rows, count, take
from aisle.errors import InputError
from aisle.inference.annealing.anneal import anneal
from aisle.inference.annealing.states import count_states, exact_log_evidence
from aisle.inference.estimators.base import ImpossiblePairing
from aisle.inference.weights import log_mean
from aisle.scores.bounds import in_whole_strata, log_likelihoods, row_width, split_rows
from aisle.streams import separate_stream
from aisle.training.kinds import CHUNK, PARTS, is_outdated
from aisle.training.problem import Problem
from aisle.training.protocols import methods_of

FORMULA, SUM, ANNEALING, LARGER_K = "exact_log_likelihood", "exact sum", "annealing", "larger K"
EXACT = (FORMULA, SUM)
FEW_STATES = 4096
PILOT_CHAINS = 4  # that `anneal` adds

# A fit's check. Its costs are counted in numbers that a model reads: particles × a row's width.
CHECKED_ROWS, EXACTLY_CHECKED_ROWS = 32, 500
CHECK_CHAINS, CHECK_LEAPFROGS, FEWEST_STEPS, MOST_STEPS = 4, 3, 10, 1000
CHECK_TIMES_K = 8
CALL_COST = 2**16  # of a call, however few its particles
GRADIENT_COST = 3  # in evaluations

OnProgress = Callable[[float], None]  # gets the share that is done


@dataclass(frozen=True)
class Effort:
    """How much work a row may get, by each method."""

    chains: int
    steps: int  # 0 rules annealing out
    leapfrogs: int
    particles: int  # of a larger K, over all its repeats
    repeats: int = 4
    local_times: int = 4  # a hierarchy's local_K grows so much, at the cost of global particles
    states: int = FEW_STATES


class Tight(NamedTuple):
    """Each row's log p(x) and its Monte Carlo error, in float64 on the CPU."""

    method: str
    values: Tensor
    errors: Tensor


def tight_log_likelihoods(problem: Problem, x: Rows, effort: Effort, progress: OnProgress) -> Tight:
    """Score each row by the best method that suits the model."""
    if method := exact_method(problem, x, effort.states):
        exact = partial(_formula if method == FORMULA else _sum_over_states, problem)
        values = torch.cat([exact(rows) for rows in _telling(problem, x, CHUNK, progress)])
        values = values.cpu().double()
        return Tight(method, values, torch.zeros_like(values))
    if problem.kind.independent and effort.steps:
        with suppress(ImpossiblePairing):
            annealed = _annealed(problem, x, effort, progress)
            if not annealed.values.isneginf().any():  # else all of a row's chains began at γ = 0
                return annealed
    return _with_larger_K(problem, x, effort, progress)


def exact_method(problem: Problem, x: Rows, states: int = FEW_STATES) -> str | None:
    """How these rows can be scored exactly, if they can."""
    if _has_formula(problem) and problem.model.exact_log_likelihood(take(x, slice(1))) is not None:
        return FORMULA
    return SUM if _states(problem, x) <= states else None


def slack(tight: Tight, bounds: Tensor) -> tuple[float, float]:
    """The mean of the tight scores less the bounds, and its standard error over the rows."""
    mean, error = mean_and_error(tight.values - bounds)
    return mean, error if len(bounds) > 1 else tight.errors.item()


def checked_slack(
    problem: Problem, x: Rows, bounds: Tensor, K: int, scored_rows: int, progress: OnProgress
) -> tuple[float, float]:
    """The slack of a few of the rows' K-particle `bounds`, with its standard error.

    It costs about half of what K particles for each of `scored_rows` did, and no more than all.
    """
    budget, width = K * scored_rows // 2, row_width(problem.model, x)
    rows = min(CHECKED_ROWS, count(x), max(1, scored_rows // (2 * CHECK_TIMES_K)))
    call = rows * (CHECK_CHAINS + PILOT_CHAINS) * width + CALL_COST
    steps = min(MOST_STEPS, budget * width // (CHECK_LEAPFROGS * GRADIENT_COST * call))
    effort = Effort(
        CHECK_CHAINS,
        steps if steps >= FEWEST_STEPS else 0,
        CHECK_LEAPFROGS,
        particles=max(K, min(budget // rows, CHECK_TIMES_K * K)),
        repeats=2,
        local_times=1,
        states=budget // rows,
    )
    if method := exact_method(problem, x, effort.states):
        affordable = budget // int(_states(problem, x)) if method == SUM else count(x) // 2
        rows = max(rows, min(EXACTLY_CHECKED_ROWS, affordable))
    chosen = spread(count(x), rows)
    score = partial(tight_log_likelihoods, problem, take(x, chosen), progress=progress)
    try:
        return slack(score(effort), bounds[chosen])
    except (RuntimeError, ValueError):  # a density may have no gradient, or refuse a chain's z
        return slack(score(replace(effort, steps=0)), bounds[chosen])


def spread(total: int, wanted: int | None) -> Tensor:
    """The indices of `wanted` rows or of all, evenly spaced in case the rows are sorted."""
    rows = min(total, wanted or total)
    return torch.arange(rows, device="cpu") * total // rows


def mean_and_error(values: Tensor) -> tuple[float, float]:
    error = values.std().item() / math.sqrt(len(values)) if len(values) > 1 else math.nan
    return values.mean().item(), error


def _has_formula(problem: Problem) -> bool:
    """Whether the model has an exact likelihood. One from before a density's override is wrong."""
    model = problem.model
    is_callable = callable(getattr(model, FORMULA, None))
    return is_callable and not is_outdated(
        model, FORMULA, (*methods_of(problem.kind.protocol), *PARTS)
    )


def _states(problem: Problem, x: Rows) -> float:
    if not problem.kind.independent:
        return math.inf
    with separate_stream(0, problem.device):
        return count_states(problem.proposal(take(x, slice(2))))


def _formula(problem: Problem, x: Rows) -> Tensor:
    values = problem.model.exact_log_likelihood(x)
    if not isinstance(values, Tensor) or values.shape != (count(x),):
        raise InputError(f"The model's {FORMULA}(x) must return a tensor of shape (rows,).")
    return values


def _sum_over_states(problem: Problem, x: Rows) -> Tensor:
    return exact_log_evidence(lambda z: problem.model.log_joint(z, x), problem.proposal(x), CHUNK)


def _telling(problem: Problem, x: Rows, particles: int, progress: OnProgress) -> Iterator[Rows]:
    """The rows in pieces, telling `progress` before each."""
    parts = split_rows(problem, x, particles)
    for done, rows in enumerate(parts):
        progress(done / len(parts))
        yield rows


def _annealed(problem: Problem, x: Rows, effort: Effort, progress: OnProgress) -> Tight:
    # A gradient holds its graph, so the pieces are smaller than for as many plain draws.
    parts = split_rows(problem, x, GRADIENT_COST * (effort.chains + PILOT_CHAINS))
    expected_calls = 1.2 * effort.steps * (effort.leapfrogs + 1)  # with the trial of its steps
    values, errors = [], []

    def log_joint(done: int, calls: Iterator[int], z: Any) -> Any:
        progress((done + min(1, next(calls) / expected_calls)) / len(parts))
        return problem.model.log_joint(z, parts[done])

    for done, rows in enumerate(parts):
        result = anneal(
            partial(log_joint, done, itertools.count()),
            q := problem.proposal(rows),
            K=in_whole_strata(effort.chains, q),
            steps=effort.steps,
            leapfrogs=effort.leapfrogs,
        )
        values.append(result.log_evidence)
        errors.append(result.log_evidence_se)
    return Tight(ANNEALING, torch.cat(values).cpu().double(), torch.cat(errors).cpu().double())


def _with_larger_K(problem: Problem, x: Rows, effort: Effort, progress: OnProgress) -> Tight:
    """Average a few independent estimates of p(x), whose spread gives the error."""
    K, repeats = effort.particles / effort.repeats, effort.repeats
    if problem.local_K:  # every group's noise adds to that of a global particle's weight
        problem = copy.copy(problem)
        problem.local_K = effort.local_times * (problem.local_K or 1)
        K /= effort.local_times

    def repeat(done: int) -> Tensor:
        return log_likelihoods(
            problem, x, math.ceil(K), lambda share: progress((done + share) / repeats)
        )

    estimates = torch.stack([repeat(done) for done in range(repeats)])
    values = log_mean(estimates)
    return Tight(LARGER_K, values, (estimates - values).exp().std(0) / math.sqrt(repeats))
