"""Tell which runs were made with an earlier version of a user's code or data."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from aisle.experiment.identity.key import named_modules
from aisle.experiment.store.records import USED_TAG, Run

DATA_DIGEST = "data.digest"

Version = tuple[str, object]  # a file or a digest's param, and its digest


def outdated(runs: Sequence[Run]) -> dict[str, list[str]]:
    """For each run of an earlier version, the files and digests that have since changed.

    A source's current version is the one with which a command last made or reused a run.
    """
    last_used: dict[Version, int] = defaultdict(int)
    rivals: dict[tuple, set[Version]] = defaultdict(set)
    versions = {run.id: dict(_versions(run)) for run in runs}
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


def _versions(run: Run) -> Iterator[tuple[tuple, Version]]:
    """Each source that the run drew on, and its version. Only an edit changes a source's digest."""
    params = run.params
    for path, digest in run.files.items():
        yield (path,), (path, digest)
    for name, digest in params.items():
        group, _, last = name.partition(".")
        if last == "source_digest":
            yield (name, named_modules(group, params)), (name, digest)
    makers = ("data", "model", "N", "D", "dtype") if is_simulated(params) else ("data",)
    recipe = frozenset(
        (name, value)
        for name, value in params.items()
        if name.partition(".")[0] in makers and not name.endswith("digest") and value != "None"
    )
    is_one_row = params.get("local_K", "None") != "None"  # as a hierarchy takes a grouped table
    if DATA_DIGEST in params:
        yield (DATA_DIGEST, recipe, is_one_row), (DATA_DIGEST, params[DATA_DIGEST])
