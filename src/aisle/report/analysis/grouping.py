"""Decide which runs share a figure or a line. Runs whose settings differ never share a line."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import TypeVar

from aisle.experiment.results.collect import Result
from aisle.experiment.results.versions import DATA_DIGEST
from aisle.experiment.store.records import shortened

T = TypeVar("T", bound=Hashable)

# The estimator can decide the engine, and with it the device, so these tell lines apart too.
LINE_KEYS = ("estimator", "estimator.", "engine", "device", "threads")
OPTIMISER_KEYS = ("optimiser", "optimiser.name")
WEIGHT_KEYS = ("weights", "weights.")
LONGEST_SHOWN = 80


def matches(key: str, patterns: Sequence[str]) -> bool:
    """A pattern that ends in a dot stands for every key under it."""
    return any(key.startswith(p) if p.endswith(".") else key == p for p in patterns)


def group_by(results: Iterable[Result], key: Callable[[Result], T]) -> dict[T, list[Result]]:
    groups = defaultdict(list)
    for result in results:
        groups[key(result)].append(result)
    return dict(groups)


def alike_except(results: Iterable[Result], free: Sequence[str]) -> list[list[Result]]:
    """Groups in which every setting but the `free` ones is the same."""

    return list(group_by(results, lambda r: frozenset(_fixed(r, free).items())).values())


def differing_keys(settings: Sequence[dict[str, str]]) -> list[str]:
    keys = sorted(set().union(*settings))
    return [key for key in keys if len({s.get(key) for s in settings}) > 1]


def telling_keys(settings: Sequence[dict[str, str]]) -> list[str]:
    """The keys that differ, less those that their group's name already gives away."""

    def variety(*keys: str) -> int:
        return len({tuple(map(s.get, keys)) for s in settings})

    sections = {key: key.partition(".")[0] for key in differing_keys(settings)}
    return [k for k, group in sections.items() if k == group or variety(group, k) > variety(group)]


def distinguish(
    groups: Sequence[list[Result]], free: Sequence[str], always: Sequence[str] = ()
) -> list[str]:
    """For each group, the settings that set it apart."""
    columns = setting_columns(groups, free, always)
    return [", ".join(_setting(key, own) for key in own) for own in columns]


def setting_columns(
    groups: Sequence[list[Result]], free: Sequence[str], always: Sequence[str] = ()
) -> list[dict[str, str]]:
    settings = [_fixed(group[0], free) for group in groups]
    shown = dict.fromkeys([*always, *telling_keys(settings)])
    if DATA_DIGEST in shown and len({g[0].labels.get("data.path") for g in groups}) > 1:
        shown["data.path"] = None
    named = [s | group[0].labels for s, group in zip(settings, groups, strict=True)]
    return [{key: own.get(key, "unset") for key in shown} for own in named]


def line_labels(results: Sequence[Result], tuned: Sequence[str] = ()) -> dict[str, str]:
    """For each run id: its estimator, with whatever varies among that estimator's runs."""
    labels = {}
    for name, runs in group_by(results, lambda r: r.settings.get("estimator", "custom")).items():
        own = [{k: v for k, v in r.settings.items() if matches(k, LINE_KEYS)} for r in runs]
        keys = [key for key in differing_keys(own) if key not in tuned]
        for result, settings in zip(runs, own, strict=True):
            detail = [_setting(k, settings).removeprefix("estimator.") for k in keys]
            labels[result.run.id] = f"{name} ({', '.join(detail)})" if detail else name
    return labels


def _fixed(result: Result, free: Sequence[str]) -> dict[str, str]:
    return {key: value for key, value in result.settings.items() if not matches(key, free)}


def _setting(key: str, settings: dict[str, str]) -> str:
    return f"{key}={shortened(settings.get(key, 'unset'), LONGEST_SHOWN)}"
