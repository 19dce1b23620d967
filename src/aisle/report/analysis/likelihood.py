"""What is known of a fit's true log-likelihood, and how far its own bound can be trusted."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from aisle.experiment import legacy
from aisle.experiment.results.collect import Result
from aisle.experiment.store.scores import BEYOND_TAG, CHECK_TAG, CORRECTED, Record, read_record
from aisle.scores.tight import TIGHT_VERSION

# A fit's check is brief, so its error is taken to be larger than it says.
CHECK_ERRORS, CHECK_SHARE, CHECK_NATS = 2.0, 0.25, 0.05


class Likelihood(NamedTuple):
    """An estimate of a split's mean log-likelihood."""

    value: float
    error: float
    can_improve: bool  # whether a report could score it on more rows


def tight_splits(result: Result) -> dict[str, Record]:
    """How each split was scored, by today's version of the tight score."""
    record = result.score_options("tight")
    return dict(record.get("splits", {})) if record.get("version") == TIGHT_VERSION else {}


def likelihood(result: Result, split: str) -> Likelihood | None:
    """The estimate from the run's tight score, or on validation rows from a thorough check."""
    metrics, name = result.metrics, f"{CORRECTED}/{split}"
    if (record := tight_splits(result).get(split)) and name in metrics:
        can_improve = record["rows"] < record["of"] and not record.get("is_last")
        error = metrics.get(f"{name}_se", math.nan)
        return Likelihood(metrics[name], math.inf if math.isnan(error) else error, can_improve)
    if split == "validation" and read_record(result.run, CHECK_TAG).get("is_thorough"):
        slack, error = (metrics.get(n, math.nan) for n in ("checked_slack", "checked_slack_se"))
        value = metrics.get("log_likelihood/validation", math.nan) + slack
        error = CHECK_ERRORS * error + CHECK_SHARE * abs(slack) + CHECK_NATS
        return Likelihood(value, error, True) if math.isfinite(value + error) else None
    return None


def needs_a_score(result: Result, split: str) -> bool:
    """Whether a finished run has only its bound. One that is beyond scoring is lost instead."""
    return not (likelihood(result, split) or BEYOND_TAG in result.run.tags)


def unseen_slack(result: Result, split: str) -> float:
    """How far the score would move if a row as rare as one in those scored had an odd slack."""
    record = tight_splits(result).get(split)
    if not record or record["rows"] == record["of"]:
        return 0.0
    over_rows = result.metrics.get(f"log_likelihood/{split}_se", 0) * math.sqrt(record["of"])
    return float(over_rows / record["rows"])


def is_scored_whole(result: Result, split: str) -> bool:
    record = tight_splits(result).get(split)
    return bool(record and record["rows"] == record["of"])


def bound_is_wrong(result: Result) -> bool:
    """Whether the run's "lower bound" is known to lie above its likelihood."""
    records = [*tight_splits(result).values()] or [read_record(result.run, CHECK_TAG)]
    return any(record.get("impossible_bound") for record in records)


def was_improving(result: Result) -> bool:
    """Whether the fit had not converged at its last step."""
    record = read_record(result.run, CHECK_TAG)
    return bool(record.get("improving")) if record else legacy.was_improving(result.run)


class Lead(NamedTuple):
    """How far some runs' mean likelihood lies above others', paired by seed."""

    mean: float
    scoring_error: float
    seed_error: float  # NaN for one seed
    seeds: int


def lead(ahead: Iterable[Result], behind: Iterable[Result], split: str) -> Lead | None:
    """The lead on the seeds for which both sides have a finite estimate, if there are any."""
    one, other = (dict(_by_seed(runs, split)) for runs in (ahead, behind))
    if not (one and other):
        return None
    seeds = one.keys() & other.keys()
    sides = [[side[seed] for seed in sorted(seeds or side)] for side in (one, other)]
    means = [np.mean([each.value for each in side]) for side in sides]
    error = math.hypot(*(each.error / len(side) for side in sides for each in side))
    gaps = [one[seed].value - other[seed].value for seed in seeds]
    spread = np.std(gaps, ddof=1) / len(gaps) ** 0.5 if len(gaps) > 1 else math.nan
    return Lead(float(means[0] - means[1]), error, float(spread), len(gaps))


def _by_seed(runs: Iterable[Result], split: str) -> Iterator[tuple[str, Likelihood]]:
    for result in runs:
        if (found := likelihood(result, split)) and math.isfinite(found.value):
            yield result.settings["seed"], found
