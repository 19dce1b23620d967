"""Rank the estimators of each setting, each at its chosen value, and say what qualifies a rank."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import combinations, pairwise

import numpy as np
from scipy.special import stdtrit

from aisle.evaluation.history import ERROR_FLOOR
from aisle.experiment.results.collect import Result
from aisle.report.analysis.grouping import (
    LINE_KEYS,
    alike_except,
    group_by,
    line_labels,
    matches,
    setting_columns,
    telling_keys,
)
from aisle.report.analysis.tuning import (
    Tuning,
    free_keys,
    halves,
    is_lost,
    is_study,
    repeat_keys,
    validation_score,
)

FIT_SCORES = ("log_likelihood/test", "log_likelihood/validation", "log_likelihood/train")
STUDY_SCORE = "log10 b_error"
ALL_PAIRS_UP_TO = 20  # beyond it, each estimator meets the best and its neighbours


@dataclass
class Entry:
    """One estimator at its chosen value. `scores` has one for each sound seed or replicate."""

    estimator: str
    values: dict[str, str]
    scores: dict[str, float]
    validation: float
    row_se: float
    notes: list[str] = field(default_factory=list)
    rank: int | None = None

    @property
    def mean(self) -> float:
        return _mean(list(self.scores.values()))

    @property
    def se(self) -> float:
        return _standard_error(list(self.scores.values()))


@dataclass(frozen=True)
class Difference:
    """The first's score less the second's, on the seeds that both have, with a 95% interval."""

    first: str
    second: str
    mean: float
    low: float
    high: float
    pairs: int

    @property
    def verdict(self) -> str:
        if self.pairs < 2:
            return "too few pairs"
        return "cannot be told apart" if self.low <= 0 <= self.high else "differ"


@dataclass(frozen=True)
class Ranking:
    """One setting. `unit` is what the errors are over: seed or replicate."""

    setting: dict[str, str]
    score: str
    unit: str
    keys: tuple[str, ...]
    criterion: str
    entries: list[Entry]
    differences: list[Difference]

    def from_best(self, entry: Entry) -> Difference | None:
        pair = (entry.estimator, self.entries[0].estimator)
        return next((d for d in self.differences if (d.first, d.second) == pair), None)


def rank(tuning: Tuning) -> list[Ranking]:
    """The study is ranked only when it is tuned. Otherwise its findings compare its cells."""
    runs = [*tuning.tried, *tuning.failed]
    if not tuning.tried or not (tuning.keys or runs[0].settings["task"] == "fit"):
        return []
    free = (*LINE_KEYS, *free_keys(tuning.keys), *repeat_keys(runs[0]))
    groups = alike_except(runs, free)
    always = ("model", "D", "K") if is_study(runs[0]) else ("model", "data", "K")
    columns = setting_columns(groups, free, [key for key in always if key not in free])
    chosen = {result.run.id for result in tuning.chosen}
    rankings = [
        _ranking(group, setting, tuning.keys, chosen)
        for group, setting in zip(groups, columns, strict=True)
    ]
    return sorted(rankings, key=lambda r: [(_number(v) or 0, v) for v in r.setting.values()])


def paired_difference(first: Entry, second: Entry) -> Difference:
    gaps = [x - second.scores[seed] for seed, x in first.scores.items() if seed in second.scores]
    mean, margin = _mean(gaps), float(stdtrit(len(gaps) - 1, 0.975)) * _standard_error(gaps)
    names = first.estimator, second.estimator
    return Difference(*names, mean, mean - margin, mean + margin, len(gaps))


def _ranking(
    runs: list[Result], setting: dict[str, str], keys: tuple[str, ...], chosen: set[str]
) -> Ranking:
    study, sound = is_study(runs[0]), [r for r in runs if not is_lost(r)]
    shared = (name for name in FIT_SCORES if all(name in r.metrics for r in sound))
    score, unit = (STUDY_SCORE, "replicate") if study else (next(shared, FIT_SCORES[0]), "seed")
    labels, seeds = line_labels(runs, keys), {r.settings["seed"] for r in runs}
    rivals, free = group_by(runs, lambda result: labels[result.run.id]), free_keys(keys)
    # Tuning a group, such as optimiser, also chooses among the options swept under it.
    for other in telling_keys([r.settings for r in runs]):
        if matches(other, free) and len(_by_value(runs, (*keys, other))) > len(
            _by_value(runs, keys)
        ):
            keys = (*keys, other)
    entries = [_entry(name, own, keys, chosen, score, seeds) for name, own in rivals.items()]

    entries.sort(key=lambda e: (not e.scores, e.mean * (1 if study else -1) if e.scores else 0))
    ranked = [entry for entry in entries if entry.scores]
    places: dict[float, int] = {}
    for place, entry in enumerate(ranked, 1):
        entry.rank = places.setdefault(entry.mean, place)
    differences = [paired_difference(behind, ahead) for ahead, behind in _pairs(ranked)]
    _note_differences(ranked, differences, unit)
    criterion = sound[0].criterion if sound else ""
    return Ranking(setting, score, unit, keys, criterion, entries, differences)


def _entry(
    name: str, runs: list[Result], keys: Sequence[str], chosen: set[str], score: str, seeds: set
) -> Entry:
    by_value = _by_value(runs, keys)
    best = next((v for v, own in by_value.items() if any(r.run.id in chosen for r in own)), None)
    sound = [] if best is None else [r for r in by_value[best] if not is_lost(r)]
    if best is None or not sound:
        return Entry(name, {}, {}, math.nan, math.nan, ["Every run failed or diverged."])

    if is_study(sound[0]):
        errors = np.log10(halves(sound[0])[1].clip(min=ERROR_FLOOR))
        scores = {str(i): float(x) for i, x in enumerate(errors) if np.isfinite(x)}
        lost = len(errors) - len(scores)
        notes = [f"The mean lacks {lost} of {len(errors)} replicates, which diverged."] * bool(lost)
    else:
        scores = {r.settings["seed"]: r.metrics.get(score, math.nan) for r in sound}
        notes = list(_missing_seeds(by_value[best], seeds))
    if len(scores) == 1:
        unit = "replicate" if is_study(sound[0]) else "seed"
        notes.append(f"One {unit}, so no error over {unit}s.")
    notes += _grid_notes(keys, best, by_value)
    values = dict(zip(keys, best, strict=True))
    validation = _mean([validation_score(r) for r in sound]) if keys else math.nan
    row_se = _mean([r.metrics.get(f"{score}_se", math.nan) for r in sound])
    return Entry(name, values, scores, validation, row_se, notes)


def _by_value(runs: list[Result], keys: Sequence[str]) -> dict[tuple, list[Result]]:
    return group_by(runs, lambda r: tuple(r.settings.get(key, "unset") for key in keys))


def _missing_seeds(runs: list[Result], seeds: set[str]) -> Iterator[str]:
    lost = group_by(filter(is_lost, runs), lambda r: "diverged" if len(r.steps) else "failed")
    for cause, own in lost.items():
        named = _seeds([r.settings["seed"] for r in own])
        yield f"The mean lacks {named}, which {cause}, and so may flatter."
    if absent := seeds - {r.settings["seed"] for r in runs}:
        yield f"No result for {_seeds(list(absent))}."


def _grid_notes(
    keys: Sequence[str], best: tuple, tried: dict[tuple, list[Result]]
) -> Iterator[str]:
    for index, key in enumerate(keys):
        values = {value[index] for value in tried}
        grid = [number for number in map(_number, values) if number is not None]
        if len(values) == 1 and best[index] != "unset":
            yield f"Only one {key} was tried."
        elif grid and (number := _number(best[index])) in (min(grid), max(grid)):
            end = (
                "only number" if len(grid) == 1 else "lowest" if number == min(grid) else "highest"
            )
            yield f"The best {key} is at the edge of the grid: the {end} tried."
    for value, runs in sorted(tried.items()):
        if value != best and (lost := sum(map(is_lost, runs))):
            named = ", ".join(f"{key}={v}" for key, v in zip(keys, value, strict=True))
            yield f"At {named}, {lost} of {len(runs)} runs failed or diverged."


def _pairs(ranked: list[Entry]) -> list[tuple[Entry, Entry]]:
    if len(ranked) <= ALL_PAIRS_UP_TO:
        return list(combinations(ranked, 2))
    return [*((ranked[0], entry) for entry in ranked[1:]), *pairwise(ranked[1:])]


def _note_differences(ranked: list[Entry], differences: list[Difference], unit: str) -> None:
    """Each pair is noted once, beside the one that ranks lower."""
    repeated = {entry.estimator: entry for entry in ranked if len(entry.scores) > 1}
    unsettled: dict[tuple[str, str], list[str]] = {}
    for difference in differences:
        if difference.verdict != "differ" and difference.first in repeated:
            unsettled.setdefault((difference.first, difference.verdict), []).append(
                difference.second
            )
    for (name, verdict), others in unsettled.items():
        few = verdict == "too few pairs"
        start = (
            f"Shares too few {unit}s to be compared with" if few else "Cannot be told apart from"
        )
        repeated[name].notes.insert(0, f"{start} {', '.join(others)}.")


def _seeds(seeds: list[str]) -> str:
    return f"seed{'s' * (len(seeds) > 1)} {', '.join(sorted(seeds, key=int))}"


def _number(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None


def _mean(values: list[float]) -> float:
    return math.fsum(values) / len(values) if values else math.nan


def _standard_error(values: list[float]) -> float:
    return float(np.std(values, ddof=1)) / math.sqrt(len(values)) if len(values) > 1 else math.nan
