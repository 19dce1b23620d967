"""Decide which runs share a figure or a line. Runs whose settings differ never share a line."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import TypeVar

from aisle.report.collect import Result

T = TypeVar("T", bound=Hashable)

# The estimator can decide the engine, and with it the device, so these tell lines apart too.
LINE_KEYS = ("estimator", "estimator.", "engine", "device", "threads")
OPTIMISER_KEYS = ("optimiser", "optimiser.name")
WEIGHT_KEYS = ("weights", "weights.")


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

    def fixed(result: Result) -> tuple:
        return tuple(sorted(item for item in result.settings.items() if not matches(item[0], free)))

    return list(group_by(results, fixed).values())


def differing_keys(settings: Sequence[dict[str, str]]) -> list[str]:
    keys = sorted(set().union(*settings))
    return [key for key in keys if len({s.get(key) for s in settings}) > 1]


def distinguish(groups: Sequence[list[Result]], free: Sequence[str], always: Sequence[str] = ()) -> list[str]:
    """For each group, the settings that set it apart. A group's name stands for its options."""
    settings = [{k: v for k, v in g[0].settings.items() if not matches(k, free)} for g in groups]
    shown = list(always)
    for key in differing_keys(settings):
        section = key.partition(".")[0]
        implied = len({(s.get(section), s.get(key)) for s in settings}) == len(
            {s.get(section) for s in settings}
        )
        if key not in shown and (key == section or not implied):
            shown.append(key)
    return [", ".join(f"{key}={s.get(key, 'unset')}" for key in shown) for s in settings]


def line_labels(results: Sequence[Result]) -> dict[str, str]:
    """For each run id: its estimator, with whatever varies among that estimator's runs."""
    labels = {}
    for name, runs in group_by(results, lambda r: r.settings.get("estimator", "custom")).items():
        own = [{k: v for k, v in r.settings.items() if matches(k, LINE_KEYS)} for r in runs]
        keys = differing_keys(own)
        for result, settings in zip(runs, own, strict=True):
            detail = [f"{k.removeprefix('estimator.')}={settings.get(k, 'unset')}" for k in keys]
            labels[result.run.id] = f"{name} ({', '.join(detail)})" if detail else name
    return labels
