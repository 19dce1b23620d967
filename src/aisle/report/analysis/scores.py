"""The score that tunes and ranks the runs of one setting, and how far it can be trusted."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from aisle.errors import InputError
from aisle.experiment.results.collect import SPLITS, Result
from aisle.scores.tight import EXACT

LIKELIHOOD, TIGHT, BOUND = "log_likelihood", "tight_log_likelihood", "bound"
STUDY_ERROR, STUDY_SCORE = "b_error", "log10 b_error"
CHECKED_SLACK = "checked_slack"
TIGHT_COMMAND = "`aisle-score tight`"
SLACK_ERRORS = 2  # how many standard errors the slack may lie from its estimate
ROUNDING_STEPS = 20  # an error within this many of its type's smallest steps at 1 is rounding

# Whether more (1) or less (−1) is better, for the metrics that aisle itself defines.
SIGNS = dict.fromkeys((LIKELIHOOD, TIGHT, BOUND, "ess", "snr"), 1)
SIGNS |= dict.fromkeys((STUDY_ERROR, "A_error", "c_error", "mu_error", "evidence_gap"), -1)
SIGNS |= dict.fromkeys(("kl_inclusive", "kl_exclusive", "chi2", "variance", "seconds"), -1)
SIGNS |= dict.fromkeys(("prior_error", "posterior_error", "slack", CHECKED_SLACK), -1)
DIRECTIONS = {"higher": 1, "lower": -1}


@dataclass(frozen=True)
class Criterion:
    """The metric that ranks, the one that chooses among tuned values, and their direction."""

    ranks: str
    chooses: str = ""  # empty where nothing is tuned
    sign: int = 1  # −1 if lower is better
    caveats: tuple[str, ...] = ()

    @property
    def name(self) -> str:
        return without_split(self.ranks)

    def loses(self, result: Result) -> bool:
        """Whether the run has no score that counts. A diverged replicate loses no run.

        Divergence is read off the bound of the run's own proposal, so it voids only such bounds.
        """
        if has_failed(result) or is_study(result):
            return has_failed(result)
        if self.name in (LIKELIHOOD, BOUND):
            return has_diverged(result)
        values = (result.metrics.get(name, math.nan) for name in (self.ranks, self.chooses) if name)
        return not all(map(math.isfinite, values))

    def choosing(self, result: Result) -> float:
        """The number that tuning reads."""
        if not self.chooses:
            return math.nan
        if not is_study(result):
            return result.metrics.get(self.chooses, math.nan)
        values = halves(result, self.chooses)[0]
        return float(np.median(np.where(np.isfinite(values), values, -self.sign * np.inf)))


def choose_score(
    results: Sequence[Result], keys: Sequence[str], metric: str = "", direction: str = ""
) -> Criterion | None:
    """The score for the finished runs of one setting: the user's `metric`, or else the usual."""
    if any(metric in metric_names(result) for result in results):
        return _asked_score(results, keys, metric, _sign(metric, direction))
    if results[0].settings["task"] == "snr":
        return None
    score = _usual_score(results, keys)
    if metric:
        return replace(score, caveats=(f"No run here has {metric}.", *score.caveats))
    return score


def metric_names(result: Result) -> set[str]:
    """What `--score` can name in this run."""
    if is_study(result):
        return {name + end for name in (STUDY_ERROR, *result.finals) for end in ("", "/median")}
    return {*result.metrics, *map(without_split, result.metrics)}


def without_split(metric: str) -> str:
    stem, _, split = metric.rpartition("/")
    return stem if stem and split in SPLITS else metric


def have_equal_tight_rows(results: Iterable[Result]) -> bool:
    """Whether all these runs have the tight score, on the same rows."""
    first, *others = (
        result.score_options("tight").get("rows") if _is_tight(result) else "" for result in results
    )
    return first != "" and all(rows == first for rows in others)


