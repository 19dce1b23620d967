"""Take one cell from its settings to a finished MLflow run."""

import os
import tempfile
import textwrap
import traceback
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import tenacity
from omegaconf import OmegaConf

from aisle.engines.cuda import poisoned_gpu
from aisle.errors import InputError, RunDeleted, Stopped, StoreError, is_full_disk, users_fault
from aisle.evaluation.exports import WARNINGS_FILE
from aisle.experiment.config.params import relabelled
from aisle.experiment.runs.cell import Cell
from aisle.experiment.runs.load import finished_parameters
from aisle.experiment.runs.locks import Busy, cell_lock, lease_run
from aisle.experiment.runs.outcome import Outcome, Status, headline
from aisle.experiment.runs.reuse import salvage
from aisle.experiment.runs.stopping import STOP
from aisle.experiment.runs.training import Training
from aisle.experiment.store.client import Store
from aisle.experiment.store.formats import (
    CONFIG_FILE,
    CURVES_FILE,
    PARAMETERS_FILE,
    save_state,
    sizes_tag,
    write_curves,
)
from aisle.experiment.store.live_log import LiveLog
from aisle.experiment.store.location import StoreLocation
from aisle.experiment.store.records import ERROR_TAG, LINES_TAG, NOTES_TAG, Run, shortened

T = TypeVar("T")

_CURE = "No finished run or checkpoint is lost: put that right, and run the same command again."


@dataclass
class Placement:
    """Where a job's cells run, and on what."""

    location: StoreLocation
    launch: str
    device: str
    threads: int
    cells: int

    @cached_property
    def store(self) -> Store:
        return Store(self.location, create=True)


