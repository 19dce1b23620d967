"""Keep two processes from training the same cell.

Processes that share the store's folder use a file lock, which dies with its holder. Those that
share only a server go by a heartbeat on the run.
"""

import time
from collections.abc import Callable
from contextlib import AbstractContextManager

from filelock import FileLock, Timeout

from aisle.experiment.identity.cell import Cell
from aisle.experiment.identity.stored import own_run
from aisle.experiment.store.client import Store
from aisle.experiment.store.formats import damage, salvage
from aisle.experiment.store.records import LAUNCH_TAG, Experiment, Run, provenance


class Busy(Exception):
    """Another process is training this cell."""


def cell_lock(store: Store, experiment: Experiment, key: str) -> AbstractContextManager:
    """Take the cell's file lock until the end of a `with` block, or raise Busy."""
    try:
        return FileLock(store.location.lock_file(experiment.id, key)).acquire(blocking=False)
    except Timeout:
        raise Busy from None


def is_busy(store: Store, experiment: Experiment, key: str) -> bool:
    """Whether another process holds the cell's lock or its lease."""
    try:
        with cell_lock(store, experiment, key):
            return _has_rival(store, experiment, key)
    except Busy:
        return True


def lease_run(
    store: Store, experiment: Experiment, cell: Cell, launch_id: str, say: Callable[[str], None]
) -> Run:
    """The cell's finished run, or a run that is ours to train. Hold `cell_lock` while calling."""
    runs = store.runs(experiment, cell.key)
    if any(map(store.is_leased_elsewhere, runs)):
        raise Busy
    latest = own_run(store, cell, runs)
    # A forced launch that was interrupted or requeued resumes the run that it began.
    if latest and cell.config.force and latest.tags.get(LAUNCH_TAG) != launch_id:
        if latest.status == "RUNNING":
            store.set_status(latest, "KILLED")
        store.location.checkpoint(latest.id).unlink(missing_ok=True)
        latest = None
    if latest and latest.status == "FINISHED":
        if not (fault := damage(store, latest)):
            return latest
        say(f"Mending the finished run: {fault}")
        salvage(store, latest)

    lease = store.lease_tags()
    tags = {LAUNCH_TAG: launch_id} | lease
    if latest is None:
        run = store.create_run(experiment, cell.key, cell.name, tags | provenance())
        if lease and _has_rival(store, experiment, cell.key):
            store.delete_run(run)
            raise Busy
        return run
    store.set_tags(latest, tags)
    store.set_status(latest, "RUNNING")
    if lease:
        time.sleep(0.5)  # of two that take it over at once, the later writer wins
        if _has_rival(store, experiment, cell.key):
            raise Busy
    return store.run(latest.id)


def drop_deleted_checkpoints(store: Store, experiment: Experiment) -> None:
    """Remove the checkpoints of runs that were deleted while nothing was training them."""
    for run_id in store.deleted_run_ids(experiment):
        store.location.checkpoint(run_id).unlink(missing_ok=True)


def _has_rival(store: Store, experiment: Experiment, key: str) -> bool:
    return any(map(store.is_leased_elsewhere, store.runs(experiment, key)))
