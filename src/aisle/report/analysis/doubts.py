"""Which runs need a tight score, or a better one, before a choice or a rank is settled."""

import math
from collections.abc import Collection, Iterator, Sequence
from itertools import combinations

from scipy.special import stdtrit

from aisle.experiment.results.collect import Result
from aisle.report.analysis.grouping import Runs, alike_except, free_keys
from aisle.report.analysis.likelihood import Lead, lead, likelihood, needs_a_score, unseen_slack
from aisle.report.analysis.scores import has_failed, split_of
from aisle.report.analysis.tuning import Tuning

ERRORS = 2.5  # a lead of so many of its scoring errors is no fault of the scoring
NEGLIGIBLE_NATS = 0.002
SMALL_SHARE = 0.5  # of the error over seeds, below which more rows would change little

Need = tuple[Result, str]  # a run, and one of its splits


def needs(tuning: Tuning, given_up: Collection[Result]) -> list[Need]:
    """What to score next. A method's test rows wait until its best value is known."""
    found: list[Need] = []
    for setting in tuning.settings:
        score = tuning.scores[setting.index[0]]
        methods = alike_except(setting, (*free_keys(tuning.keys), "seed"))
        if not score.is_likelihood or (len(methods) == 1 and not tuning.keys):
            continue
        chosen, waiting = [], []
        for method in methods:
            values = [_finished(runs) for runs in alike_except(method, ["seed"])]
            best = [result for result in _finished(method) if result in tuning.chosen.index]
            own = _for_choice(best, [runs for runs in values if runs], given_up)
            waiting += [(result, "validation") for result in own]
            if not own:
                chosen.append(best)
        split = split_of(score.ranks)
        found += waiting or [(result, split) for result in _for_ranks(chosen, split, given_up)]
    return list(dict.fromkeys(found))


def is_within_scoring_error(found: Lead | None) -> bool:
    """Whether the scores' own errors could turn this lead round."""
    return bool(found and abs(found.mean) < ERRORS * found.scoring_error)


def _for_choice(
    best: list[Result], values: list[list[Result]], given_up: Collection[Result]
) -> list[Result]:
    if len(values) < 2:
        return []
    if unscored := _unscored(values, "validation", given_up):
        return unscored
    doubted = []
    for rival in values:
        found = lead(best, rival, "validation")
        if rival != best and is_within_scoring_error(found) and _would_gain(found):
            doubted += _improvable([*best, *rival], "validation", given_up)
    return doubted


def _for_ranks(
    methods: list[list[Result]], split: str, given_up: Collection[Result]
) -> Iterator[Result]:
    if unscored := _unscored(methods, split, given_up):
        yield from unscored
        return
    for one, other in combinations(methods, 2):
        found = lead(one, other, split)
        if found is None:
            continue
        # A few rows may all miss the rare ones that hold most of a bound's slack.
        unseen = max(unseen_slack(result, split) for result in (*one, *other))
        found = found._replace(scoring_error=math.hypot(found.scoring_error, unseen))
        if _would_gain(found):
            margin = stdtrit(found.seeds - 1, 0.975) * found.seed_error  # NaN for one seed
            if is_within_scoring_error(found) or abs(found.mean) <= margin:
                yield from _improvable([*one, *other], split, given_up)


def _would_gain(found: Lead | None) -> bool:
    """Whether the scoring's error matters beside the seeds' own spread."""
    if found is None or found.scoring_error < NEGLIGIBLE_NATS:
        return False
    return not found.scoring_error < SMALL_SHARE * found.seed_error


def _unscored(
    groups: Sequence[list[Result]], split: str, given_up: Collection[Result]
) -> list[Result]:
    runs = (result for runs in groups for result in runs)
    return [result for result in runs if result not in given_up and needs_a_score(result, split)]


def _improvable(runs: list[Result], split: str, given_up: Collection[Result]) -> list[Result]:
    estimates = ((result, likelihood(result, split)) for result in runs if result not in given_up)
    return [result for result, found in estimates if found and found.can_improve]


def _finished(runs: Runs) -> list[Result]:
    return [result for result in runs.index if not has_failed(result)]
