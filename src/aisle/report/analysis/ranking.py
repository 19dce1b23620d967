"""Rank the estimators of each setting, each at its chosen value, and say what qualifies a rank."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations, pairwise
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from aisle.evaluation.history import ERROR_FLOOR
from aisle.report.analysis.grouping import (
    METHOD_KEYS,
    UNSET,
    Runs,
    alike_except,
    matches,
    method_labels,
    split,
    telling_keys,
    telling_settings,
)
from aisle.report.analysis.tuning import (
    Tuning,
    free_keys,
    halves,
    has_failed,
    is_lost,
    is_study,
    repeat_keys,
    validation_score,
)

FIT_SCORES = ("log_likelihood/test", "log_likelihood/validation", "log_likelihood/train")
STUDY_SCORE = "log10 b_error"
ALL_PAIRS_UP_TO = 20  # beyond it, each estimator meets the best and its neighbours
INTERVAL = ["difference", "low", "high"]


@dataclass(frozen=True)
class Ranking:
    """The methods of one setting, best first."""

    setting: dict[str, str]
    score: str  # the metric that ranks
    unit: str  # what the errors are over: seed or replicate
    keys: tuple[str, ...]  # the tuned ones
    criterion: str  # the metric that tuned them
    entries: pd.DataFrame  # a row for each method, with its difference from the best
    differences: pd.DataFrame  # a row for each pair


def rank(tuning: Tuning) -> list[Ranking]:
    """A ranking for each setting. The study has none unless it is tuned: its findings serve."""
    first = tuning.finished.index[0]
    if not (tuning.keys or first.settings["task"] == "fit"):
        return []
    free = (*METHOD_KEYS, *free_keys(tuning.keys), *repeat_keys(first))
    groups = alike_except(tuning.runs, free)
    settings = telling_settings(groups, free, ("model", "D" if is_study(first) else "data", "K"))
    rankings = [_ranking(*pair, tuning) for pair in zip(groups, settings, strict=True)]
    return sorted(rankings, key=lambda r: [(_number(v) or 0, v) for v in r.setting.values()])


def standard_error(values: ArrayLike) -> Any:
    """The standard error of the mean along the first axis. It is NaN for fewer than two values."""
    repeats = np.asarray(values, float)
    if len(repeats) < 2:
        return repeats.sum(0) * np.nan
    return repeats.std(0, ddof=1) / math.sqrt(len(repeats))


def _ranking(runs: Runs, setting: dict[str, str], tuning: Tuning) -> Ranking:
    study, sound = is_study(runs.index[0]), [r for r in runs.index if not is_lost(r)]
    shared = (name for name in FIT_SCORES if all(name in r.metrics for r in sound))
    score, unit = (STUDY_SCORE, "replicate") if study else (next(shared, FIT_SCORES[0]), "seed")
    keys, free = tuning.keys, free_keys(tuning.keys)
    # Tuning a group, such as optimiser, also chooses among the options swept under it.
    for other in telling_keys(runs):
        if matches(other, free) and len(split(runs, (*keys, other))) > len(split(runs, keys)):
            keys = (*keys, other)

    entries = pd.DataFrame(
        {"estimator": name, **_entry(own, keys, tuning, score, unit, set(runs["seed"]))}
        for name, own in runs.groupby(method_labels(runs, free), sort=False)
    )
    entries["mean"] = [_mean(list(scores.values())) for scores in entries["scores"]]
    entries["se"] = [standard_error(list(scores.values())) for scores in entries["scores"]]
    entries["seeds"] = entries["scores"].map(len)
    entries["rank"] = entries["mean"].rank(method="min", ascending=study).astype("Int64")
    entries = entries.sort_values("rank", kind="stable").set_index("estimator")

    differences = _differences(entries["scores"][entries["seeds"] > 0].to_dict())
    _note_differences(entries, differences, unit)
    from_best = differences[differences["minus"] == entries.index[0]].set_index("estimator")
    entries = entries.join(from_best[INTERVAL].astype(float)).reset_index()
    criterion = tuning.criterion if sound else ""
    return Ranking(setting, score, unit, keys, criterion, entries, differences)


def _entry(
    runs: Runs, keys: Sequence[str], tuning: Tuning, score: str, unit: str, seeds: set[str]
) -> dict[str, Any]:
    """One method at its chosen values, with a score for each sound seed or replicate."""
    by_value = split(runs, keys)
    best = next((value for value, own in by_value.items() if tuning.has_chosen(own)), None)
    sound = [] if best is None else [r for r in by_value[best].index if not is_lost(r)]
    if best is None or not sound:
        return {"scores": {}, "row_se": math.nan, "notes": ["Every run failed or diverged."]}

    if is_study(sound[0]):
        errors = np.log10(halves(sound[0])[1].clip(min=ERROR_FLOOR))
        scores = {str(i): float(x) for i, x in enumerate(errors) if np.isfinite(x)}
        lost = len(errors) - len(scores)
        notes = [f"The mean lacks {lost} of {len(errors)} replicates, which diverged."] * bool(lost)
    else:
        scores = {r.settings["seed"]: r.metrics.get(score, math.nan) for r in sound}
        notes = list(_missing_seeds(by_value[best], seeds))
    if len(scores) == 1:
        notes.append(f"One {unit}, so no error over {unit}s.")
    return dict(zip(keys, best, strict=True)) | {
        "scores": scores,
        "row_se": _mean([r.metrics.get(f"{score}_se", math.nan) for r in sound]),
        "validation": _mean([validation_score(r, tuning.criterion) for r in sound]),
        "notes": [*notes, *_grid_notes(keys, best, by_value)],
    }


def _missing_seeds(runs: Runs, seeds: set[str]) -> Iterator[str]:
    """Notes on the `seeds` that these runs' mean lacks."""
    lost = runs["seed"][list(map(is_lost, runs.index))]
    for failed, own in lost.groupby(has_failed, sort=False):
        cause = "failed" if failed else "diverged"
        yield f"The mean lacks {_seeds(list(own))}, which {cause}, and so may flatter."
    if absent := seeds - set(runs["seed"]):
        yield f"No result for {_seeds(list(absent))}."


