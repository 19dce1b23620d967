"""Take one cell from its config to a finished MLflow run."""

import errno
import functools
import tempfile
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TypeVar

from omegaconf import OmegaConf

from aisle.experiment.cell import Cell
from aisle.experiment.checkpoint import PARAMETERS_FILE, save_state
from aisle.experiment.claims import Busy, cell_lock, claim_run
from aisle.experiment.curves import write_curves
from aisle.experiment.live_log import LiveLog
from aisle.experiment.stopping import STOP, Stopped
from aisle.experiment.store_folder import StoreLocation
from aisle.experiment.tasks import TASKS
from aisle.experiment.tracking import Run, Store, StoreError
from aisle.experiment.training import Training

CONFIG_FILE = "config.yaml"
ERROR_TAG, NOTES_TAG = "aisle.error", "mlflow.note.content"
HEADLINES = ("b_error/median", "log_likelihood/test", "log_likelihood/train", "snr")

T = TypeVar("T")


@dataclass(frozen=True)
class Outcome:
    """`status` is finished, reused, busy, stopped, failed, or halted for a fault of the store."""

    status: str
    message: str = ""
    run_id: str = ""
    seconds: float = 0.0


@functools.cache
def open_store(location: StoreLocation) -> Store:
    return Store(location, create=True)


def run_cell(cell: Cell, threads: int, launch: str) -> Outcome:
    """Skip the cell if it is finished, resume it if it was begun, and else start it."""
    began = time.monotonic()
    runner = _Runner(cell, threads)
    try:
        status, message = runner.claim_and_train(launch)
    except Busy:
        status, message = "busy", "another process is training it"
    except Stopped:
        status, message = "stopped", "saved; the same command continues it"
    except StoreError as error:
        status, message = "halted", f"{error} {_CURE}"
    except OSError as error:
        status, message = "halted", f"Cannot write to {runner.location.folder}: {error}. {_CURE}"
    return Outcome(status, message, runner.run_id, time.monotonic() - began)


_CURE = "No finished run or checkpoint is lost: put that right, and run the same command again."


class _Runner:
    def __init__(self, cell: Cell, threads: int) -> None:
        self.cell, self.threads = cell, threads
        self.location = StoreLocation.find()
        self.run_id = ""

    def claim_and_train(self, launch: str) -> tuple[str, str]:
        STOP.check()
        self.store = self._patiently(lambda: open_store(self.location))
        name = self.cell.config.tracking.experiment
        experiment = self._patiently(lambda: self.store.ensure_experiment(name))
        with cell_lock(self.store, experiment, self.cell.key):
            run = self._patiently(lambda: claim_run(self.store, experiment, self.cell, launch))
            self.run_id = run.id
            checkpoint = self.location.checkpoint(run.id)
            if run.status == "FINISHED":
                checkpoint.unlink(missing_ok=True)
                return "reused", _headline(run.metrics)
            for leftover in checkpoint.parent.glob(f"{checkpoint.name}.*.partial"):
                leftover.unlink()
            try:
                metrics = self._train(run, checkpoint)
            except (Stopped, StoreError, KeyboardInterrupt):
                self._mark(run, "KILLED")
                raise
            except Exception as error:
                if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
                    self._mark(run, "KILLED")
                    raise
                return "failed", self._record_failure(run, error)
            checkpoint.unlink(missing_ok=True)
            return "finished", _headline(metrics)

    def _train(self, run: Run, checkpoint: Path) -> dict[str, float]:
        config, store = self.cell.config, self.store
        self._patiently(lambda: store.log_params(run, self.cell.params))
        log = self._patiently(lambda: LiveLog(store, run, self._say))
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch)
            try:
                task = TASKS[config.task](config)
                task.start(self.threads)
                for note in task.notes:
                    self._say(note)
                said = len(task.notes)
                training = Training(task, checkpoint, self._say)
                training.restore()
                training.run(log.add)
                final = training.finish(folder)
                log.add(config.steps, final | {"seconds/train": training.seconds})
            except BaseException:
                log.close()
                with suppress(StoreError):
                    log.flush()
                raise
            log.close()

            for note in task.notes[said:]:
                self._say(note)
            OmegaConf.save(OmegaConf.create(asdict(config)), folder / CONFIG_FILE)
            write_curves(training.history, folder)
            summary = task.summary and asdict(task.summary)
            save_state(folder / PARAMETERS_FILE, training.parameters() | {"data": summary})
            tags = {"aisle.engine": task.engine.name, "aisle.threads": str(self.threads)}
            tags |= {NOTES_TAG: "\n".join(f"    {n}" for n in task.notes)} if task.notes else {}
            tags |= {ERROR_TAG: ""} if ERROR_TAG in run.tags else {}
            self._patiently(log.flush)
            self._patiently(lambda: store.upload(run, folder))
            self._patiently(lambda: store.set_tags(run, tags))
            self._patiently(lambda: store.set_status(run, "FINISHED"))
        return task.summarise(training.history[config.steps]) | final

    def _record_failure(self, run: Run, error: Exception) -> str:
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

    def _patiently(self, action: Callable[[], T]) -> T:
        """Wait for a server to come back. A local store's faults do not pass by themselves."""
        patience = 0 if self.location.database else self.cell.config.tracking.patience_seconds
        deadline, warned = time.monotonic() + patience, False
        while True:
            try:
                return action()
            except StoreError as error:
                if time.monotonic() >= deadline:
                    raise
                if not warned:
                    self._say(f"{error} Trying again for {patience:.0f} s.")
                warned = True
            STOP.check()
            time.sleep(1)

    def _say(self, message: str) -> None:
        print(f"  {self.cell.name}: {message}", flush=True)


def _headline(metrics: dict[str, float]) -> str:
    return next((f"{name} = {metrics[name]:.5g}" for name in HEADLINES if name in metrics), "")
