"""Keep two processes from training the same cell.

Processes that share the store's folder use a file lock, which dies with its holder. Those that
share only a server go by a heartbeat on the run.
"""

import hashlib
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from filelock import FileLock, Timeout

from aisle.experiment.runs.cell import Cell
from aisle.experiment.runs.reuse import own_run, salvage
from aisle.experiment.store.client import Store
from aisle.experiment.store.formats import damage
from aisle.experiment.store.records import (
    HEARTBEAT_TAG,
    LAUNCH_TAG,
    WORKSPACE_TAG,
    Experiment,
    Run,
    now_ms,
    provenance,
)

LEASE_MS = 60_000


class Busy(Exception):
    """Another process is training this cell."""


@contextmanager
def cell_lock(store: Store, experiment: Experiment, key: str) -> Iterator[None]:
    lock = FileLock(store.location.folder / "locks" / f"{experiment.id}-{key}.lock")
    try:
        lock.acquire(blocking=False)
    except Timeout:
        raise Busy from None
    try:
        yield
    finally:
        lock.release()


def is_busy(store: Store, experiment: Experiment, key: str) -> bool:
    try:
        with cell_lock(store, experiment, key):
            return _has_rival(store, experiment, key)
    except Busy:
        return True


def lease_run(
    store: Store, experiment: Experiment, cell: Cell, launch: str, say: Callable[[str], None]
) -> Run:
    """The cell's finished run, or a run that is ours to train. Hold `cell_lock` while calling."""
    runs = store.runs(experiment, cell.key)
    if any(_leased_elsewhere(store, run) for run in runs):
        raise Busy
    latest = own_run(store, cell, runs)
    # A forced launch that was interrupted or requeued resumes the run that it began.
    if latest and cell.config.force and latest.tags.get(LAUNCH_TAG) != launch:
        if latest.status == "RUNNING":
            store.set_status(latest, "KILLED")
        store.location.checkpoint(latest.id).unlink(missing_ok=True)
        latest = None
    if latest and latest.status == "FINISHED":
        if not (fault := damage(store, latest)):
            return latest
        say(f"Mending the finished run: {fault}")
        salvage(store, latest)

    tags = {LAUNCH_TAG: launch}
    if not store.location.database:
        tags |= {WORKSPACE_TAG: _workspace(store), HEARTBEAT_TAG: str(now_ms())}
    if latest is None:
        run = store.create_run(experiment, cell.key, cell.name, tags | provenance())
        if WORKSPACE_TAG in tags and _has_rival(store, experiment, cell.key):
            store.delete_run(run)
            raise Busy
        return run
    store.set_tags(latest, tags)
    store.set_status(latest, "RUNNING")
    if WORKSPACE_TAG in tags:
        time.sleep(0.5)  # of two that take it over at once, the later writer wins
        if _has_rival(store, experiment, cell.key):
            raise Busy
    return store.run(latest.id)


def drop_deleted_checkpoints(store: Store, experiment: Experiment) -> None:
    """Those of runs that were deleted while nothing was training them."""
    for run_id in store.deleted_run_ids(experiment):
        store.location.checkpoint(run_id).unlink(missing_ok=True)


def _has_rival(store: Store, experiment: Experiment, key: str) -> bool:
    return any(_leased_elsewhere(store, run) for run in store.runs(experiment, key))


def _leased_elsewhere(store: Store, run: Run) -> bool:
    if store.location.database or run.status != "RUNNING":
        return False
    alive = now_ms() - int(run.tags.get(HEARTBEAT_TAG, 0)) < LEASE_MS
    return alive and run.tags.get(WORKSPACE_TAG) != _workspace(store)


def _workspace(store: Store) -> str:
    """The same for exactly those processes that see the same lock files."""
    marker = store.location.folder / "locks" / "workspace"
    with FileLock(marker.with_suffix(".lock")):
        if not marker.exists() or not marker.stat().st_size:
            marker.write_text(uuid.uuid4().hex)
        return hashlib.sha256(f"{marker}{marker.read_text()}".encode()).hexdigest()[:16]
