"""Which runs make one line of a figure, what the legend calls it, and its mean over seeds."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from aisle.experiment.store.records import shortened
from aisle.report.analysis.grouping import (
    COMPARED,
    SAMPLER_KEYS,
    UNSET,
    Runs,
    alike_except,
    describe,
    differing_keys,
    free_keys,
    is_worth_naming,
    split,
    titled,
    variant_keys,
)
from aisle.report.analysis.ranking import standard_error
from aisle.report.analysis.tuning import Tuning
from aisle.report.figures.looks import BUILT_IN, Styles
from aisle.report.words import key_words

RATE_KEYS = ("optimiser.rate", "optimiser.theta.rate")
MOST_LINES = 12
LONGEST_VALUE, MOST_LISTED = 30, 4


@dataclass(frozen=True)
class Line:
    """The runs of one method in a figure. `label` is its `name` with its own settings."""

    name: str
    label: str
    style: dict[str, Any]
    runs: Runs


def figure_groups(
    tuning: Tuning, varied: Sequence[str], always: Sequence[str]
) -> Iterator[tuple[Runs, str, tuple[str, ...]]]:
    """Each figure's chosen runs, its title, and the keys of which each line has its own value.

    The runs of a figure differ only in their method, the `varied` keys and the tuned ones, and in
    their rates if each estimator has just one.
    """
    varied = (*varied, *tuning.method_keys, "estimator", "estimator.", *SAMPLER_KEYS)
    free, groups = (*varied, *free_keys(tuning.keys)), []
    for group in alike_except(tuning.chosen, (*free, *RATE_KEYS)):
        methods = split(group, ["estimator", "sampler"]).values()
        mixed = any(differing_keys(own, free) for own in methods)
        groups += alike_except(group, free) if mixed else [group]
    for group, title in titled(groups, (*varied, *tuning.keys), always):
        rates = [key for key in RATE_KEYS if key in differing_keys(group, tuning.compared)]
        yield group, title, tuple(dict.fromkeys([*tuning.keys, *rates]))


def line_sets(
    runs: Runs, styles: Styles, own: Sequence[str] = (), compared: Sequence[str] = COMPARED
) -> list[list[Line]]:
    """A line for each method, in sets of nearly equal size that are few enough for one panel.

    Each line's label names its values of the keys in `own`.
    """
    lines, known, others = [], list(BUILT_IN), [key for key in compared if key != "estimator"]
    by_estimator = {part.index[0].estimator: part for part in split(runs, ["estimator"]).values()}
    for estimator in sorted(by_estimator, key=lambda e: ([*known, e].index(e), e)):
        runs = by_estimator[estimator]
        keys = [*others, *variant_keys(runs, free_keys(own), [*COMPARED, *others])]
        for members in split_by_size(runs, keys).values():
            told = [key for key in keys if is_worth_naming(key, members, compared)]
            variant = describe((k.removeprefix("estimator."), members[k].iloc[0]) for k in told)
            name = styles.words.method(f"{estimator} ({variant})" if variant else estimator)
            chosen = ", ".join(_setting(key, members) for key in own if values_of(members, key))
            label = f"{name}, {chosen}" if chosen else name
            lines.append(Line(name, label, styles.line(estimator, variant), members))
    size = math.ceil(len(lines) / math.ceil(len(lines) / MOST_LINES))
    return [lines[start : start + size] for start in range(0, len(lines), size)]


def runs_of(lines: Iterable[Line]) -> Runs:
    return pd.concat([line.runs for line in lines])


def split_by_size(runs: Runs, keys: Sequence[str]) -> dict[tuple, Runs]:
    """`split`, in the order of the values."""
    return dict(sorted(split(runs, keys).items(), key=lambda item: [*map(by_size, item[0])]))


def values_of(runs: Runs, key: str) -> list[str]:
    """The values of `key` in the runs that set it, in order."""
    return sorted(set(runs.get(key, ())) - {UNSET}, key=by_size)


def by_size(value: str) -> tuple[float, str]:
    """A sort key that puts numbers in their order, and then words."""
    try:
        return float(value), value
    except ValueError:
        return math.inf, value


def mean_and_error(values: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """The mean and its standard error along the first axis. What is not finite becomes NaN."""
    seeds = np.where(np.isfinite(values), values, np.nan)
    return seeds.mean(0), standard_error(seeds)


def mean_curve(
    curves: Sequence[tuple[np.ndarray, np.ndarray]],
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The x, mean and error of curves. One that has ended keeps its last value."""
    longest = max((x for x, _ in curves), key=lambda x: x[-1])
    return longest, *mean_and_error([np.interp(longest, x, y) for x, y in curves])


def seeds_sentence(counts: Iterable[int], marks: str) -> str:
    """What the `marks`, such as bars, stand for, given the number of seeds behind each."""
    ordered = sorted(counts)
    fewest, most = ordered[0], ordered[-1]
    if most == 1:
        return f"There is one seed, so there are no {marks}: a difference may be chance."
    seeds = most if fewest == most else f"{fewest} to {most}"
    lone = "; one seed alone has none" if fewest == 1 else ""
    return f"Means over {seeds} seeds; {marks} are ± one standard error over seeds{lone}."


def _setting(key: str, runs: Runs) -> str:
    """A line's values of `key`, for the legend. A tuned key can have another in each panel."""
    name = key_words(key).removeprefix("learning ")
    values = [shortened(value, LONGEST_VALUE) for value in values_of(runs, key)] or [UNSET]
    if len(values) == 1:
        return values[0] if key == "sampler" else f"{name} {values[0]}"
    pairs = list(split_by_size(runs, ["K", key]))
    if len(pairs) == len(dict(pairs)) <= MOST_LISTED:
        Ks, in_order = zip(*pairs, strict=True)
        return f"{name} {', '.join(in_order)} for K = {', '.join(Ks)}"
    if len(values) > 2 and math.isfinite(by_size(values[-1])[0]):
        return f"{name} {values[0]} to {values[-1]}"
    return f"{name} {' or '.join(values)}"
