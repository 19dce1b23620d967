"""The table of runs behind a report: how it is split into groups, and what each is called.

The table has a row for each run and a column of text for each setting. Its index holds the runs'
`Result`s, so any part of it leads to their metrics and curves.
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from typing import TypeAlias

import pandas as pd

from aisle.experiment.results.collect import Result
from aisle.experiment.results.versions import DATA_DIGEST
from aisle.experiment.store.records import shortened

Runs: TypeAlias = pd.DataFrame

UNSET = "unset"
# The settings that make a method: a line of a figure, and a row of a ranking. The estimator can
# decide the engine, and with it the device, so these belong here too.
METHOD_KEYS = ("estimator", "estimator.", "engine", "device", "threads")
OPTIMISER_KEYS = ("optimiser", "optimiser.name")
WEIGHT_KEYS = ("weights", "weights.")
LONGEST_SHOWN = 80


def tabulate(results: Sequence[Result]) -> Runs:
    """The table of these runs. A setting whose own value is the word `UNSET` gets quotes."""
    keys = sorted(set().union(*(result.settings for result in results)))
    marks = {None: UNSET, UNSET: repr(UNSET)}
    rows = [[marks.get(value, value) for value in map(r.settings.get, keys)] for r in results]
    return pd.DataFrame(rows, pd.Index(results, object), keys, object)


def matches(key: str, patterns: Sequence[str]) -> bool:
    """Whether `key` is among the patterns. One that ends in a dot stands for every key under it."""
    return any(key.startswith(p) if p.endswith(".") else key == p for p in patterns)


def split(runs: Runs, keys: Sequence[str]) -> dict[tuple, Runs]:
    """The runs that have each combination of values of `keys`, in order of first appearance."""
    values = runs.reindex(columns=list(keys), fill_value=UNSET).to_numpy()
    # One label for each row, since groupby is slow on many columns and refuses none at all.
    labels = pd.Index(map(tuple, values), object, tupleize_cols=False)
    return dict(list(runs.groupby(labels, sort=False)))


def alike_except(runs: Runs, free: Sequence[str]) -> list[Runs]:
    """Groups in which every setting but the `free` ones is the same."""
    return list(split(runs, differing_keys(runs, free)).values())


def differing_keys(runs: Runs, ignored: Sequence[str] = ()) -> list[str]:
    values = runs.to_numpy()
    return [key for key in runs.columns[(values != values[:1]).any(0)] if not matches(key, ignored)]


def telling_keys(runs: Runs, ignored: Sequence[str] = ()) -> list[str]:
    """The keys that differ, less those that their config group's name already gives away."""
    keys = differing_keys(runs, ignored)

    def is_implied(key: str, group: str) -> bool:
        return group != key and group in keys and runs.groupby(group)[key].nunique().max() == 1

    return [key for key in keys if not is_implied(key, key.partition(".")[0])]


def telling_settings(
    groups: Sequence[Runs], free: Sequence[str], always: Sequence[str] = ()
) -> list[dict[str, str]]:
    """For each group, the settings that all its runs share and that set it apart.

    The `free` keys are never named. The keys in `always` are, even if all groups agree on them.
    """
    firsts = tabulate([group.index[0] for group in groups])
    several_files = len({result.labels.get("data.path") for result in firsts.index}) > 1

    @cache
    def shown(*hidden: str) -> list[str]:
        keys = [*(key for key in always if key not in hidden), *telling_keys(firsts, hidden)]
        return keys + ["data.path"] * (DATA_DIGEST in keys and several_files)

    return [
        {key: (r.settings | r.labels).get(key, UNSET) for key in shown(*free, *differing_keys(g))}
        for r, g in zip(firsts.index, groups, strict=True)
    ]


def titled(
    groups: Sequence[Runs], free: Sequence[str], always: Sequence[str] = ()
) -> Iterator[tuple[Runs, str]]:
    """Each group, with its `telling_settings` as text."""
    titles = (describe(own.items()) for own in telling_settings(groups, free, always))
    return zip(groups, titles, strict=True)


def variant_keys(runs: Runs, free: Sequence[str]) -> list[str]:
    """The keys that tell the methods among one estimator's runs apart."""
    return [key for key in differing_keys(runs, free) if matches(key, METHOD_KEYS)]


def method_labels(runs: Runs, free: Sequence[str] = ()) -> pd.Series:
    """Each run's estimator, with whatever varies among that estimator's runs and is not `free`."""
    labels = pd.Series("", runs.index)
    for own in split(runs, ["estimator"]).values():
        name, keys = own.index[0].estimator, variant_keys(own, free)
        for values, variant in split(own, keys).items():
            detail = describe(
                zip((k.removeprefix("estimator.") for k in keys), values, strict=True)
            )
            labels[variant.index] = f"{name} ({detail})" if detail else name
    return labels


def describe(settings: Iterable[tuple[str, str]]) -> str:
    return ", ".join(f"{key}={shortened(value, LONGEST_SHOWN)}" for key, value in settings)
