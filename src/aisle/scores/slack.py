"""How far a run's bound lies below its likelihood: a fit's brief check, and the bound corrected."""

import math
from typing import NamedTuple

from torch import Tensor

from aisle.data.rows import Rows, count, spread, take
from aisle.scores.bounds import row_width
from aisle.scores.tight import (
    CALL_COST,
    EXACT,
    GRADIENT_COST,
    PILOT_CHAINS,
    Effort,
    OnProgress,
    Tight,
    count_row_states,
    exact_method,
    free_rows,
    has_impossible_bound,
    mean_and_error,
    tight_log_likelihoods,
)
from aisle.training.problem import Problem

CHECKED_ROWS, FEWEST_ROWS, EXACTLY_CHECKED_ROWS = 32, 8, 500
CHAINS, MOST_CHAINS, LEAPFROGS = 4, 48, 3
FEWEST_STEPS, MOST_STEPS = 19, 1000  # the fewest need no trial of their spacing
TIMES_K = 8


class Check(NamedTuple):
    """The slack of a few rows, and how it was found."""

    slack: float
    error: float
    method: str
    steps: int
    has_impossible_bound: bool


def checked_slack(
    problem: Problem, x: Rows, bounds: Tensor, K: int, scored_rows: int, progress: OnProgress
) -> Check:
    """Check a few of the rows' K-particle `bounds`.

    It costs about half of what K particles for each of `scored_rows` did, but takes enough steps
    to see a lost mode.
    """
    budget, width = K * scored_rows // 2, row_width(problem.model, x)
    rows = min(CHECKED_ROWS, count(x), max(1, scored_rows // (2 * TIMES_K)))
    particles = max(K, min(budget // rows, TIMES_K * K) // 2)  # from each of two starts
    states = budget // rows
    call = rows * (CHAINS + PILOT_CHAINS) * width + CALL_COST
    steps = min(MOST_STEPS, budget * width // (2 * LEAPFROGS * GRADIENT_COST * call))
    if exact_method(problem, x, states):
        affordable = budget // max(1, int(min(count_row_states(problem, x), budget)))
        rows = max(rows, min(EXACTLY_CHECKED_ROWS, affordable))
    elif problem.kind.independent and steps < FEWEST_STEPS:
        rows = min(CHECKED_ROWS, max(FEWEST_ROWS, free_rows(problem, x, MOST_CHAINS)))
    chains = min(max(CHAINS, CALL_COST // (rows * width)), MOST_CHAINS)  # those that cost little
    leapfrogs = LEAPFROGS if steps >= FEWEST_STEPS else LEAPFROGS - 1
    steps = max(steps, FEWEST_STEPS)
    effort = Effort(chains, steps, leapfrogs, particles, 2, 1, states, longer=1)
    chosen = spread(count(x), rows)
    tight = tight_log_likelihoods(problem, take(x, chosen), effort, progress)
    is_impossible = has_impossible_bound(tight, bounds[chosen])
    return Check(*slack(tight, bounds[chosen]), tight.method, steps, is_impossible)


def slack(tight: Tight, bounds: Tensor) -> tuple[float, float]:
    """The mean of the tight scores less the bounds, and its standard error over the rows."""
    mean, error = mean_and_error(tight.values - bounds)
    return mean, error if len(bounds) > 1 else tight.errors.item()


def corrected(tight: Tight, bounds: Tensor, whole_bound: float, rows: int) -> tuple[float, float]:
    """The mean log-likelihood of a split's `rows`, from some of them, with its standard error.

    The slack varies less between rows than the likelihood does, so it is added to `whole_bound`,
    the mean bound of all the rows. If the bound is too wild for that, the scores stand alone.
    """
    scored = len(bounds)
    mean, over_rows = mean_and_error(tight.values)
    error = tight.errors.norm().item() / scored
    if scored < rows:
        error = math.hypot(error, over_rows * math.sqrt(1 - scored / rows))
    gap, gap_error = slack(tight, bounds)
    if not math.isfinite(whole_bound + gap):
        return mean, error
    if gap < 0 and tight.method not in EXACT and not tight.has_wrong_proposal:
        # The bound is the tighter of the two, unless the proposal is wrong in a way not yet seen.
        return whole_bound, math.hypot(gap_error, gap)
    return (whole_bound + gap, gap_error) if scored < rows and gap_error < error else (mean, error)
