"""Take one cell from its settings to a finished MLflow run, and tell how it ended."""

import os
import textwrap
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass, replace
from functools import cache, cached_property
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Literal

from omegaconf import OmegaConf

from aisle.errors import InputError, RunDeleted, Stopped, StoreError, describe_error, is_full_disk
from aisle.experiment.config.components import used_files
from aisle.experiment.config.params import relabelled
from aisle.experiment.config.user_files import version
from aisle.experiment.identity.cell import Cell
from aisle.experiment.runs.locks import Busy, cell_lock, lease_run
from aisle.experiment.runs.stopping import STOP
from aisle.experiment.runs.training import Training
from aisle.experiment.store.client import Store
from aisle.experiment.store.formats import (
    CONFIG_FILE,
    CURVES_FILE,
    PARAMETERS_FILE,
    finished_parameters,
    salvage,
    save_state,
    sizes_tag,
    write_curves,
)
from aisle.experiment.store.live_log import LiveLog
from aisle.experiment.store.location import StoreLocation
from aisle.experiment.store.records import (
    ERROR_TAG,
    LINES_TAG,
    NOTES_TAG,
    Run,
    files_tags,
    shortened,
)
from aisle.experiment.store.server import patience
from aisle.exports.files import WARNINGS_FILE
from aisle.training.devices import poisoned_gpu

# `halted` is for a fault of the store or the disk, which ends the whole sweep.
Status = Literal["started", "finished", "reused", "busy", "stopped", "failed", "halted"]

_CURE = "No finished run or checkpoint is lost: put that right, and run the same command again."


@dataclass(frozen=True)
class Outcome:
    status: Status
    message: str = ""
    run_id: str = ""

    @property
    def succeeded(self) -> bool:
        return self.status in ("finished", "reused")


def headline(names: tuple[str, ...], metrics: dict[str, float]) -> str:
    """The named metrics on one line, for the message of a finished cell."""
    text = ", ".join(f"{name} = {metrics[name]:.5g}" for name in names if name in metrics)
    return text + (" (with divergence)" if metrics.get("diverged") else "")


@dataclass
class Worker:
    """Where a job's cells run, and on what."""

    location: StoreLocation
    launch_id: str
    device: str
    threads: int
    cells: int

    @cached_property
    def store(self) -> Store:
        return self.location.open(create=True)


