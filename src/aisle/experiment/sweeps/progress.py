"""Print each cell's outcome, with the count done and the time left."""

import threading
import time

from aisle.experiment.runs.outcome import Outcome
from aisle.experiment.runs.training import time_left
from aisle.experiment.sweeps.plan import Plan

# The share of the work that must have been timed before the rest is estimated.
ENOUGH_TIMED = 0.05


class Progress:
    def __init__(self, plan: Plan, alone: bool) -> None:
        self.plan, self.alone = plan, alone
        self.outcomes: dict[int, Outcome] = {}
        self._left = {
            i: cell.task.expected_seconds(cell.config) for i, cell in plan.pending.items()
        }
        self._timed, self._clock_began = 0.0, 0.0
        self._groups: dict[int, list[int]] = {}
        self._lock = threading.RLock()
        for index, reason in plan.skipped.items():
            print(f"Skipped {plan.label(index)}: {reason}")
        if not alone:
            hint = " (force=true trains them again)" if plan.reused else ""
            done = f"{len(plan.reused)} already finished{hint}"
            print(f"{len(plan.cells)} cells: {done}, {len(self._left)} to run.", flush=True)

    def expect(self, groups: list[list[int]]) -> None:
        self._groups |= {index: group for group in groups for index in group}

    def record(self, index: int, outcome: Outcome) -> None:
        never_began = outcome.status == "stopped" and not outcome.run_id
        with self._lock:
            if index in self.outcomes or outcome.status in ("started", "busy") or never_began:
                return
            self.outcomes[index] = outcome
            if not self.alone:
                count = f"[{len(self.plan.reused) + len(self.outcomes)}/{len(self.plan.cells)}]"
                details = f"{outcome.status}. {outcome.message}".strip() + self._time_left(index)
                print(f"{count} {self.plan.label(index)}: {details}", flush=True)

    def _time_left(self, index: int) -> str:
        """The estimate to print after this cell. Only the last cell of a group gets one."""
        if not all(member in self.outcomes for member in self._groups[index]):
            return ""
        work = sum(self._left[member] for member in self._groups[index] if member in self._left)
        self._left = {i: seconds for i, seconds in self._left.items() if i not in self.outcomes}
        if not self._clock_began:  # the first group also pays for imports and compilation
            self._clock_began = time.monotonic()
        elif self.outcomes[index].status == "finished":
            self._timed += work
        total = self._timed + sum(self._left.values())
        if not (self._left and self._timed >= ENOUGH_TIMED * total):
            return ""
        return (
            f" (about {time_left(self._timed, total, time.monotonic() - self._clock_began)} left)"
        )
