"""Print each cell's outcome, with the count done and the time left."""

import threading
import time
from collections import Counter

import numpy as np

from aisle.experiment.run import Outcome
from aisle.experiment.training import duration


class Progress:
    def __init__(self, labels: list[str], work: dict[int, float], reused: int) -> None:
        """`work` holds the relative cost of each cell that is still to run."""
        self.labels, self.work, self.reused = labels, work, reused
        self.outcomes: dict[int, Outcome] = {}
        self._began = time.monotonic()
        self._lock = threading.RLock()

    def record(self, cell: int, outcome: Outcome) -> None:
        with self._lock:
            never_began = outcome.status == "stopped" and not outcome.run_id
            if cell in self.outcomes or outcome.status == "busy" or never_began:
                return
            self.outcomes[cell] = outcome
            count = f"[{self.reused + len(self.outcomes)}/{self.reused + len(self.work)}]"
            details = f"{outcome.status}. {outcome.message}".strip()
            print(f"{count} {self.labels[cell]}: {details}{self._time_left()}", flush=True)

    def counts(self) -> Counter[str]:
        counts = Counter(outcome.status for outcome in self.outcomes.values())
        counts["reused"] += self.reused
        counts["not run"] = len(self.work) - len(self.outcomes)
        return counts

    def _time_left(self) -> str:
        """Fit seconds = overhead + rate × work to the finished cells."""
        done = {cell: o.seconds for cell, o in self.outcomes.items() if o.status == "finished"}
        left = np.array([work for cell, work in self.work.items() if cell not in self.outcomes])
        if not done or not len(left):
            return ""
        work, seconds = np.array([self.work[cell] for cell in done]), np.array(list(done.values()))
        overhead = 0.8 * seconds.min() if np.ptp(work) else 0
        rate = (seconds - overhead).sum() / work.sum()
        # Elapsed over summed time allows for parallel jobs and for the time between jobs.
        pace = (time.monotonic() - self._began) / seconds.sum()
        return f" (about {duration(pace * (overhead + rate * left).sum())} left)"
