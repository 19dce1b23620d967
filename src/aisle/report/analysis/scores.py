"""The score that tunes and ranks the runs of one setting, and how far it can be trusted."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from aisle.errors import InputError
from aisle.experiment.results.collect import SPLITS, Result
from aisle.experiment.store.scores import CORRECTED, EFFORT, TIGHT
from aisle.report.analysis.likelihood import (
    bound_is_wrong,
    is_scored_whole,
    likelihood,
    tight_splits,
)
from aisle.scores.tight import EXACT

LIKELIHOOD, BOUND = "log_likelihood", "bound"
IN_NATS = (LIKELIHOOD, TIGHT, CORRECTED, BOUND)
STUDY_ERROR, STUDY_SCORE = "b_error", "log10 b_error"
CHECKED_SLACK = "checked_slack"
TIGHT_COMMAND = "`aisle-score tight`"
SLACK_ERRORS = 2  # how many standard errors the slack may lie from its estimate
ROUNDING_STEPS = 20  # an error within this many of its type's smallest steps at 1 is rounding

# Whether more (1) or less (−1) is better, for the metrics that aisle itself defines.
SIGNS = dict.fromkeys((*IN_NATS, "ess", "snr"), 1)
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
    # Whether it stands for the true likelihood, so that a run's own bound is only a stopgap.
    is_likelihood: bool = False

    @property
    def name(self) -> str:
        return without_split(self.ranks)

    def loses(self, result: Result) -> bool:
        """Whether the run has no score that counts. A diverged replicate loses no run.

        Divergence is read off the bound of the run's own proposal, so it voids only such bounds.
        """
        if has_failed(result) or is_study(result):
            return has_failed(result)
        metrics = [metric for metric in (self.ranks, self.chooses) if metric]
        is_judged = self.is_likelihood and any(likelihood(result, split_of(m)) for m in metrics)
        if not is_judged and (self.is_likelihood or self.name in (LIKELIHOOD, BOUND)):
            return has_diverged(result) or bound_is_wrong(result)
        if is_judged:
            known = filter(None, (likelihood(result, split_of(metric)) for metric in metrics))
            return not all(math.isfinite(each.value) for each in known)
        return not all(math.isfinite(self.value(result, metric)) for metric in metrics)

    def value(self, result: Result, metric: str) -> float:
        """A fit's value of the metric that ranks or of the one that chooses."""
        if self.is_likelihood and without_split(metric) in (TIGHT, CORRECTED):
            split = split_of(metric)
            if found := likelihood(result, split):
                return found.value
            metric = f"{LIKELIHOOD}/{split}"
        if self.is_likelihood and (has_diverged(result) or bound_is_wrong(result)):
            return math.nan
        return result.metrics.get(metric, math.nan)

    def choosing(self, result: Result) -> float:
        """The number that tuning reads."""
        if not self.chooses:
            return math.nan
        if not is_study(result):
            return self.value(result, self.chooses)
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


def split_of(metric: str) -> str:
    return metric.rpartition("/")[2]


def have_equal_tight_rows(results: Iterable[Result]) -> bool:
    """Whether all these runs have one version of the tight score, on the same rows."""

    def kind(result: Result) -> tuple:
        record = result.score_options("tight")
        rows = {split: own["rows"] for split, own in tight_splits(result).items()}
        return record.get("version"), rows or record.get("rows")

    results = list(results)
    return all(_is_tight(result) and kind(result) == kind(results[0]) for result in results)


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
    """The study's error, or the best estimate that the fits have of their true likelihood."""
    if is_study(results[0]):
        return Criterion(STUDY_SCORE, STUDY_ERROR if keys else "", -1)
    sound = [result for result in results if not has_diverged(result)] or results
    split = split_of(_shared(sound, [f"{LIKELIHOOD}/{split}" for split in SPLITS]) or "test")

    def name(split: str) -> str:
        if all(is_scored_whole(result, split) for result in results):
            return TIGHT
        return CORRECTED if any(likelihood(result, split) for result in results) else LIKELIHOOD

    chooses = ""
    if keys:
        unscored = [result for result in results if not likelihood(result, "validation")]
        # One run that lacks even the usual bound puts all its rivals on the one that it has.
        chooses = _validation(unscored, keys)
        if without_split(chooses) == LIKELIHOOD:
            chooses = f"{name('validation')}/validation"
    caveats = tuple(_doubts_of_tightness([r for r in results if tight_splits(r)]))
    return Criterion(f"{name(split)}/{split}", chooses, 1, caveats, is_likelihood=True)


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
        raise InputError(
            f"--score: the tight scores are of different rows or versions. Run {TIGHT_COMMAND}, or "
            "leave out --score."
        )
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
    slacks = filter(
        None,
        (slack(result, f"{LIKELIHOOD}/test") for result in estimated if not bound_is_wrong(result)),
    )
    if loose := sum(mean < -3 * error for mean, error in slacks):
        yield (
            f"Tight scores that lie below the plain bound: {loose}. Run {TIGHT_COMMAND} with more "
            "--steps. If they stay below, the proposal's log_prob is wrong."
        )
    efforts = {tuple(map(r.score_options("tight").get, EFFORT)) for r in estimated}
    if len(efforts) > 1:
        yield f"The tight scores had unequal work. Run {TIGHT_COMMAND} on all the runs at once."


def _caveats(results: Sequence[Result], name: str) -> Iterator[str]:
    """What is not known about a likelihood that the user chose to rank by."""
    tight = [result for result in results if _is_tight(result)]
    if name == TIGHT:
        if lacking := len(results) - len(tight):
            yield f"Diverged runs with no tight score count as lost: {lacking}."
        if not all(map(tight_splits, tight)):
            yield "These scores are of version 1, which misses the modes that a proposal lost."
        yield from _doubts_of_tightness(tight)
    unchecked = sum(CHECKED_SLACK not in r.metrics and r not in tight for r in results)
    if name == LIKELIHOOD and unchecked:
        yield f"The score is a lower bound that was not checked in {unchecked} of the runs."


def _validation(results: Sequence[Result], keys: Sequence[str]) -> str:
    """The one bound by which all these fits can be tuned."""
    usual, bound = f"{LIKELIHOOD}/validation", f"{BOUND}/validation"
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
