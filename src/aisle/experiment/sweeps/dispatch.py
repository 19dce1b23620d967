"""Hand a plan's cells to a launcher, and print their outcomes as their jobs write them."""

import hashlib
import math
import random
import sys
import threading
import time
import uuid
from collections import defaultdict
from pathlib import Path

from aisle.experiment.identity.cell import Cell
from aisle.experiment.runs.locks import is_busy
from aisle.experiment.runs.runner import Outcome
from aisle.experiment.runs.stopping import STOP
from aisle.experiment.runs.training import time_left
from aisle.experiment.store.client import Store
from aisle.experiment.store.location import StoreLocation
from aisle.experiment.store.records import ERROR_TAG
from aisle.experiment.sweeps.launchers import Launcher
from aisle.experiment.sweeps.plan import Plan
from aisle.system.files import write_atomically

# The share of the work that must have been timed before the rest is estimated.
ENOUGH_TIMED = 0.05

SAVE_GRACE_SECONDS = 30

# Below this, a group spends a quarter of its time or more on the noise.
SMALLEST_WORTHWHILE = 6


class Tally:
    """Collects each cell's outcome, and prints it with the time left."""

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


class Dispatcher:
    """Launches a plan's pending cells until each has an outcome, or the sweep is stopped."""

    def __init__(self, plan: Plan, store: Store, progress: Tally, launcher: Launcher) -> None:
        self.plan, self.store, self.progress, self.launcher = plan, store, progress, launcher
        self.broken = self.interrupted = False
        self.in_flight: dict[int, list[str]] = {}

    def run(self, location: StoreLocation, code_folders: list[str]) -> None:
        if not (cells := self.plan.pending):
            return
        launcher = self.launcher
        launch_id, marker = _launch_id(location, list(self.plan.cells.values()))
        with launcher.jobs(list(cells.values()), location, launch_id, code_folders) as self.jobs:
            STOP.file, STOP.on_signal = None, None if launcher.in_process else self._stop_workers
            try:
                self._run_all(list(cells))
            except KeyboardInterrupt:
                self.interrupted = True
                self.jobs.stop_file.touch()
            finally:
                STOP.file = STOP.on_signal = None
        if marker and sum(o.succeeded for o in self.progress.outcomes.values()) == len(cells):
            marker.unlink(missing_ok=True)

    def _run_all(self, queue: list[int]) -> None:
        announced = False
        while queue and not self._must_stop():
            groups = make_groups({i: self.plan.cells[i] for i in queue}, self.launcher.workers)
            self.progress.expect(groups)
            size = self.launcher.largest_launch or len(groups)
            queue = self._launch_each([groups[i : i + size] for i in range(0, len(groups), size)])
            if queue and not announced:
                print(f"Waiting for {len(queue)} cells that another process holds.", flush=True)
                announced = True
            while queue and not self._must_stop() and self._is_busy(queue[0]):
                time.sleep(random.uniform(0.5, 1.5))

    def _launch_each(self, batches: list[list[list[int]]]) -> list[int]:
        """Launch one batch after another, and return the cells that another process holds."""
        return [
            i for batch in batches if batch and not self._must_stop() for i in self._launch(batch)
        ]

    def _launch(self, groups: list[list[int]]) -> list[int]:
        """Launch a job for each group, and return the cells that another process holds."""
        self.in_flight = {i: self.plan.requests[i].overrides for group in groups for i in group}
        for group in groups:
            self.jobs.post([(self.in_flight[index], self.plan.cells[index]) for index in group])
        over = threading.Event()
        threading.Thread(target=self._watch, args=(over,), daemon=True).start()
        try:
            fault = self.launcher.launch([self.in_flight[group[0]] for group in groups])
        finally:
            over.set()
            statuses = self._collect()
        busy, begun, waiting = (
            [i for i in statuses if statuses[i] == s] for s in ("busy", "started", None)
        )
        if not (begun or waiting):
            return busy
        # On a cluster the other jobs run on, and a dead job may be one that the user cancelled.
        if self.launcher.spec.on_cluster or self.launcher.in_process or not begun:
            print(f"The launcher failed: {fault}", file=sys.stderr)
            self.broken = True
            return []
        if len(self.in_flight) == 1:
            self._record_death(begun[0])
            return []
        # A dead worker takes the launcher down. Run each suspect job alone, and then each cell.
        suspects, rest = (
            [left for g in groups if (left := [i for i in g if i in part])]
            for part in (begun, waiting)
        )
        if len(groups) == 1:
            suspects = [[index] for index in begun]
        return busy + self._launch_each([*([group] for group in suspects), rest])

    def _record_death(self, index: int) -> None:
        cell, message = self.plan.cells[index], "Its process died, perhaps for lack of memory."
        for run in self.store.runs(
            self.store.ensure_experiment(cell.experiment), cell.key, limit=1
        ):
            if run.status == "RUNNING":
                self.store.set_tags(run, {ERROR_TAG: message})
                self.store.set_status(run, "FAILED")
        self.progress.record(index, Outcome("failed", message))

    def _watch(self, over: threading.Event) -> None:
        while not over.wait(0.5):
            self._collect()

    def _collect(self) -> dict[int, str | None]:
        """Record new outcomes, and return each open cell's status: None if it has not begun."""
        statuses: dict[int, str | None] = {}
        for index, overrides in self.in_flight.items():
            if index not in self.progress.outcomes:
                if outcome := self.jobs.outcome(overrides):
                    self.progress.record(index, outcome)
                statuses[index] = outcome.status if outcome else None
        return statuses

    def _stop_workers(self) -> None:
        """Let running jobs save, then break out of the launcher. Queued jobs end as they start."""
        STOP.on_signal = None
        self.jobs.stop_file.touch()
        deadline = time.monotonic() + SAVE_GRACE_SECONDS
        while time.monotonic() < deadline and "started" in self._collect().values():
            time.sleep(0.1)
        raise KeyboardInterrupt

    def _must_stop(self) -> bool:
        statuses = {outcome.status for outcome in list(self.progress.outcomes.values())}
        return self.broken or STOP.requested or self.jobs.stop_file.exists() or "halted" in statuses

    def _is_busy(self, index: int) -> bool:
        cell = self.plan.cells[index]
        return is_busy(self.store, self.store.ensure_experiment(cell.experiment), cell.key)