def slack(result: Result, metric: str) -> tuple[float, float] | None:
    """How far the run's likelihood lies above this bound, and the error. None if unchecked."""
    for name in (metric.replace(LIKELIHOOD, "slack"), CHECKED_SLACK):
        if name in result.metrics:
            return result.metrics[name], result.metrics.get(f"{name}_se", 0)
    return None


def could_overtake(behind: Iterable[Result], ahead: Iterable[Result], metric: str) -> bool:
    """Whether the runs `behind` might be ahead on the likelihood that this metric bounds."""
    if without_split(metric) != LIKELIHOOD:
        return False
    sides = [{r.settings["seed"]: r for r in runs if not has_failed(r)} for runs in (behind, ahead)]
    if not (sides[1] and any(slack(result, metric) for result in sides[0].values())):
        return False
    lead, variance = 0.0, 0.0
    for sign, side in zip((1, -1), sides, strict=True):
        seeds = sides[0].keys() & sides[1].keys() or side.keys()
        for seed in seeds:
            result = side[seed]
            gap, error = slack(result, metric) or (0, 0)
            lead += sign * (result.metrics.get(metric, math.nan) + gap) / len(seeds)
            variance += (error / len(seeds)) ** 2
    return not lead + SLACK_ERRORS * math.sqrt(variance) <= 0  # a NaN settles nothing


