"""The table of runs behind a report: how it is split into groups, and what each is called.

The table has a row for each run and a column of text for each setting. Its index holds the runs'
`Result`s, so any part of it leads to their metrics and curves.
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from typing import TypeAlias

import pandas as pd

from aisle.experiment.config.schema import DEFAULT_SAMPLER, GROUPS
from aisle.experiment.identity.key import IMPORT_PATHS
from aisle.experiment.results.collect import Result
from aisle.experiment.results.versions import DATA_DIGEST
from aisle.experiment.store.records import shortened

Runs: TypeAlias = pd.DataFrame

UNSET = "unset"
# The settings that make a method, unless the user names others. A method is a line of a figure,
# and a row of a ranking.
COMPARED = ("estimator",)
# A method can decide the engine, and with it the device, so these belong to every method.
PLACE_KEYS = ("engine", "device", "threads")
SAMPLER_KEYS = ("sampler", "sampler.")  # they go with the estimator
OPTIMISER_KEYS = ("optimiser", "optimiser.name")
WEIGHT_KEYS = ("weights", "weights.")
# With either of these, a step is no measure of the work done.
BUDGET, K_SCHEDULE = "particle_budget", "schedules.K"
LONGEST_SHOWN = 80


def tabulate(results: Sequence[Result]) -> Runs:
    """The table of these runs. A setting whose own value is the word `UNSET` gets quotes.

    Steps that follow from a budget of particles are no setting, and so part no runs.
    """
    keys = sorted(set().union(*(result.settings for result in results)))
    marks = {None: UNSET, UNSET: repr(UNSET)}
    settings = (r.settings | ({"steps": None} if BUDGET in r.settings else {}) for r in results)
    rows = [[marks.get(value, value) for value in map(own.get, keys)] for own in settings]
    return pd.DataFrame(rows, pd.Index(results, object), keys, object)


def pool_engines(runs: Runs) -> Runs:
    """Make an estimator one method whichever engine ran it, unless both ran the same cell."""
    pooled, place = runs.copy(), [key for key in PLACE_KEYS if key in runs]
    for own in split(runs, COMPARED).values():
        if len(split(own, ["engine"])) > 1 and len(alike_except(own, PLACE_KEYS)) == len(own):
            pooled.loc[own.index, place] = UNSET
    return pooled


def counts_particles(results: Iterable[Result]) -> bool:
    """Whether these runs' work is measured in particles, and not in steps."""
    return any(BUDGET in r.settings or K_SCHEDULE in r.settings for r in results)


def matches(key: str, patterns: Sequence[str]) -> bool:
    """Whether `key` is among the patterns. One that ends in a dot stands for every key under it."""
    return any(key.startswith(p) if p.endswith(".") else key == p for p in patterns)


def free_keys(keys: Sequence[str]) -> tuple[str, ...]:
    """These keys and what moves with them: a group's options, its name and its code."""
    groups = {key.partition(".")[0] for key in keys} - {"estimator"}
    paths = (key for key in keys if key.endswith(IMPORT_PATHS) or key.startswith("schedules."))
    code = (f"{key.partition('.')[0]}.source_digest" for key in paths)
    return (*keys, *(f"{key}." for key in keys), *sorted(groups), *code)


def method_keys(compared: Sequence[str] = COMPARED) -> tuple[str, ...]:
    """Every key in which the methods of one setting may differ."""
    sampler = SAMPLER_KEYS if "estimator" in compared else ()
    return (*free_keys(compared), *sampler, *PLACE_KEYS)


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
    if not groups:
        return []
    firsts = tabulate([group.index[0] for group in groups])
    always = [*always, *(key for key in (K_SCHEDULE, BUDGET) if key in firsts)]
    several_files = len({result.labels.get("data.path") for result in firsts.index}) > 1

    @cache
    def shown(*hidden: str) -> list[str]:
        keys = [*(key for key in always if key not in hidden), *telling_keys(firsts, hidden)]
        if DATA_DIGEST in keys and several_files:
            keys.append("data.path")
        return keys

    return [
        {key: (r.settings | r.labels).get(key, UNSET) for key in shown(*free, *differing_keys(g))}
        for r, g in zip(firsts.index, groups, strict=True)
    ]


def titled(
    groups: Sequence[Runs], free: Sequence[str], always: Sequence[str] = ()
) -> Iterator[tuple[Runs, str]]:
    """Each group, with its `telling_settings` as text."""
    return zip(groups, titles(telling_settings(groups, free, always)), strict=True)


def titles(settings: Sequence[dict[str, str]]) -> list[str]:
    """Settings as text, without the unset ones. Import paths stay only if nothing else tells."""
    stated = [{key: value for key, value in own.items() if value != UNSET} for own in settings]
    whole = [describe(own.items()) for own in stated]
    short = [describe(dict(map(_without_path, own.items())).items()) for own in stated]
    return short if len(set(short)) == len(set(whole)) else whole


def variant_keys(runs: Runs, free: Sequence[str], compared: Sequence[str] = COMPARED) -> list[str]:
    """The keys besides the `compared` ones that tell the methods among these runs apart."""
    patterns, parts = method_keys(compared), split(runs, compared).values()
    found = {key for part in parts for key in differing_keys(part, free) if matches(key, patterns)}
    is_named = matches("sampler", patterns) and not matches("sampler", (*free, *compared))
    if is_named and set(runs.get("sampler", ())) - {DEFAULT_SAMPLER}:  # even if all have the same
        found.add("sampler")
    return sorted(found)


def method_labels(
    runs: Runs, free: Sequence[str] = (), compared: Sequence[str] = COMPARED
) -> pd.Series:
    """Each run's values of `compared`, with whatever else varies among theirs and is not `free`."""
    labels, others = pd.Series("", runs.index), [key for key in compared if key != "estimator"]
    for own in split(runs, compared).values():
        name = own.index[0].estimator if "estimator" in compared else ""
        keys = [*others, *variant_keys(own, free, compared)]
        for values, variant in split(own, keys).items():
            pairs = zip(keys, values, strict=True)
            told = (pair for pair in pairs if is_worth_naming(pair[0], variant, compared))
            detail = describe((key.removeprefix("estimator."), value) for key, value in told)
            label = f"{name} ({detail})" if name and detail else name or detail
            labels.loc[variant.index] = label or "no schedule"
    return labels


def is_worth_naming(key: str, method: Runs, compared: Sequence[str] = COMPARED) -> bool:
    """Whether a method's label gives this setting. Having no schedule or sampler goes unsaid."""
    settings = method.index[0].settings
    if key == "sampler":
        return key in compared or settings.get(key, DEFAULT_SAMPLER) != DEFAULT_SAMPLER
    if key.startswith("sampler."):
        return key in settings and key != "sampler.name"
    if key == "K" and K_SCHEDULE in settings:  # only a fit's bounds still use K
        return settings["task"] != "study"
    return key in settings or not (key.startswith("schedules.") or f"schedules.{key}" in settings)


def describe(settings: Iterable[tuple[str, str]]) -> str:
    return ", ".join(f"{key}={shortened(value, LONGEST_SHOWN)}" for key, value in settings)


def _without_path(setting: tuple[str, str]) -> tuple[str, str]:
    """Name a group after its class or function, where it has an import path."""
    key, value = setting
    group = key.removesuffix("._target_")
    is_path = group in GROUPS or key.endswith(IMPORT_PATHS)
    return (group, value.replace(":", ".").rpartition(".")[2]) if is_path else setting