def make_groups(cells: dict[int, Cell], workers: int) -> list[list[int]]:
    """Group the cells that draw the same noise, so that one job steps them together.

    For several workers, the longest come first, and none is so long that the rest must wait.
    """
    alike: dict[object, list[int]] = defaultdict(list)
    for index, cell in cells.items():
        alike[cell.task.shared_noise(cell.config) or index].append(index)
    seconds = {i: cell.task.expected_seconds(cell.config) for i, cell in cells.items()}
    each_workers_share, groups = sum(seconds.values()) / workers, []
    for members in alike.values():
        first = cells[members[0]]
        parts = math.ceil(len(members) / first.task.largest_group(first.config))
        if workers > 1:
            shares = sum(seconds[i] for i in members) / each_workers_share
            finer = min(math.ceil(2 * shares), len(members) // SMALLEST_WORTHWHILE)
            parts = min(max(parts, round(shares), finer), len(members))
        if parts > 1:
            members.sort(key=seconds.__getitem__)  # so that the parts take equally long
        groups += [members[start::parts] for start in range(parts)]
    if workers > 1:
        groups.sort(key=lambda group: -sum(seconds[i] for i in group))
    return groups


def _launch_id(location: StoreLocation, cells: list[Cell]) -> tuple[str, Path | None]:
    """Name this launch. Forced cells keep their launch's name in a file, which is returned too.

    Until that file is removed, an interrupted `force=true` command recognises its own runs.
    """
    if not (forced := sorted((c.experiment, c.key) for c in cells if c.config.force)):
        return uuid.uuid4().hex, None
    name = hashlib.sha256(repr(forced).encode()).hexdigest()[:24]
    marker = location.folder / "checkpoints" / f"forced-{name}"
    if not marker.exists():
        write_atomically(marker, uuid.uuid4().hex.encode())
    return marker.read_text(), marker
