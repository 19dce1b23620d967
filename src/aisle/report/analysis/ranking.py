"""Rank the methods of each setting, each at its chosen value, and say what qualifies a rank."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations, pairwise
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from aisle.experiment.results.collect import Result
from aisle.report.analysis.doubts import is_within_scoring_error
from aisle.report.analysis.grouping import (
    UNSET,
    Runs,
    describe,
    free_keys,
    matches,
    method_labels,
    split,
    telling_keys,
    telling_settings,
    titles,
)
from aisle.report.analysis.likelihood import (
    bound_is_wrong,
    lead,
    needs_a_score,
    was_improving,
)
from aisle.report.analysis.scores import (
    LIKELIHOOD,
    STUDY_SCORE,
    Criterion,
    could_overtake,
    halves,
    has_diverged,
    has_failed,
    has_reached_rounding,
    is_study,
    slack,
    split_of,
)
from aisle.report.analysis.tuning import Tuning, repeat_keys
from aisle.report.analysis.verdicts import UNDECIDED
from aisle.report.words import Mention, key_words
from aisle.scores.history import ERROR_FLOOR

ALL_PAIRS_UP_TO = 20  # beyond it, each estimator meets the best and its neighbours
ROUNDING = 1e-6  # of a score: a few of float32's smallest steps
INTERVAL = ["difference", "low", "high"]
DIFFER, LEVEL, UNTESTED = "differ", "cannot be told apart", "too few pairs"  # a pair's verdicts
WITHOUT_SCORE = "Leave out --score to settle that."
AT_ROUNDING_NOTE = "Its error fell to rounding level, so its final value says little."


@dataclass(frozen=True)
class Ranking:
    """The methods of one setting, best first."""

    setting: dict[str, str]
    title: str
    runs: Runs
    score: Criterion
    unit: str  # what the errors are over: seed or replicate
    keys: tuple[str, ...]  # the tuned ones
    entries: pd.DataFrame  # a row for each method, with its difference from the best
    differences: pd.DataFrame  # a row for each pair
    faults: tuple[str, ...] = ()  # why some of its runs could not be scored
    question: str = ""  # a title in the author's own words

    @property
    def warnings(self) -> list[str]:
        """Why the ranking as a whole may mislead."""
        if not self.entries["doubted"].any():
            return list(self.score.caveats)
        if not self.score.is_likelihood:
            return [f"The slack could change this ranking. {WITHOUT_SCORE}", *self.score.caveats]
        doubt = (
            "Some ranks are undecided, since runs that have only their own lower bound could be "
            "better than it says."
        )
        reasons = (f"A run could not be scored: {fault}" for fault in self.faults[:2])
        return [doubt, *reasons, *self.score.caveats]


def rank(tuning: Tuning, faults: Mapping[Result, str] | None = None) -> list[Ranking]:
    """A ranking for each setting. `faults` tells why some runs could not be scored."""
    if not tuning.settings:
        return []
    first = tuning.finished.index[0]
    free = (*tuning.method_keys, *free_keys(tuning.keys), *repeat_keys(first))
    always = ["model", "D" if is_study(first) else "data", "K"]
    if "estimator" not in tuning.compared:
        always.append("estimator")
    settings = telling_settings(tuning.settings, free, always)
    parts = zip(tuning.settings, settings, titles(settings), strict=True)
    rankings = [_ranking(*part, tuning, faults or {}) for part in parts]
    return sorted(rankings, key=lambda r: [(_number(v) or 0, v) for v in r.setting.values()])


def standard_error(values: ArrayLike) -> Any:
    """The standard error of the mean along the first axis. It is NaN for fewer than two values."""
    repeats = np.asarray(values, float)
    if len(repeats) < 2:
        return repeats.sum(0) * np.nan  # NaN in the shape of a mean
    return repeats.std(0, ddof=1) / math.sqrt(len(repeats))


def _ranking(
    runs: Runs, setting: dict[str, str], title: str, tuning: Tuning, faults: Mapping[Result, str]
) -> Ranking:
    score, unit = tuning.scores[runs.index[0]], "replicate" if is_study(runs.index[0]) else "seed"
    keys, free = tuning.keys, free_keys(tuning.keys)
    # Tuning a group, such as optimiser, also chooses among the options swept under it.
    for other in telling_keys(runs):
        if matches(other, free) and len(split(runs, (*keys, other))) > len(split(runs, keys)):
            keys = (*keys, other)

    entries = pd.DataFrame(
        {"estimator": name, **_entry(own, keys, tuning, unit, set(runs["seed"]))}
        for name, own in runs.groupby(method_labels(runs, free, tuning.compared), sort=False)
    )
    entries["mean"] = [_mean(list(scores.values())) for scores in entries["scores"]]
    entries["se"] = [standard_error(list(scores.values())) for scores in entries["scores"]]
    entries["seeds"] = entries["scores"].map(len)
    entries = _in_order(entries, score.sign, unit).set_index("estimator")

    differences = _differences(entries[entries["seeds"] > 0])
    if score.is_likelihood:
        _weigh_scoring(entries, differences, split_of(score.ranks))
    else:
        _note_slack(entries, score)
    _note_differences(entries, differences, unit)
    from_best = differences[differences["minus"] == entries.index[0]].set_index("estimator")
    entries = entries.join(from_best[INTERVAL].astype(float)).reset_index()
    reasons = tuple(dict.fromkeys(faults[result] for result in runs.index if result in faults))
    return Ranking(setting, title, runs, score, unit, keys, entries, differences, reasons)


def _in_order(entries: pd.DataFrame, sign: int, unit: str) -> pd.DataFrame:
    """Rank the methods by how many others beat them, on the seeds that both have."""
    rows = entries[entries["seeds"] > 0].to_dict("index")

    def beats(one: dict, other: dict) -> bool:
        gap = _mean(_gaps(one, other) or [one["mean"] - other["mean"]])
        return sign * gap > 0 and not _is_rounding(gap, one, other)

    losses = {i: sum(beats(other, row) for other in rows.values()) for i, row in rows.items()}
    entries = entries.assign(rank=pd.Series(losses, dtype=float).rank(method="min").astype("Int64"))
    for index, row in rows.items():
        ahead = (other for i, other in rows.items() if losses[i] < losses[index])
        if any(sign * (row["mean"] - other["mean"]) > 0 for other in ahead):
            row["notes"].append(f"It is ranked on the {unit}s that it shares, and not by its mean.")
    return entries.sort_values(["rank", "mean"], ascending=[True, sign < 0], kind="stable")


def _gaps(one: dict, other: dict) -> list[float]:
    """One method's score minus the other's, on each seed that both have."""
    return [x - other["scores"][s] for s, x in one["scores"].items() if s in other["scores"]]


def _is_rounding(gap: float, one: dict, other: dict) -> bool:
    is_small = abs(gap) <= ROUNDING * max(abs(one["mean"]), abs(other["mean"]))
    return bool(is_small or (one["at_rounding"] and other["at_rounding"]))


def _entry(
    runs: Runs, keys: Sequence[str], tuning: Tuning, unit: str, seeds: set[str]
) -> dict[str, Any]:
    """One method at its chosen values, with a score for each sound seed or replicate."""
    by_value, score = split(runs, keys), tuning.scores[runs.index[0]]
    best = next((v for v, own in by_value.items() if tuning.has_chosen(own)), next(iter(by_value)))
    chosen = list(by_value[best].index)
    sound = [result for result in chosen if not score.loses(result)]
    # Each value that lost to the chosen one, unless failures barred it whatever it scored.
    rivals = {
        describe(zip(keys, value, strict=True)): list(own.index)
        for value, own in sorted(by_value.items())
        if value != best and _failed_share(own) <= _failed_share(by_value[best])
    }
    doubts = list(_doubts_of_choice(chosen, rivals, score))
    is_bound = score.name == LIKELIHOOD
    error = _mean([r.metrics.get(f"{score.ranks}_se", math.nan) for r in sound])
    improving = [r.settings["seed"] for r in sound if not is_study(r) and was_improving(r)]
    entry = {
        "chosen": chosen,
        "doubted": bool(doubts),
        "incomplete": len(sound) < len(chosen),  # its mean lacks what failed or diverged
        "at_rounding": False,
        "at_edge": any(_edge(best, by_value, index) for index in range(len(keys))),
        "unconverged": bool(improving),
        "row_se": error if is_bound else math.nan,
        "score_se": math.nan if is_bound else error,
        "slack": _mean([(slack(r, score.ranks) or [math.nan])[0] for r in sound if is_bound]),
    }
    remarks = [*doubts, *_bound_notes(chosen)]
    if not sound:
        lost_all = [] if any(map(bound_is_wrong, chosen)) else ["Every run failed or diverged."]
        return entry | {"scores": {}, "notes": [*remarks, *lost_all]}

    if is_study(sound[0]):
        scores, lost = _replicates(sound[0], score)
        at_rounding = has_reached_rounding(sound[0])
        entry |= {"incomplete": lost > 0, "at_rounding": at_rounding}
        notes = []
        if lost:
            total = len(scores) + lost
            notes.append(f"The mean lacks {lost} of {total} replicates, which diverged.")
        if at_rounding:
            notes.append(AT_ROUNDING_NOTE)
    else:
        scores = {r.settings["seed"]: score.value(r, score.ranks) for r in sound}
        notes = list(_seed_notes(by_value[best], seeds, score))
        if improving:
            notes.append(f"Not converged: {_seeds(improving)} still improved at the last step.")
        if score.is_likelihood:
            for name, own in rivals.items():
                if is_within_scoring_error(lead(chosen, own, "validation")):
                    notes.append(f"{name} did as well, to within the scores' errors.")
    if len(scores) == 1:
        notes.append(f"One {unit}, so no error over {unit}s.")
    return entry | {
        **dict(zip(keys, best, strict=True)),
        "scores": scores,
        "validation": _mean(list(map(score.choosing, sound))),
        "notes": [*remarks, *notes, *_grid_notes(keys, best, by_value, score)],
    }


def _doubts_of_choice(
    chosen: list[Result], rivals: dict[str, list[Result]], score: Criterion
) -> Iterator[str]:
    """A note for each value that might beat the chosen one on the true likelihood."""
    for name, own in rivals.items():
        if not score.is_likelihood:
            if could_overtake(own, chosen, score.chooses):
                yield f"With its slack, {name} could be the better choice. {WITHOUT_SCORE}"
        elif any(_has_only_a_bound(result, "validation") for result in own):
            yield f"Undecided: {name} has only a lower bound, and could be the better choice."


def _has_only_a_bound(result: Result, split: str) -> bool:
    return not has_failed(result) and needs_a_score(result, split)


def _bound_notes(chosen: list[Result]) -> Iterator[str]:
    if wrong := [result.settings["seed"] for result in chosen if bound_is_wrong(result)]:
        yield (
            f"The bound of {_seeds(wrong)} lies above the likelihood, so it ranks nothing. The "
            "proposal's log_prob is not the density of its draws."
        )


def _weigh_scoring(entries: pd.DataFrame, differences: pd.DataFrame, split: str) -> None:
    """Withhold the ranks and verdicts that a missing or a rough score leaves open."""
    chosen = entries["chosen"]
    if len(chosen) < 2:
        return
    is_bare = chosen.map(lambda runs: any(_has_only_a_bound(run, split) for run in runs))
    is_open = (is_bare | entries["doubted"]).astype(bool)
    for index, pair in differences.iterrows():
        behind, ahead = pair["estimator"], pair["minus"]
        if is_open[behind] or is_open[ahead]:
            differences.loc[index, ["low", "high", "verdict"]] = math.nan, math.nan, UNDECIDED
        elif is_within_scoring_error(lead(chosen[ahead], chosen[behind], split)):
            differences.loc[index, "verdict"] = LEVEL
    # A lower bound may rise past any method above it, and cannot fall past one below.
    undecided = is_open[::-1].cummax()[::-1]
    entries.loc[undecided, "rank"] = pd.NA
    entries["doubted"] = undecided
    for name in entries.index[undecided]:
        why = ", as it has only a lower bound" if is_bare[name] else ""
        entries["notes"][name].insert(0, f"Its rank is undecided{why}.")


def _replicates(result: Result, score: Criterion) -> tuple[dict[str, float], int]:
    """The scores of the replicates that played no part in tuning, and how many diverged."""
    both = halves(result, score.ranks)
    values = both[1] if score.chooses else np.concatenate(both)
    if score.ranks == STUDY_SCORE:
        values = np.log10(values.clip(min=ERROR_FLOOR))
    scores = {str(i): float(x) for i, x in enumerate(values) if np.isfinite(x)}
    return scores, len(values) - len(scores)


def _failed_share(runs: Runs) -> float:
    return sum(map(has_failed, runs.index)) / len(runs)


def _seed_notes(runs: Runs, seeds: set[str], score: Criterion) -> Iterator[str]:
    """Notes on the `seeds` that these runs' mean lacks, and on diverged ones that it has."""
    if kept := [r.settings["seed"] for r in runs.index if has_diverged(r) and not score.loses(r)]:
        yield f"The mean includes {_seeds(kept)}, whose own bound diverged."
    lost = runs["seed"][list(map(score.loses, runs.index))]
    for failed, own in lost.groupby(has_failed, sort=False):
        cause = "failed" if failed else "diverged"
        yield f"The mean lacks {_seeds(list(own))}, which {cause}, and so may flatter."
    if absent := seeds - set(runs["seed"]):
        yield f"No result for {_seeds(list(absent))}."


