"""Hand cells to a Hydra launcher, and follow them through the files that their jobs write."""

import json
import random
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from hydra.core.utils import JobStatus
from omegaconf import DictConfig

from aisle.experiment.cell import Cell
from aisle.experiment.claims import is_busy
from aisle.experiment.job import OUTCOME_FILE, STARTED_FILE, STOP_FILE
from aisle.experiment.launchers import jobs_that_fit, launcher_kind, threads_per_job
from aisle.experiment.progress import Progress
from aisle.experiment.run import Outcome
from aisle.experiment.stopping import STOP
from aisle.experiment.tracking import Store

SAVE_GRACE_SECONDS = 30


class Dispatcher:
    def __init__(
        self,
        grid: list[list[str]],
        base: DictConfig,
        launcher: Any,
        store: Store,
        progress: Progress,
    ) -> None:
        self.grid, self.launcher, self.store, self.progress = grid, launcher, store, progress
        self.settings = base.hydra.launcher
        self.kind = launcher_kind(self.settings)
        self.folder = Path(base.hydra.sweep.dir).resolve()
        self.launched = 0
        self.in_flight: dict[int, Path] = {}

    def run(self, cells: dict[int, Cell]) -> None:
        if not cells:
            return
        self.folder.mkdir(parents=True, exist_ok=True)
        STOP.file = self.folder / STOP_FILE
        STOP.listen()
        STOP.on_signal = None if self.kind == "basic" else self._stop_workers
        size = self._batch_size(cells)
        queue, announced = list(cells), False
        with suppress(KeyboardInterrupt):
            while queue and not self._halted():
                busy = []
                for start in range(0, len(queue), size):
                    if not self._halted():
                        busy += self._launch(queue[start : start + size])
                if busy and not announced:
                    print(f"Waiting for {len(busy)} cells that another process holds.", flush=True)
                    announced = True
                while busy and not self._halted() and self._is_busy(cells[busy[0]]):
                    time.sleep(random.uniform(0.5, 1.5))
                queue = busy
        STOP.on_signal = None

    def _batch_size(self, cells: dict[int, Cell]) -> int:
        threads = max(cell.config.threads or 0 for cell in cells.values())
        if self.kind == "joblib" and threads and self.launcher.joblib["n_jobs"] == -1:
            self.launcher.joblib["n_jobs"] = jobs_that_fit(threads)
        if self.kind == "local":  # it starts every job that it is given at once
            return jobs_that_fit(threads or threads_per_job(self.settings))
        return 1 if self.kind == "basic" else len(cells)

    def _launch(self, batch: list[int]) -> list[int]:
        """Returns the cells that another process holds."""
        first, self.launched = self.launched, self.launched + len(batch)
        self.in_flight = {cell: self.folder / str(first + i) for i, cell in enumerate(batch)}
        over = threading.Event()
        threading.Thread(target=self._watch, args=(over,), daemon=True).start()
        try:
            returns = self.launcher.launch([self.grid[i] for i in batch], initial_job_idx=first)
        except Exception as error:  # such as a worker that the system killed
            print(f"The launcher failed: {str(error).strip().splitlines()[0]}", file=sys.stderr)
            STOP.file = self.folder  # it exists, which ends the sweep even on a full disk
            return []
        finally:
            over.set()
            self._collect()
        outcomes = dict(zip(batch, map(_outcome_of, returns), strict=True))
        for cell, outcome in outcomes.items():
            self.progress.record(cell, outcome)
        return [cell for cell, outcome in outcomes.items() if outcome.status == "busy"]

    def _watch(self, over: threading.Event) -> None:
        while not over.wait(0.5):
            self._collect()

    def _collect(self) -> None:
        for cell, folder in self.in_flight.items():
            if cell not in self.progress.outcomes:
                with suppress(OSError, ValueError):  # not written yet
                    outcome = Outcome(**json.loads((folder / OUTCOME_FILE).read_text()))
                    self.progress.record(cell, outcome)

    def _stop_workers(self) -> None:
        """Let running jobs save, then break out of the launcher. Queued jobs end as they start."""
        STOP.on_signal = None
        (self.folder / STOP_FILE).touch()
        deadline = time.monotonic() + SAVE_GRACE_SECONDS
        while time.monotonic() < deadline and any(
            (folder / STARTED_FILE).exists() and not (folder / OUTCOME_FILE).exists()
            for folder in self.in_flight.values()
        ):
            time.sleep(0.1)
        raise KeyboardInterrupt

    def _halted(self) -> bool:
        outcomes = list(self.progress.outcomes.values())
        return STOP.requested or any(outcome.status == "halted" for outcome in outcomes)

    def _is_busy(self, cell: Cell) -> bool:
        experiment = self.store.ensure_experiment(cell.config.tracking.experiment)
        return is_busy(self.store, experiment, cell.key)


def _outcome_of(job: Any) -> Outcome:
    if job.status == JobStatus.COMPLETED:
        outcome: Outcome = job.return_value
        return outcome
    return Outcome("failed", repr(job._return_value))