class Runner:
    """Takes one cell through `begin`, `catch_up` at each step, and `publish_if_trained`.

    The training loop takes the steps. Whichever way the cell ends, `tell` gets its `Outcome` once.
    """

    def __init__(self, cell: Cell, worker: Worker, tell: Callable[[Outcome], None]) -> None:
        self.cell, self.worker, self.tell = cell, worker, tell
        self.run: Run | None = None
        self.ended = self._has_parameters = False
        self._held = ExitStack()  # the cell's lock and its log

    @property
    def store(self) -> Store:
        return self.worker.store

    def begin(self) -> None:
        """Skip the cell if it is finished, resume it if it was begun, and else start it."""
        with self._stage():
            STOP.check()
            self._files = used_files(self.cell.config)
            run = self._claim_run()
            if run.status == "FINISHED":
                self._succeed("reused", run.metrics)
            else:
                self._prepare_training(run)

    def catch_up(self) -> None:
        """Measure, log and save what is due at this step."""
        if not self.ended:
            with self._stage():
                saved = version(self.checkpoint)
                self.training.catch_up(self.log.add)
                if version(self.checkpoint) != saved:  # so that no log forbids resuming from it
                    with suppress(StoreError):  # training outlasts a store's outage
                        self._record_files()

    def publish_if_trained(self) -> None:
        """Store the parameters, then the scores, and last what a run can do without."""
        if self.ended or self.training.unlogged:
            return
        with self._stage():
            with TemporaryDirectory() as result, TemporaryDirectory() as exports:
                self._publish_result(Path(result))
                metrics = self._publish_scores()
                self._publish_exports(Path(exports), Path(result))
            self._succeed("finished", metrics, list(self.training.task.extras.faults))

    def fail(self, error: BaseException) -> None:
        """End the cell with the outcome that this error calls for."""
        if self.ended:  # the fault is in telling its outcome
            raise error
        if isinstance(error, Busy):
            self._end("busy")
        elif isinstance(error, Stopped):
            self._end("stopped", "saved; the same command continues it", "KILLED")
        elif isinstance(error, RunDeleted):
            if self.run:
                self.checkpoint.unlink(missing_ok=True)
            self._end("failed", f"{error} The same command starts this cell anew.")
        elif isinstance(error, StoreError):
            self._end("halted", f"{error} {_CURE}", "KILLED")
        elif is_full_disk(error) or (isinstance(error, OSError) and not self.run):
            folder = self.worker.location.folder
            self._end("halted", f"Cannot write to {folder}: {error}. {_CURE}", "KILLED")
        elif lost := poisoned_gpu():  # every later cell of this process would fail too
            self._end("halted", f"{self._record_failure(error)} {lost}", "FAILED")
        else:
            self._end("failed", self._record_failure(error), "FAILED")

    def abandon(self) -> None:
        """End the cell without saving, after an interrupt that did not wait for a safe moment."""
        if not self.ended:
            self._end("stopped", "the same command continues it", "KILLED")

    @contextmanager
    def _stage(self) -> Iterator[None]:
        """Wait for a server that has gone away, and let any other error end the cell."""
        seconds = self.cell.config.tracking.patience_seconds
        say_once = cache(self._say)

        def waiting(fault: str) -> None:
            say_once(f"{fault} Trying for {seconds:.0f} s in all.")
            STOP.check()

        try:
            with patience(seconds, waiting), self.cell.watching():
                yield
        except (Exception, SystemExit) as error:
            self.fail(error)

    def _claim_run(self) -> Run:
        """Lock the cell, and find or make its run."""
        cell, store = self.cell, self.store
        experiment = store.ensure_experiment(cell.experiment)
        self._held.enter_context(cell_lock(store, experiment, cell.key))
        self.run = run = lease_run(store, experiment, cell, self.worker.launch_id, self._say)
        self.checkpoint = store.location.checkpoint(run.id)
        for leftover in self.checkpoint.parent.glob(f"{self.checkpoint.name}.*.partial"):
            leftover.unlink()
        if cell.tags:
            store.set_tags(run, cell.tags)
        return run

    def _prepare_training(self, run: Run) -> None:
        """Build the task, and bring it to the step that the run had reached."""
        cell, store, worker = self.cell, self.store, self.worker
        store.log_params(run, relabelled(cell.params))
        store.set_tags(run, cell.command_tags)
        self.log = LiveLog(store, run, self._say, worker.cells)
        self._held.callback(self.log.close)
        task = cell.task(replace(cell.config, device=worker.device))
        # A cluster's machines may round a simulation differently.
        drawn = task.data_params.items() if cell.simulates_own_data else set()
        if not (drawn <= cell.params.items() or "SLURM_JOB_ID" in os.environ):
            raise InputError(
                "simulate gives other data than when the sweep began. Let it draw from the global "
                "generators of torch, NumPy or random, and run it again."
            )
        if start := cell.config.start_from:
            task.start_from(finished_parameters(store, start))
        task.start(worker.threads)
        self.training = Training(task, self.checkpoint, self._say)
        if run.metrics and not self.checkpoint.exists():  # it may have been trained elsewhere
            salvage(store, run)
        self.training.restore()
        self._record_files()

    def _publish_result(self, folder: Path) -> None:
        """Store the config, the curves and the parameters."""
        assert self.run
        training, task = self.training, self.training.task
        task.keep_best(training.history)
        OmegaConf.save(OmegaConf.create(asdict(self.cell.config)), folder / CONFIG_FILE)
        write_curves(folder / CURVES_FILE, training.history, training.elapsed)
        summary = task.summary and asdict(task.summary)
        save_state(folder / PARAMETERS_FILE, training.parameters() | {"data": summary})
        self.store.upload(self.run, folder)
        self._has_parameters = True

    def _publish_scores(self) -> dict[str, float]:
        """Log the final scores, and return them with the last step's metrics."""
        training, task = self.training, self.training.task
        with training.finishing() as progress:
            scores = task.finish(training.history, progress)
        self.log.add(training.step, scores)
        self.log.finish()
        return task.summarise(training.history[training.step]) | scores

    def _publish_exports(self, exports: Path, result: Path) -> None:
        """Store the plots, tables and notes, and mark the run as finished."""
        assert self.run
        store, run, training, task = self.store, self.run, self.training, self.training.task
        with training.finishing() as progress:
            task.export(training.history, exports, progress)
        task.extras.write_warnings(exports)
        tags = {"aisle.engine": task.engine.name, "aisle.threads": str(self.worker.threads)}
        tags |= task.tags
        if notes := "\n".join(f"    {note}" for note in training.notes):
            tags[NOTES_TAG] = notes
        if shortened(notes) != notes:  # as a wide table's are
            (exports / "notes.txt").write_text("\n".join(training.notes), encoding="utf-8")
        tags |= {LINES_TAG: self.cell.table_lines} if self.cell.table_lines else {}
        tags |= {ERROR_TAG: ""} if ERROR_TAG in run.tags else {}
        store.upload(run, exports)
        self._record_files()
        store.set_tags(run, tags | sizes_tag(result, exports))
        store.set_status(run, "FINISHED")
        self.run = replace(run, status="FINISHED")

    def _record_files(self) -> None:
        """Tag the run with the user's files that it has read so far."""
        assert self.run
        inputs, outputs, known = self._files.inputs(), self._files.outputs(), self.run.files
        files = inputs | {
            p: d for p, d in known.items() if p in inputs or Path(p).absolute() not in outputs
        }
        if files != known:
            emptied = dict.fromkeys(files_tags(known), "{}")
            self.store.set_tags(self.run, emptied | files_tags(files))
            known.clear()
            known.update(files)

    def _succeed(
        self, status: Status, metrics: dict[str, float], left_out: Sequence[str] = ()
    ) -> None:
        self.checkpoint.unlink(missing_ok=True)
        names = textwrap.shorten(", ".join(left_out), 200)
        warning = f"; without {names} (see {WARNINGS_FILE})" if left_out else ""
        self._end(status, headline(self.cell.task.headlines, metrics) + warning)

    def _end(self, status: Status, message: str = "", mark: str = "") -> None:
        """Give the run the MLflow status `mark`, let go of the cell, and tell its outcome."""
        # If marking fails too, the next attempt finds the run unlocked and takes it up.
        with self._held, suppress(StoreError):
            self.ended = True
            vars(self).pop("training", None)  # its memory must not wait for the garbage collector
            if self.run and mark and self.run.status != "FINISHED":
                self._record_files()
                self.store.set_status(self.run, mark)
        self.tell(Outcome(status, message, self.run.id if self.run else ""))

    def _record_failure(self, error: BaseException) -> str:
        """Store the error and its traceback with the run, and return the user's message."""
        message = describe_error(error)
        if not self.run:
            return message
        with suppress(StoreError, OSError), TemporaryDirectory() as folder:
            text = "".join(traceback.format_exception(error))
            (Path(folder) / "traceback.txt").write_text(text, encoding="utf-8")
            self.store.set_tags(self.run, {ERROR_TAG: message})
            self.store.upload(self.run, Path(folder))
        kept = f" Its training is kept: load_run({self.run.id!r})." if self._has_parameters else ""
        return f"{message}; see traceback.txt.{kept}"

    def _say(self, message: str) -> None:
        print(f"  {self.cell.name}: {message}", flush=True)
