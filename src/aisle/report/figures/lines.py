"""Which runs make one line of a figure, what the legend calls it, and its mean over seeds."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from aisle.experiment.results.collect import Result
from aisle.experiment.store.records import shortened
from aisle.report.analysis.grouping import (
    LINE_KEYS,
    alike_except,
    differing_keys,
    distinguish,
    group_by,
    matches,
)
from aisle.report.analysis.tuning import free_keys
from aisle.report.figures.style import BUILT_IN, Styles, estimator_name

RATE_KEYS = ("optimiser.rate", "optimiser.theta.rate")
MOST_LINES = 12
LONGEST_VALUE, MOST_LISTED = 30, 4


@dataclass(frozen=True)
class Line:
    """`name` tells the line from the others; `label` adds the settings that are its own."""

    name: str
    label: str
    style: dict[str, Any]
    results: list[Result]


def figure_groups(
    results: list[Result], free: Sequence[str], tuned: Sequence[str]
) -> list[list[Result]]:
    """The runs of each figure. Rates may differ in one if each estimator has just one."""
    free, groups = (*free, *free_keys(tuned)), []
    for group in alike_except(results, (*free, *RATE_KEYS)):
        estimators = group_by(group, _estimator).values()
        one_each = all(len(alike_except(runs, free)) == 1 for runs in estimators)
        groups += [group] if one_each else alike_except(group, free)
    return groups


def own_keys(group: list[Result], tuned: Sequence[str]) -> tuple[str, ...]:
    """The settings that each line of a figure has for itself."""
    rates = [key for key in RATE_KEYS if len({r.settings.get(key) for r in group}) > 1]
    return tuple(dict.fromkeys([*tuned, *rates]))


def titles(groups: list[list[Result]], free: Sequence[str], always: Sequence[str]) -> list[str]:
    """For each group, the settings that all its runs have and that set it apart."""
    varying = [tuple(differing_keys([result.settings for result in group])) for group in groups]
    by_varying = {}
    for keys in set(varying):
        hidden = (*free, *keys)
        by_varying[keys] = distinguish(groups, hidden, [key for key in always if key not in hidden])
    return [by_varying[keys][index] for index, keys in enumerate(varying)]


def lines_of(results: list[Result], styles: Styles, own: Sequence[str] = ()) -> list[Line]:
    lines, by_estimator, known = [], group_by(results, _estimator), list(BUILT_IN)
    for estimator in sorted(by_estimator, key=lambda e: ([*known, e].index(e), e)):
        runs = by_estimator[estimator]
        differing = differing_keys([result.settings for result in runs])
        keys = [k for k in differing if matches(k, LINE_KEYS) and not matches(k, free_keys(own))]
        variants = by_values(runs, keys)
        for values in sorted(variants, key=lambda values: [*map(by_size, values)]):
            members, name = variants[values], estimator_name(estimator)
            variant = [_setting(key, members) for key in keys]
            chosen = [_setting(key, members) for key in own if values_of(members, key)]
            style = styles.line(estimator, ", ".join(variant))
            lines.append(
                Line(_named(name, variant), _named(name, variant + chosen), style, members)
            )
    return lines


def legible_sets(lines: list[Line]) -> Iterator[list[Line]]:
    """Lines in sets of nearly equal size, each few enough for one panel."""
    size = math.ceil(len(lines) / math.ceil(len(lines) / MOST_LINES))
    return (lines[start : start + size] for start in range(0, len(lines), size))


def by_values(results: Iterable[Result], keys: Sequence[str]) -> dict[tuple, list[Result]]:
    return group_by(results, lambda result: tuple(result.settings.get(k, "unset") for k in keys))


def values_of(results: Iterable[Result], key: str) -> list[str]:
    return sorted({r.settings[key] for r in results if key in r.settings}, key=by_size)


def by_size(value: str) -> tuple[float, str]:
    """Numbers in their order, and then words."""
    try:
        return float(value), value
    except ValueError:
        return math.inf, value


def _estimator(result: Result) -> str:
    return result.settings.get("estimator", "custom")


def _setting(key: str, runs: list[Result]) -> str:
    """A tuned key can have another value in each panel."""
    name = key.removeprefix("estimator.").removeprefix("optimiser.")
    values = [shortened(value, LONGEST_VALUE) for value in values_of(runs, key)] or ["unset"]
    if len(values) == 1:
        return f"{name} {values[0]}"
    pairs = sorted(by_values(runs, ["K", key]), key=lambda pair: int(pair[0]))
    if len(pairs) == len(dict(pairs)) <= MOST_LISTED:
        Ks, in_order = zip(*pairs, strict=True)
        return f"{name} {', '.join(in_order)} for K = {', '.join(Ks)}"
    if len(values) > 2 and math.isfinite(by_size(values[-1])[0]):
        return f"{name} {values[0]} to {values[-1]}"
    return f"{name} {' or '.join(values)}"


def _named(name: str, details: list[str]) -> str:
    return f"{name} ({', '.join(details)})" if details else name


def mean_and_error(values: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Along the first axis. What is not finite becomes NaN, as does the error of one seed."""
    seeds = np.asarray(values, float)
    seeds = np.where(np.isfinite(seeds), seeds, np.nan)
    mean = seeds.mean(0)
    if len(seeds) == 1:
        return mean, mean * np.nan
    return mean, seeds.std(0, ddof=1) / np.sqrt(len(seeds))


def mean_curve(
    curves: Sequence[tuple[np.ndarray, np.ndarray]],
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """x, mean and error. A seed that has ended keeps its last value, so the mean does not jump."""
    longest = max((x for x, _ in curves), key=lambda x: x[-1])
    return longest, *mean_and_error([np.interp(longest, x, y) for x, y in curves])


def seeds_sentence(counts: Iterable[int], marks: str) -> str:
    """What the `marks`, such as bars, stand for, given the number of seeds behind each."""
    fewest, *_, most = sorted([*counts] * 2)
    if most == 1:
        return f"There is one seed, so there are no {marks}: a difference may be chance."
    seeds = most if fewest == most else f"{fewest} to {most}"
    lone = "; one seed alone has none" if fewest == 1 else ""
    return f"Means over {seeds} seeds; {marks} are ± one standard error over seeds{lone}."
