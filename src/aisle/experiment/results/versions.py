"""Tell which runs were made with an earlier version of a user's code or data."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from aisle.experiment.store.records import USED_TAG, Run

DATA_DIGEST = "data.digest"
IMPORT_PATHS = ("._target_", ".schedule")  # how the keys end that can name a user's code

Version = tuple[str, object]  # a digest's param, and its value


def outdated(runs: Sequence[Run]) -> dict[str, list[str]]:
    """For each run of an earlier version, the digests that have since changed.

    A source's current version is the one with which a command last made or reused a run.
    """
    last_used: dict[Version, int] = defaultdict(int)
    rivals: dict[tuple, set[Version]] = defaultdict(set)
    versions = {run.id: dict(_versions(run.params)) for run in runs}
    for run in runs:
        tag = run.tags.get(USED_TAG, "")  # the UI lets a user edit it
        used = int(tag) if tag.isdecimal() else run.started
        for source, version in versions[run.id].items():
            rivals[source].add(version)
            last_used[version] = max(last_used[version], used)
    newest = {source: max(map(last_used.__getitem__, own)) for source, own in rivals.items()}
    old = {v for source, own in rivals.items() for v in own if last_used[v] < newest[source]}
    changed = {id: [v[0] for v in own.values() if v in old] for id, own in versions.items()}
    return {id: names for id, names in changed.items() if names}


def is_simulated(settings: dict[str, str]) -> bool:
    """Whether the model itself simulated the data."""
    return settings.get("data.source") == "synthetic" and "data._target_" not in settings


def _versions(params: dict[str, str]) -> Iterator[tuple[tuple, Version]]:
    """Each source that the run drew on, and its version. Only an edit changes a source's digest."""
    for name, digest in params.items():
        group, _, last = name.partition(".")
        if last == "source_digest":
            yield (name, _modules(group, params)), (name, digest)
    makers = ("data", "model", "N", "D", "dtype") if is_simulated(params) else ("data",)
    recipe = frozenset(
        (name, value)
        for name, value in params.items()
        if name.partition(".")[0] in makers and not name.endswith("digest") and value != "None"
    )
    if DATA_DIGEST in params:
        yield (DATA_DIGEST, recipe), (DATA_DIGEST, params[DATA_DIGEST])


def _modules(group: str, params: dict[str, str]) -> frozenset[str]:
    """The user's modules that a config group's import paths name."""
    return frozenset(
        target.partition(":")[0] if ":" in target else target.rpartition(".")[0]
        for name, target in params.items()
        if name.startswith(f"{group}.") and name.endswith(IMPORT_PATHS)
        if "." in target and not target.startswith(("aisle.", "torch.optim."))
    )
