"""Send a run's metrics from a background thread, so that a slow store never holds up training."""

import threading
from collections.abc import Callable

from aisle.experiment.claims import HEARTBEAT_TAG
from aisle.experiment.tracking import Point, Run, Store, StoreError, now_ms, safe_name

FLUSH_SECONDS = 5.0


class LiveLog:
    def __init__(self, store: Store, run: Run, say: Callable[[str], None]) -> None:
        self.store, self.run, self.say = store, run, say
        self._seen = store.logged_points(run)  # a resumed run passes over its early steps again
        self._pending: list[Point] = []
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._flush_regularly, daemon=True)
        self._thread.start()

    def add(self, step: int, metrics: dict[str, float]) -> None:
        named = {safe_name(name): value for name, value in metrics.items()}
        new = [(name, step, value, now_ms()) for name, value in named.items()]
        self._pending.extend(point for point in new if point[:2] not in self._seen)

    def flush(self) -> None:
        points = self._pending[:]
        self.store.log_points(self.run, points)
        del self._pending[: len(points)]

    def close(self) -> None:
        """End the thread. What is still pending waits for `flush`."""
        self._closed.set()
        self._thread.join()

    def _flush_regularly(self) -> None:
        reachable = True
        while not self._closed.wait(FLUSH_SECONDS):
            try:
                self.flush()
                if not self.store.location.database:
                    self.store.set_tags(self.run, {HEARTBEAT_TAG: str(now_ms())})
                reachable = True
            except StoreError as error:
                if reachable:
                    self.say(f"{error} Training goes on, and its metrics will be sent later.")
                reachable = False
