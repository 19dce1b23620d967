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
from aisle.experiment.job import LAUNCH_FILE, OUTCOME_FILE, STARTED_FILE, STOP_FILE
from aisle.experiment.launchers import jobs_that_fit, launcher_kind, threads_per_job
from aisle.experiment.progress import Progress
from aisle.experiment.run import ERROR_TAG, Outcome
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
        self.launched, self.broken = 0, False
        self.in_flight: dict[int, Path] = {}

    def run(self, cells: dict[int, Cell], launch: str) -> None:
        if not cells:
            return
        self.folder.mkdir(parents=True, exist_ok=True)
        self.cells = cells
        (self.folder / LAUNCH_FILE).write_text(launch)
        STOP.file = self.folder / STOP_FILE
        STOP.file.unlink(missing_ok=True)  # hydra.sweep.dir may be one that was used before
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
        for folder in self.in_flight.values():
            for name in (STARTED_FILE, OUTCOME_FILE):
                (folder / name).unlink(missing_ok=True)
        over, fault = threading.Event(), ""
        threading.Thread(target=self._watch, args=(over,), daemon=True).start()
        try:
            returns = self.launcher.launch([self.grid[i] for i in batch], initial_job_idx=first)
        except Exception as error:
            fault = f"{str(error).strip() or repr(error)}".splitlines()[0]
        finally:
            over.set()
            self._collect()
        if fault:
            return self._recover(fault)
        outcomes = dict(zip(batch, map(_outcome_of, returns), strict=True))
        for cell, outcome in outcomes.items():
            self.progress.record(cell, outcome)
        return [cell for cell, outcome in outcomes.items() if outcome.status == "busy"]

    def _recover(self, fault: str) -> list[int]:
        """A dead worker takes the launcher down. Find its cell by running each suspect alone."""
        open_cells = [cell for cell in self.in_flight if cell not in self.progress.outcomes]
        suspects = [c for c in open_cells if (self.in_flight[c] / STARTED_FILE).exists()]
        # On a cluster the other jobs run on, and a dead job may be one that the user cancelled.
        if self.kind == "slurm" or not suspects:
            print(f"The launcher failed: {fault}", file=sys.stderr)
            self.broken = True
            return []
        if len(self.in_flight) == 1:
            self._record_death(suspects[0])
            return []
        batches = [[cell] for cell in suspects] + [[c for c in open_cells if c not in suspects]]
        return [
            cell
            for batch in batches
            if batch and not self._halted()
            for cell in self._launch(batch)
        ]

    def _record_death(self, index: int) -> None:
        cell, message = self.cells[index], "Its process died, perhaps for lack of memory."
        experiment = self.store.ensure_experiment(cell.config.tracking.experiment)
        for run in self.store.runs(experiment, cell.key, limit=1):
            if run.status == "RUNNING":
                self.store.set_tags(run, {ERROR_TAG: message})
                self.store.set_status(run, "FAILED")
        self.progress.record(index, Outcome("failed", message))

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
        return self.broken or STOP.requested or any(o.status == "halted" for o in outcomes)

    def _is_busy(self, cell: Cell) -> bool:
        experiment = self.store.ensure_experiment(cell.config.tracking.experiment)
        return is_busy(self.store, experiment, cell.key)


def _outcome_of(job: Any) -> Outcome:
    if job.status == JobStatus.COMPLETED:
        outcome: Outcome = job.return_value
        return outcome
    return Outcome("failed", repr(job._return_value))