def _grid_notes(
    keys: Sequence[str], best: tuple, tried: dict[tuple, Runs], score: Criterion
) -> Iterator[str]:
    """Notes on a best value at the edge of its grid, and on other values that lost runs."""
    for index, key in enumerate(keys):
        values = {value[index] for value in tried}
        if len(values) == 1 and best[index] != UNSET:
            yield f"Only one {key_words(key)} was tried."
        elif end := _edge(best, tried, index):
            yield f"The best {key_words(key)} is at the edge of the grid: the {end} tried."
    for value, runs in sorted(tried.items()):
        if value != best and (lost := sum(map(score.loses, runs.index))):
            named = ", ".join(f"{key_words(key)} {v}" for key, v in zip(keys, value, strict=True))
            yield f"At {named}, {lost} of {len(runs)} runs failed or diverged."


def _edge(best: tuple, tried: dict[tuple, Runs], index: int) -> str:
    """Which end of a tuned key's grid the best value is, if it is one."""
    grid = {number for value in tried if (number := _number(value[index])) is not None}
    if not grid or (number := _number(best[index])) not in (min(grid), max(grid)):
        return ""
    if len(grid) == 1:
        return "only number"
    return "lowest" if number == min(grid) else "highest"


def _differences(entries: pd.DataFrame) -> pd.DataFrame:
    """Each method's score minus a better one's, on the seeds of both, with a 95% interval."""
    methods = entries.to_dict("index")
    names, rows = list(methods), []
    pairs = list(combinations(names, 2))
    if len(names) > ALL_PAIRS_UP_TO:
        pairs = [*pairs[: len(names) - 1], *pairwise(names[1:])]
    for ahead, behind in pairs:
        gaps = _gaps(methods[behind], methods[ahead])
        mean, margin = _mean(gaps), stdtrit(len(gaps) - 1, 0.975) * standard_error(gaps)
        if _is_rounding(mean, methods[behind], methods[ahead]):
            verdict = LEVEL
        elif len(gaps) < 2:
            verdict = UNTESTED
        elif abs(mean) <= margin:
            verdict = LEVEL
        else:
            verdict = DIFFER
        rows.append((behind, ahead, mean, mean - margin, mean + margin, len(gaps), verdict))
    return pd.DataFrame(rows, columns=["estimator", "minus", *INTERVAL, "pairs", "verdict"])