class Runner:
    """Whichever way the cell ends, `tell` is called once."""

    def __init__(self, cell: Cell, placement: Placement, tell: Callable[[Outcome], None]) -> None:
        self.cell, self.placement, self.tell = cell, placement, tell
        self.location = placement.location
        self.run: Run | None = None
        self.ended = self._has_parameters = False
        self._held = ExitStack()

    def begin(self) -> None:
        """Skip the cell if it is finished, resume it if it was begun, and else start it."""
        try:
            self._begin()
        except (Exception, SystemExit) as error:
            self.fail(error)

    def catch_up(self) -> None:
        """Measure, log and save what is due at this step."""
        try:
            if not self.ended:
                self.training.catch_up(self.log.add)
        except (Exception, SystemExit) as error:
            self.fail(error)

    def publish_if_trained(self) -> None:
        try:
            if not self.ended and not self.training.unlogged:
                with tempfile.TemporaryDirectory() as result, tempfile.TemporaryDirectory() as rest:
                    metrics = self._publish(Path(result), Path(rest))
                self._succeed("finished", metrics, list(self.training.task.extras.faults))
        except (Exception, SystemExit) as error:
            self.fail(error)

    def fail(self, error: BaseException) -> None:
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
            self._end(
                "halted", f"Cannot write to {self.location.folder}: {error}. {_CURE}", "KILLED"
            )
        elif lost := poisoned_gpu():  # every later cell of this process would fail too
            self._end("halted", f"{self._record_failure(error)} {lost}", "FAILED")
        else:
            self._end("failed", self._record_failure(error), "FAILED")

    def abandon(self) -> None:
        """After an interrupt that did not wait for a safe moment."""
        if not self.ended:
            self._end("stopped", "the same command continues it", "KILLED")

    def _begin(self) -> None:
        STOP.check()
        cell, placement = self.cell, self.placement
        self.store = store = self._patiently(lambda: placement.store)
        experiment = self._patiently(store.ensure_experiment, cell.experiment)
        self._held.enter_context(cell_lock(store, experiment, cell.key))
        run = self._patiently(lease_run, store, experiment, cell, placement.launch, self._say)
        self.run, self.checkpoint = run, self.location.checkpoint(run.id)
        for leftover in self.checkpoint.parent.glob(f"{self.checkpoint.name}.*.partial"):
            leftover.unlink()
        if cell.tags:
            self._patiently(store.set_tags, run, cell.tags)
        if run.status == "FINISHED":
            self._succeed("reused", run.metrics)
            return
        self._patiently(store.log_params, run, relabelled(cell.params))
        self.log = self._held.enter_context(
            closing(self._patiently(LiveLog, store, run, self._say, placement.cells))
        )
        task = cell.task(replace(cell.config, device=placement.device))
        # A cluster's machines may round a simulation differently.
        drawn = task.data_params.items() if cell.simulates_own_data else set()
        if not (drawn <= cell.params.items() or "SLURM_JOB_ID" in os.environ):
            raise InputError(
                "simulate gives other data than when the sweep began. Let it draw from the global "
                "generators of torch, NumPy or random, and run it again."
            )
        if start := cell.config.start_from:
            task.start_from(self._patiently(finished_parameters, store, start))
        task.start(placement.threads)
        self.training = Training(task, self.checkpoint, self._say)
        if run.metrics and not self.checkpoint.exists():  # it may have been trained elsewhere
            self._patiently(salvage, store, run)
        self.training.restore()

    def _publish(self, result: Path, exports: Path) -> dict[str, float]:
        """The store gets the parameters, then the scores, and last what a run can do without."""
        assert self.run
        config, store, run, training = self.cell.config, self.store, self.run, self.training
        task, history = training.task, training.history
        task.keep_best(history)
        OmegaConf.save(OmegaConf.create(asdict(config)), result / CONFIG_FILE)
        write_curves(result / CURVES_FILE, history, training.elapsed)
        summary = task.summary and asdict(task.summary)
        save_state(result / PARAMETERS_FILE, training.parameters() | {"data": summary})
        self._patiently(store.upload, run, result)
        self._has_parameters = True

        with training.finishing() as progress:
            final = task.finish(history, progress)
        self.log.add(training.step, final)
        self._patiently(self.log.finish)

        with training.finishing() as progress:
            task.export(history, exports, progress)
        task.extras.write_warnings(exports)
        tags = {"aisle.engine": task.engine.name, "aisle.threads": str(self.placement.threads)}
        if notes := "\n".join(f"    {note}" for note in training.notes):
            tags[NOTES_TAG] = notes
        if shortened(notes) != notes:  # as a wide table's are
            (exports / "notes.txt").write_text("\n".join(training.notes), encoding="utf-8")
        tags |= {LINES_TAG: self.cell.table_lines} if self.cell.table_lines else {}
        tags |= {ERROR_TAG: ""} if ERROR_TAG in run.tags else {}
        self._patiently(store.upload, run, exports)
        self._patiently(store.set_tags, run, tags | sizes_tag(result, exports))
        self._patiently(store.set_status, run, "FINISHED")
        self.run = replace(run, status="FINISHED")
        return task.summarise(history[training.step]) | final

    def _succeed(
        self, status: Status, metrics: dict[str, float], left_out: Sequence[str] = ()
    ) -> None:
        self.checkpoint.unlink(missing_ok=True)
        names = textwrap.shorten(", ".join(left_out), 200)
        warning = f"; without {names} (see {WARNINGS_FILE})" if left_out else ""
        self._end(status, headline(self.cell.task.headlines, metrics) + warning)

    def _end(self, status: Status, message: str = "", mark: str = "") -> None:
        # If marking fails too, the next attempt finds the run unlocked and takes it up.
        with self._held, suppress(StoreError):
            self.ended = True
            vars(self).pop("training", None)  # its memory must not wait for the garbage collector
            if self.run and mark and self.run.status != "FINISHED":
                self.store.set_status(self.run, mark)
        self.tell(Outcome(status, message, self.run.id if self.run else ""))

    def _record_failure(self, error: BaseException) -> str:
        message = users_fault(error)
        if not self.run:
            return message
        with suppress(StoreError, OSError), tempfile.TemporaryDirectory() as folder:
            text = "".join(traceback.format_exception(error))
            (Path(folder) / "traceback.txt").write_text(text, encoding="utf-8")
            self.store.set_tags(self.run, {ERROR_TAG: message})
            self.store.upload(self.run, Path(folder))
        kept = f" Its training is kept: load_run({self.run.id!r})." if self._has_parameters else ""
        return f"{message}; see traceback.txt.{kept}"

    def _patiently(self, action: Callable[..., T], *arguments: Any) -> T:
        """Wait for a server to come back. A local store's faults do not pass by themselves."""
        patience = 0 if self.location.database else self.cell.config.tracking.patience_seconds

        def before_sleep(attempt: Any) -> None:
            if attempt.attempt_number == 1:
                self._say(f"{attempt.outcome.exception()} Trying again for {patience:.0f} s.")
            STOP.check()

        return tenacity.Retrying(
            retry=tenacity.retry_if_exception(lambda error: type(error) is StoreError),
            stop=tenacity.stop_after_delay(patience),
            wait=tenacity.wait_fixed(1),
            before_sleep=before_sleep,
            reraise=True,
        )(action, *arguments)

    def _say(self, message: str) -> None:
        print(f"  {self.cell.name}: {message}", flush=True)