def halves(result: Result, metric: str = STUDY_ERROR) -> tuple[np.ndarray, np.ndarray]:
    """The final values of the replicates that choose, and of those that rank."""
    errors = result.errors[int(result.steps[-1])]
    values = errors if metric in (STUDY_ERROR, STUDY_SCORE) else result.finals[metric]
    return values[: len(values) // 2], values[len(values) // 2 :]


def has_reached_rounding(result: Result, step: float = math.inf) -> bool:
    """Whether a study's median error had fallen to rounding level by this step.

    Adam then bounces back from the optimum, at a time that rounding decides.
    """
    precision = np.finfo("float32" if result.settings.get("dtype") == "float32" else "float64")
    medians = result.curves[STUDY_ERROR][1][result.steps <= step]
    return bool((medians < ROUNDING_STEPS * precision.eps).any())


def is_study(result: Result) -> bool:
    return result.settings["task"] == "study"


def has_failed(result: Result) -> bool:
    return not len(result.steps)


def has_diverged(result: Result) -> bool:
    return bool(result.metrics.get("diverged"))


def _usual_score(results: Sequence[Result], keys: Sequence[str]) -> Criterion:
    """The study's error; or the tight score if all the fits have it; or else their own bounds."""
    if is_study(results[0]):
        return Criterion(STUDY_SCORE, STUDY_ERROR if keys else "", -1)
    sound = [result for result in results if not has_diverged(result)]
    # A run that has blown up may be beyond scoring, and must not hold back the others.
    judged = [result for result in results if _is_tight(result) or not has_diverged(result)]
    is_tight = bool(judged) and have_equal_tight_rows(judged)
    name, scored = (TIGHT, judged) if is_tight else (LIKELIHOOD, sound)
    ranks = _shared(scored, [f"{name}/{split}" for split in SPLITS]) or f"{name}/test"
    chooses = _validation(judged if is_tight else results, keys, name) if keys else ""
    return Criterion(ranks, chooses, caveats=tuple(_caveats(results, name)))


def _asked_score(
    results: Sequence[Result], keys: Sequence[str], metric: str, sign: int
) -> Criterion:
    scored = [r for r in results if metric in metric_names(r) or is_study(r) or not has_diverged(r)]
    if lacking := [result for result in scored if metric not in metric_names(result)]:
        raise InputError(
            f"--score: {lacking[0].run.name} has no {metric}, though its rivals have. Add it with "
            "aisle-score, or leave such runs out with --where."
        )
    if is_study(results[0]):
        name = metric.removesuffix("/median")
        return Criterion(STUDY_SCORE if name == STUDY_ERROR else name, name if keys else "", sign)
    name = without_split(metric)
    if name == TIGHT and not have_equal_tight_rows(scored):
        raise InputError(f"--score: the tight scores are of different rows. Run {TIGHT_COMMAND}.")
    ranks = _shared(scored, [f"{metric}/test", f"{metric}/validation", metric, f"{metric}/train"])
    if not ranks:
        raise InputError(f"--score: the runs have {metric} on different splits. Use --where.")
    chooses = _shared(scored, [f"{name}/validation", ranks]) if keys else ""
    return Criterion(ranks, chooses, sign, tuple(_caveats(results, name)))


def _sign(metric: str, direction: str) -> int:
    if direction:
        return DIRECTIONS[direction]
    if (name := without_split(metric.removesuffix("/median"))) in SIGNS:
        return SIGNS[name]
    raise InputError(
        f"--score: say which {metric} is better, with --direction higher or --direction lower."
    )


def _shared(results: Sequence[Result], names: Sequence[str]) -> str:
    """The first of these metrics that all the runs have, if any."""
    return next((name for name in names if all(name in r.metrics for r in results)), "")


def _is_tight(result: Result) -> bool:
    has_metric = any(f"{TIGHT}/{split}" in result.metrics for split in SPLITS)
    return has_metric and "rows" in result.score_options("tight")


def _doubts_of_tightness(results: Sequence[Result]) -> Iterator[str]:
    """Signs that tight scores which are not exact may differ in how tight they are."""
    estimated = [r for r in results if r.score_options("tight").get("method") not in EXACT]
    effort = ("chains", "steps", "leapfrogs", "particles")
    if len({tuple(map(r.score_options("tight").get, effort)) for r in estimated}) > 1:
        yield f"The tight scores had unequal work. Run {TIGHT_COMMAND} on all the runs at once."
    slacks = filter(None, (slack(result, f"{LIKELIHOOD}/test") for result in estimated))
    if loose := sum(mean < -3 * error for mean, error in slacks):
        yield f"Tight scores that lie below the plain bound: {loose}. Score them with more --steps."


def _caveats(results: Sequence[Result], name: str) -> Iterator[str]:
    """What is not known about a likelihood of these runs."""
    tight = [result for result in results if _is_tight(result)]
    if name == TIGHT and (lacking := len(results) - len(tight)):
        yield f"Diverged runs with no tight score count as lost: {lacking}. Run {TIGHT_COMMAND}."
    if name == TIGHT:
        yield from _doubts_of_tightness(tight)
    if name != LIKELIHOOD:
        return
    if 0 < len(tight) < len(results):
        yield (
            f"Only {len(tight)} of {len(results)} runs have the tight score, so it is not used. "
            f"Run {TIGHT_COMMAND} on the rest."
        )
    elif tight and not have_equal_tight_rows(tight):
        yield (
            "The tight scores are of different rows, so they are not used. "
            f"Run {TIGHT_COMMAND} on all the runs at once."
        )
    if unchecked := sum(CHECKED_SLACK not in r.metrics and r not in tight for r in results):
        yield (
            f"The score is a lower bound that was not checked in {unchecked} of {len(results)} "
            f"runs; {TIGHT_COMMAND} checks it."
        )


def _validation(results: Sequence[Result], keys: Sequence[str], name: str) -> str:
    """The one metric by which all these fits can be tuned."""
    usual, bound = f"{name}/validation", f"{BOUND}/validation"
    lacking = [result for result in results if usual not in result.metrics]
    if unscored := [result for result in lacking if bound not in result.metrics]:
        raise InputError(
            f"--tune needs a validation score, and {unscored[0].run.name} has none. Give the "
            "data a validation split and train again, or leave such runs out with --where."
        )
    if lacking and "K" in keys:
        raise InputError(
            f"{lacking[0].run.name} has no {usual}, and bounds at different K cannot be "
            f"compared. Run {TIGHT_COMMAND}, or do not tune K."
        )
    return bound if lacking else usual