def _grid_notes(keys: Sequence[str], best: tuple, tried: dict[tuple, Runs]) -> Iterator[str]:
    """Notes on a best value at the edge of its grid, and on other values that lost runs."""
    for index, key in enumerate(keys):
        values = {value[index] for value in tried}
        grid = [number for number in map(_number, values) if number is not None]
        if len(values) == 1 and best[index] != UNSET:
            yield f"Only one {key} was tried."
        elif grid and (number := _number(best[index])) in (min(grid), max(grid)):
            end = (
                "only number" if len(grid) == 1 else "lowest" if number == min(grid) else "highest"
            )
            yield f"The best {key} is at the edge of the grid: the {end} tried."
    for value, runs in sorted(tried.items()):
        if value != best and (lost := sum(map(is_lost, runs.index))):
            named = ", ".join(f"{key}={v}" for key, v in zip(keys, value, strict=True))
            yield f"At {named}, {lost} of {len(runs)} runs failed or diverged."


def _differences(scores: dict[str, dict[str, float]]) -> pd.DataFrame:
    """Each method's score minus a better one's, on the seeds of both, with a 95% interval."""
    names, rows = list(scores), []
    pairs = list(combinations(names, 2))
    if len(names) > ALL_PAIRS_UP_TO:
        pairs = [*pairs[: len(names) - 1], *pairwise(names[1:])]
    for ahead, behind in pairs:
        gaps = [x - scores[ahead][s] for s, x in scores[behind].items() if s in scores[ahead]]
        mean, margin = _mean(gaps), stdtrit(len(gaps) - 1, 0.975) * standard_error(gaps)
        verdict = "cannot be told apart" if abs(mean) <= margin else "differ"
        verdict = verdict if len(gaps) > 1 else "too few pairs"
        rows.append((behind, ahead, mean, mean - margin, mean + margin, len(gaps), verdict))
    return pd.DataFrame(rows, columns=["estimator", "minus", *INTERVAL, "pairs", "verdict"])


def _note_differences(entries: pd.DataFrame, differences: pd.DataFrame, unit: str) -> None:
    """Note each pair that is not told apart, beside the one that ranks lower."""
    starts = {
        "too few pairs": f"Shares too few {unit}s to be compared with",
        "cannot be told apart": "Cannot be told apart from",
    }
    pairs = differences.groupby(["estimator", "verdict"], sort=False)["minus"]
    for (name, verdict), others in pairs:
        if verdict in starts and entries["seeds"][name] > 1:
            entries["notes"][name].insert(0, f"{starts[verdict]} {', '.join(others)}.")


def _seeds(seeds: list[str]) -> str:
    return f"seed{'s' * (len(seeds) > 1)} {', '.join(sorted(seeds, key=int))}"


def _number(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None


def _mean(values: list[float]) -> float:
    """The mean, summed exactly, so that equal scores tie in whatever order they ran."""
    return math.fsum(values) / len(values) if values else math.nan
