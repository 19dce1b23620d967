"""Send a run's metrics from a background thread, so that a slow store never holds up training."""

import itertools
import math
import threading
from collections.abc import Callable
from contextlib import suppress

from aisle.errors import RunDeleted, StoreError
from aisle.experiment.store.client import Store
from aisle.experiment.store.formats import CLOCKS
from aisle.experiment.store.records import LoggedValue, Run, now_ms, safe_names

BEAT_SECONDS, MOST_BEATS_TO_A_FLUSH = 5.0, 12
# MLflow gets only the last value of these, which spares it two thirds of a study's points.
LAST_VALUE_ONLY = ("/q25", "/q75")


class LiveLog:
    """A queue of one run's metrics, and a thread that sends them and renews the run's lease.

    With many `cells` in the group, each sends less often.
    """

    def __init__(self, store: Store, run: Run, say: Callable[[str], None], cells: int) -> None:
        self._beats = min(cells, MOST_BEATS_TO_A_FLUSH)
        self.store, self.run, self.say = store, run, say
        # A resumed run passes over its early steps again.
        self._seen = set(map(_identity, store.logged_points(run)))
        self._pending: list[LoggedValue] = []
        self._held_back: dict[str, LoggedValue] = {}
        self._sending, self._closed = threading.Lock(), threading.Event()
        self._deletion: RunDeleted | None = None
        self._thread = threading.Thread(target=self._flush_regularly, daemon=True)
        self._thread.start()

    def add(self, step: int, metrics: dict[str, float]) -> None:
        """Queue one step's metrics, or raise RunDeleted if the thread found the run gone."""
        if self._deletion:
            raise self._deletion
        for name, safe in safe_names(metrics).items():
            point = (safe, step, metrics[name], now_ms())
            if name.endswith(LAST_VALUE_ONLY):
                self._held_back[safe] = point
            elif _identity(point) not in self._seen:
                self._pending.append(point)

    def finish(self) -> None:
        """Send all that is left, with the last value of each metric that was held back."""
        self._pending += [p for p in self._held_back.values() if _identity(p) not in self._seen]
        self._flush()

    def close(self) -> None:
        """End the thread. What the store does not take now is logged again on resuming."""
        self._closed.set()
        self._thread.join()
        with suppress(StoreError):
            self._flush()

    def _flush(self) -> None:
        with self._sending:
            if points := self._pending[:]:
                self.store.log_points(self.run, points)
                del self._pending[: len(points)]

    def _flush_regularly(self) -> None:
        reachable = True
        for beat in itertools.count(1):
            if self._closed.wait(BEAT_SECONDS):
                return
            try:
                if beat % self._beats == 0:
                    self._flush()
                self.store.renew_lease(self.run)
                reachable = True
            except RunDeleted as deletion:
                self._deletion = deletion
                return
            except StoreError as error:
                if reachable:
                    self.say(f"{error} Training goes on, and its metrics will be sent later.")
                reachable = False


def _identity(point: LoggedValue) -> tuple[str, int, float | None]:
    """What a point shares with its stored copy: neither its clock nor an infinite value."""
    name, step, value, _ = point
    return name, step, value if math.isfinite(value) and name not in CLOCKS else None
