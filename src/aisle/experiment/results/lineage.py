"""Give runs that `start_from` others the settings under which they rank as their parents did.

A run's id tells nothing that two runs share, so it is replaced by what sets their parents apart.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable
from contextlib import suppress

from aisle.errors import InputError
from aisle.experiment import legacy
from aisle.experiment.config.params import relabelled
from aisle.experiment.identity.key import deciding_settings
from aisle.experiment.store.client import Store
from aisle.experiment.store.records import Run

START = "start_from"
# These lie outside `start_from.*`, which `--tune start_from` is free to choose among.
START_SEED, START_RUN = "start_seed", "start_run"
# They say what a run was scored on, so a parent's value never stands in for its own.
_PROBLEM = ("task", "data", "N", "replicates", "evaluation_K", "dtype")
_INCIDENTAL = (START, "engine", "device", "threads", "numbers_version")

Settings = dict[str, str]
# For each setting that a run is not ranked under, the value in its place, or None for no value.
Changes = dict[str, str | None]


def changed(settings: Settings, changes: Changes) -> Settings:
    return {key: value for key, value in (settings | changes).items() if value is not None}


def inherited(store: Store, runs: Iterable[Run]) -> dict[str, Changes]:
    """For each continued run's id, what it takes from its ancestors, in whichever experiment."""
    settings = _with_ancestors(store, runs)
    changes: dict[str, Changes] = {}
    waiting = {id: own[START] for id, own in settings.items() if START in own}
    generation = 0
    while parents := {id: parent for id, parent in waiting.items() if parent not in waiting}:
        generation += 1
        waiting = {id: parent for id, parent in waiting.items() if id not in parents}
        if len(set(parents.values())) > 1:  # else they share a start, which their settings name
            changes |= _of_generation(parents, settings, f"generation {generation}")
            settings |= {id: changed(settings[id], changes[id]) for id in parents}
    return changes


def _with_ancestors(store: Store, runs: Iterable[Run]) -> dict[str, Settings]:
    """The settings of these runs and of their ancestors. A deleted run has them until a purge."""
    known = {run.id: run.params for run in runs}
    settings: dict[str, Settings] = {}
    wanted = [id for id, params in known.items() if params.get(START, "None") != "None"]
    asked = set(wanted)
    for id in wanted:
        with suppress(InputError):
            settings[id] = deciding_settings(relabelled(known.get(id) or store.run(id).params))
            if (parent := settings[id].get(START)) and parent not in asked:
                asked.add(parent)
                wanted.append(parent)
    return settings


def _of_generation(
    parents: dict[str, str], settings: dict[str, Settings], name: str
) -> dict[str, Changes]:
    """The changes for each run among the keys of `parents`.

    Where the parents differ in a setting, children that agree on it take their parent's value.
    Otherwise they keep their own, and the parent's is a setting beside it.
    """
    families = defaultdict(list)
    for child, parent in parents.items():
        if parent in settings:
            families[parent].append(child)
    changes: dict[str, Changes] = {child: {START: name} for child in parents}
    children = [child for family in families.values() for child in family]
    for keys in _joint_keys(settings[id] for id in (*families, *children)):
        values = {id: tuple(map(settings[id].get, keys)) for id in (*families, *children)}
        if all(values[child] == values[parents[child]] for child in children):
            continue
        parents_differ = len({values[parent] for parent in families}) > 1
        may_pass = parents_differ and keys[0].partition(".")[0] not in _PROBLEM
        for parent, family in families.items():
            theirs = dict(zip(keys, values[parent], strict=True))
            if not (may_pass and len({values[child] for child in family}) == 1):
                if keys == ["seed"]:
                    theirs = {START_SEED: theirs["seed"] if parents_differ else None}
                else:
                    theirs = {f"{START}.{key}": str(value) for key, value in theirs.items()}
            for child in family:
                changes[child] |= theirs
    # Only their ids tell apart parents that are purged, or that have the same settings.
    cells = {id: frozenset(changed(settings[id], own).items()) for id, own in changes.items()}
    starts = Counter(cell for cell, _ in {(cells[id], parents[id]) for id in parents})
    for child in (child for child in parents if starts[cells[child]] > 1):
        changes[child][START_RUN] = parents[child]
    return changes


def _joint_keys(settings: Iterable[Settings]) -> list[list[str]]:
    """The keys that may pass to a child. An estimator's pass together, as do a sampler's."""
    joint = defaultdict(list)
    for key in sorted(set().union(*settings)):
        if key not in _INCIDENTAL and not legacy.is_revision(key):
            group = key.partition(".")[0]
            joint[group if group in ("estimator", "sampler") else key].append(key)
    return list(joint.values())
