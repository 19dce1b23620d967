"""Estimate log p(x) in a way that does not depend on the run's own proposal.

Chains that start from that proposal miss the modes that it lost, and those from a shared start may
be far looser. Each gives a lower bound on average, and so does the mean of their two estimates. So
the one with the highest mean over the rows is taken. Each row's highest would be no bound.
"""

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

from aisle.data.rows import Rows, count, spread, take
from aisle.errors import InputError
from aisle.inference.annealing.anneal import anneal
from aisle.inference.annealing.states import count_states, exact_log_evidence
from aisle.inference.weights import log_mean
from aisle.scores.bounds import in_whole_strata, log_likelihoods, row_width, split_rows
from aisle.scores.starts import (
    NOTABLE_NATS,
    REFUSALS,
    has_wrong_density,
    is_impossible_excess,
    shared_starts,
)
from aisle.streams import separate_stream
from aisle.training.kinds import CHUNK, PARTS, is_outdated
from aisle.training.problem import Problem
from aisle.training.protocols import methods_of

# Scores of different versions are never ranked together. Version 1 had no shared start.
TIGHT_VERSION = 2
FORMULA, SUM, ANNEALING, LARGER_K = "exact_log_likelihood", "exact sum", "annealing", "larger K"
EXACT = (FORMULA, SUM)
FEW_STATES = 4096
PILOT_CHAINS = 4  # that `anneal` adds

# Costs are counted in numbers that a model reads: particles × a row's width.
CALL_COST = 2**16  # of a call, however few its particles
GRADIENT_COST = 3  # in evaluations
FEWEST_TRIAL_ROWS, TRIAL_SHARE = 8, 8  # a shared start is first tried on one row in so many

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
    longer: int = 4  # times the steps, for a shared start that has beaten the run's own proposal


class Tight(NamedTuple):
    """Each row's log p(x) and its Monte Carlo error, in float64 on the CPU."""

    method: str
    values: Tensor
    errors: Tensor
    start: str = "neither"  # or "proposal", "shared" or "both"
    has_wrong_proposal: bool = False  # its log_prob is not the density of its draws


Method = Callable[[Problem, Rows, Effort, OnProgress], Tight]


def tight_log_likelihoods(problem: Problem, x: Rows, effort: Effort, progress: OnProgress) -> Tight:
    """Score each row by the best method that suits the model."""
    if method := exact_method(problem, x, effort.states):
        exact = partial(_formula if method == FORMULA else _sum_over_states, problem)
        values = torch.cat([exact(rows) for rows in _telling(problem, x, CHUNK, progress)])
        return Tight(method, values.cpu().double(), torch.zeros(len(values), dtype=torch.float64))
    if problem.kind.independent and effort.steps:
        with suppress(*REFUSALS):
            annealed = _from_best_start(_annealed, problem, x, effort, progress)
            if not annealed.values.isneginf().any():  # else all of a row's chains began at γ = 0
                return annealed
    return _from_best_start(_with_larger_K, problem, x, effort, progress)


def free_rows(problem: Problem, x: Rows, chains: int) -> int:
    """How many rows can be annealed at once for about the cost of one."""
    return CALL_COST // ((chains + PILOT_CHAINS) * row_width(problem.model, x))


def exact_method(problem: Problem, x: Rows, states: int = FEW_STATES) -> str | None:
    """How these rows can be scored exactly, if they can."""
    if _has_formula(problem) and problem.model.exact_log_likelihood(take(x, slice(1))) is not None:
        return FORMULA
    return SUM if count_row_states(problem, x) <= states else None


def mean_and_error(values: Tensor) -> tuple[float, float]:
    error = values.std().item() / math.sqrt(len(values)) if len(values) > 1 else math.nan
    return values.mean().item(), error


def has_impossible_bound(tight: Tight, bounds: Tensor) -> bool:
    """Whether the run's "lower bound" lies above the likelihood, by a fault of its proposal."""
    if tight.method in EXACT or tight.has_wrong_proposal:
        return is_impossible_excess(bounds - tight.values)
    return False


def _from_best_start(
    method: Method, problem: Problem, x: Rows, effort: Effort, progress: OnProgress
) -> Tight:
    """The method's result from the run's proposal, from a shared start, or from both."""
    best, faults = None, []
    if not (is_wrong := has_wrong_density(problem, x)):
        try:
            best = method(problem, x, effort, progress)._replace(start="proposal")
        except REFUSALS as fault:
            faults.append(fault)
    for start in shared_starts(problem, x):
        shared = copy.copy(problem)
        shared.proposal = start
        try:
            best = _improved(best, method, shared, x, effort, progress)
        except REFUSALS as fault:
            faults.append(fault)
    if best is None:
        raise faults[0] if faults else InputError("The proposal's log_prob is not its density.")
    return best._replace(has_wrong_proposal=is_wrong)


def _improved(
    best: Tight | None,
    method: Method,
    problem: Problem,
    x: Rows,
    effort: Effort,
    progress: OnProgress,
) -> Tight:
    """The best of `best`, of the method's result on this `problem`, and of the two together."""

    def score(x: Rows, effort: Effort) -> Tight:
        return method(problem, x, effort, progress)

    longer = replace(effort, steps=effort.longer * effort.steps)
    if best is None:
        return score(x, longer)._replace(start="shared")
    tried = spread(count(x), max(FEWEST_TRIAL_ROWS, count(x) // TRIAL_SHARE))
    is_dear = best.method == LARGER_K or count(x) > free_rows(problem, x, effort.chains)
    if is_dear and len(tried) < count(x):
        gain, error = mean_and_error(score(take(x, tried), effort).values - best.values[tried])
        if gain == -math.inf or gain + error < 0:
            return best
    other = score(x, effort)
    gain, error = mean_and_error(other.values - best.values)
    if gain > max(2 * error, NOTABLE_NATS) and best.method == ANNEALING and longer != effort:
        other = score(x, longer)  # the proposal has lost mass, so this start must do it all
    candidates = best, other._replace(start="shared"), _together(best, other)
    return max(candidates, key=lambda tight: tight.values.mean().nan_to_num(-math.inf).item())


def _together(one: Tight, other: Tight) -> Tight:
    """The mean of two estimates of each row's p(x)."""
    values = torch.stack([one.values, other.values])
    errors = values.softmax(0) * torch.stack([one.errors, other.errors]).nan_to_num(0, 0)
    return Tight(one.method, log_mean(values), errors.norm(dim=0), "both")


def _has_formula(problem: Problem) -> bool:
    """Whether the model has an exact likelihood. One from before a density's override is wrong."""
    model = problem.model
    is_callable = callable(getattr(model, FORMULA, None))
    return is_callable and not is_outdated(
        model, FORMULA, (*methods_of(problem.kind.protocol), *PARTS)
    )


def count_row_states(problem: Problem, x: Rows) -> float:
    """How many values a row's latents can take; infinite unless all are discrete."""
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