def _note_differences(entries: pd.DataFrame, differences: pd.DataFrame, unit: str) -> None:
    """Note each pair that is not told apart, beside the one that ranks lower."""
    starts = {
        UNTESTED: f"Shares too few {unit}s to be compared with",
        LEVEL: "Cannot be told apart from",
    }
    pairs = differences.groupby(["estimator", "verdict"], sort=False)["minus"]
    for (name, verdict), others in pairs:
        if verdict == LEVEL or (verdict == UNTESTED and entries["seeds"][name] > 1):
            entries["notes"][name].insert(0, Mention(starts[verdict], others))


def _note_slack(entries: pd.DataFrame, score: Criterion) -> None:
    """Note each method that its slack could lift above one that ranks higher."""
    methods = list(entries["chosen"].items())
    for place, (name, runs) in enumerate(methods):
        ahead = [str(n) for n, own in methods[:place] if could_overtake(runs, own, score.ranks)]
        if ahead:
            note = Mention("With its slack, it could rank above", ahead, f" {WITHOUT_SCORE}")
            entries["notes"].iloc[place].insert(0, note)
            entries.loc[str(name), "doubted"] = True


def _seeds(seeds: list[str]) -> str:
    noun = "seeds" if len(seeds) > 1 else "seed"
    return f"{noun} {', '.join(sorted(seeds, key=int))}"


def _number(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None


def _mean(values: list[float]) -> float:
    """The mean, summed exactly, so that equal scores tie in whatever order they ran."""
    return math.fsum(values) / len(values) if values else math.nan
