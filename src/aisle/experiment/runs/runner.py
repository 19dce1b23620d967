"""Take one cell from its settings to a finished MLflow run."""

import errno
import tempfile
import traceback
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any, TypeVar

import tenacity
from omegaconf import OmegaConf

from aisle.errors import StoreError
from aisle.experiment.config.params import relabelled
from aisle.experiment.runs.cell import Cell
from aisle.experiment.runs.leases import Busy, cell_lock, lease_run
from aisle.experiment.runs.live_log import LiveLog
from aisle.experiment.runs.outcome import Outcome, headline
from aisle.experiment.runs.stopping import STOP, Stopped
from aisle.experiment.runs.training import Training
from aisle.experiment.store.artifacts import CONFIG_FILE, CURVES_FILE, PARAMETERS_FILE, sizes_tag
from aisle.experiment.store.checkpoints import save_state
from aisle.experiment.store.client import Store
from aisle.experiment.store.curves import write_curves
from aisle.experiment.store.location import StoreLocation
from aisle.experiment.store.records import ERROR_TAG, LINES_TAG, NOTES_TAG, Run

T = TypeVar("T")

_CURE = "No finished run or checkpoint is lost: put that right, and run the same command again."


class Runner:
    def __init__(self, cell: Cell, location: StoreLocation, threads: int, launch: str) -> None:
        self.cell, self.location, self.threads, self.launch = cell, location, threads, launch
        self.run_id = ""

    def run(self) -> Outcome:
        """Skip the cell if it is finished, resume it if it was begun, and else start it."""
        try:
            STOP.check()
            self.store = store = self._patiently(Store, self.location, True)
            experiment = self._patiently(store.ensure_experiment, self.cell.experiment)
            with cell_lock(store, experiment, self.cell.key):
                run = self._patiently(
                    lease_run, store, experiment, self.cell, self.launch, self._say
                )
                self.run_id = run.id
                return self._complete(run)
        except Busy:
            return Outcome("busy")
        except Stopped:
            return Outcome("stopped", "saved; the same command continues it", self.run_id)
        except StoreError as error:
            return Outcome("halted", f"{error} {_CURE}", self.run_id)
        except OSError as error:
            return Outcome(
                "halted", f"Cannot write to {self.location.folder}: {error}. {_CURE}", self.run_id
            )

    def _complete(self, run: Run) -> Outcome:
        checkpoint, reused = self.location.checkpoint(run.id), run.status == "FINISHED"
        for leftover in checkpoint.parent.glob(f"{checkpoint.name}.*.partial"):
            leftover.unlink()
        try:
            with tempfile.TemporaryDirectory() as folder:
                metrics = run.metrics if reused else self._train(run, checkpoint, Path(folder))
        except (Exception, SystemExit, KeyboardInterrupt) as error:
            disk_is_full = getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT)
            if disk_is_full or isinstance(error, Stopped | StoreError | KeyboardInterrupt):
                self._mark(run, "KILLED")
                raise
            return Outcome("failed", self._record_failure(run, error), run.id)
        checkpoint.unlink(missing_ok=True)
        summary = headline(self.cell.task.headlines, metrics)
        return Outcome("reused" if reused else "finished", summary, run.id)

    def _train(self, run: Run, checkpoint: Path, folder: Path) -> dict[str, float]:
        config, store = self.cell.config, self.store
        self._patiently(store.log_params, run, relabelled(self.cell.params))
        with closing(self._patiently(LiveLog, store, run, self._say)) as log:
            task = self.cell.task(config)
            task.start(self.threads)
            training = Training(task, checkpoint, self._say)
            training.restore()
            training.run(log.add)
            final = training.finish(folder)
            log.add(config.steps, final | {"seconds/train": training.seconds})

        OmegaConf.save(OmegaConf.create(asdict(config)), folder / CONFIG_FILE)
        write_curves(folder / CURVES_FILE, training.history)
        summary = task.summary and asdict(task.summary)
        save_state(folder / PARAMETERS_FILE, training.parameters() | {"data": summary})
        tags = {"aisle.engine": task.engine.name, "aisle.threads": str(self.threads)}
        tags |= {NOTES_TAG: "\n".join(f"    {n}" for n in task.notes)} if task.notes else {}
        tags |= {LINES_TAG: self.cell.table_lines} if self.cell.table_lines else {}
        tags |= {ERROR_TAG: ""} if ERROR_TAG in run.tags else {}
        self._patiently(log.flush)
        self._patiently(store.upload, run, folder)
        self._patiently(store.set_tags, run, tags | sizes_tag(folder))
        self._patiently(store.set_status, run, "FINISHED")
        return task.summarise(training.history[config.steps]) | final

    def _record_failure(self, run: Run, error: BaseException) -> str:
        message = f"{type(error).__name__}: {error}"
        with suppress(StoreError, OSError), tempfile.TemporaryDirectory() as folder:
            (Path(folder) / "traceback.txt").write_text(traceback.format_exc(), encoding="utf-8")
            self.store.set_tags(run, {ERROR_TAG: message})
            self.store.upload(run, Path(folder))
        self._mark(run, "FAILED")
        place = traceback.extract_tb(error.__traceback__)[-1]
        return f"{message} (at {Path(place.filename).name}:{place.lineno}; see traceback.txt)"

    def _mark(self, run: Run, status: str) -> None:
        # If this fails too, the next attempt finds the run unlocked and takes it up.
        with suppress(StoreError):
            self.store.set_status(run, status)

    def _patiently(self, action: Callable[..., T], *arguments: Any) -> T:
        """Wait for a server to come back. A local store's faults do not pass by themselves."""
        patience = 0 if self.location.database else self.cell.config.tracking.patience_seconds

        def before_sleep(attempt: Any) -> None:
            if attempt.attempt_number == 1:
                self._say(f"{attempt.outcome.exception()} Trying again for {patience:.0f} s.")
            STOP.check()

        return tenacity.Retrying(
            retry=tenacity.retry_if_exception_type(StoreError),
            stop=tenacity.stop_after_delay(patience),
            wait=tenacity.wait_fixed(1),
            before_sleep=before_sleep,
            reraise=True,
        )(action, *arguments)

    def _say(self, message: str) -> None:
        print(f"  {self.cell.name}: {message}", flush=True)
