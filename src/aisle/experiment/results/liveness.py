"""Whether a run that is marked RUNNING still has a process. One that was killed could not say."""

from aisle.experiment.store.client import Store
from aisle.experiment.store.records import HEARTBEAT_TAG, Experiment, Run, now_ms


def is_alive(store: Store, experiment: Experiment, run: Run) -> bool:
    # Imported late: it brings the models and engines, which few reports need.
    from aisle.experiment.runs.leases import LEASE_MS, is_busy

    if not store.location.database:
        return now_ms() - int(run.tags.get(HEARTBEAT_TAG, 0)) < LEASE_MS
    try:
        return is_busy(store, experiment, run.key or "")
    except OSError:  # the locks of a read-only store cannot be tried
        return True
