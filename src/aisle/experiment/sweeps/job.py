"""One launched job: frozen cells go out in one file, and each outcome comes back in another."""

import hashlib
import json
import os
import pickle
import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from aisle.errors import InputError
from aisle.experiment.config.folders import importing_from
from aisle.experiment.hydra_adapter import job_config
from aisle.experiment.identity.cell import Cell
from aisle.experiment.identity.machine import check_machine
from aisle.experiment.runs.loop import run_together
from aisle.experiment.runs.runner import Outcome, Runner, Worker
from aisle.experiment.runs.stopping import STOP
from aisle.experiment.store.environment import mlflow_defaults
from aisle.experiment.store.location import StoreLocation
from aisle.system.console import forgiving_output
from aisle.training.devices import worker_device

# Written in advance, so that a full disk cannot keep an outcome from being told.
OUTCOME_BYTES = 4096

Group = list[tuple[list[str], Cell]]  # each cell with its overrides


def this_process() -> tuple[str, int]:
    return socket.gethostname(), os.getpid()


@dataclass(frozen=True)
class Jobs:
    """What a launcher takes to its workers. A job is known by its first cell's overrides."""

    folder: Path
    location: StoreLocation
    launch_id: str
    threads: int
    at_once: int  # on one machine
    code_folders: list[str]  # the working folder first
    sender: tuple[str, int]

    @property
    def stop_file(self) -> Path:
        return self.folder / "STOP"

    def post(self, group: Group) -> None:
        """Write a job's cells for its worker, and reserve room for their outcomes."""
        self._file(group[0][0], "pickle").write_bytes(pickle.dumps(group))
        for overrides, _ in group:
            self._file(overrides, "json").write_text(" " * OUTCOME_BYTES)

    def outcome(self, overrides: list[str]) -> Outcome | None:
        with suppress(OSError, ValueError):  # not written yet
            return Outcome(**json.loads(self._file(overrides, "json").read_text()))
        return None

    @forgiving_output()
    def run(self, overrides: list[str]) -> None:
        """Train the job's cells in this process, and write each one's outcome."""
        if self.sender != this_process() and STOP.file != self.stop_file:
            STOP.signal = None  # joblib keeps its workers from one sweep to the next
            STOP.listen()
            os.chdir(self.code_folders[0])
        # A launcher with one worker runs its jobs in the sender, which must not wait for itself.
        STOP.file, STOP.on_signal = self.stop_file, None
        # A job that the scheduler requeued keeps the outcomes that it has.
        group = [(words, cell) for words, cell in self._group(overrides) if self._is_open(words)]
        for words, _ in group:
            self._tell(words, Outcome("started"))
        with importing_from(self.code_folders), mlflow_defaults():
            for member in group:
                with self._failing([member]):
                    member[1].check_inputs_unchanged()
            if group := [member for member in group if self._is_open(member[0])]:
                with self._failing(group):  # such as on a worker with no GPU
                    self._train(group)
        if any(self._is_open(words) for words, _ in group):
            STOP.hand_back_to_scheduler()

    def __call__(self, composed: DictConfig) -> None:
        """Run the job that a launcher has started: this is its task function."""
        self.run(list(HydraConfig.get().overrides.task))

    def load_sweep_config(self, base: DictConfig, overrides: list[str]) -> DictConfig:
        """Stand in for Hydra's loader, which would compose the cell a second time."""
        return job_config(base, asdict(self._group(overrides)[0][1].config), overrides)

    def _train(self, group: Group) -> None:
        first, locks = group[0][1], self.location.folder / "locks"
        with worker_device(first.config.device, self.at_once, locks) as device:
            check_machine(first, device)
            threads = first.config.threads or self.threads
            worker = Worker(self.location, self.launch_id, device, threads, len(group))
            run_together([Runner(c, worker, partial(self._tell, words)) for words, c in group])

    @contextmanager
    def _failing(self, group: Group) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            for words, _ in group:
                self._tell(words, Outcome("failed", str(error)))

    def _is_open(self, overrides: list[str]) -> bool:
        return (outcome := self.outcome(overrides)) is None or outcome.status == "started"

    def _group(self, overrides: list[str]) -> Group:
        group: Group = pickle.loads(self._file(overrides, "pickle").read_bytes())
        return group

    def _tell(self, overrides: list[str], outcome: Outcome) -> None:
        if outcome.status == "stopped" and STOP.awaits_requeue:
            return
        with self._file(overrides, "json").open("r+") as file:
            file.write(json.dumps(asdict(outcome)).ljust(OUTCOME_BYTES))
            file.truncate()
        if outcome.status == "halted":
            with suppress(OSError):
                self.stop_file.touch()

    def _file(self, overrides: list[str], suffix: str) -> Path:
        return self.folder / f"{hashlib.sha256(repr(overrides).encode()).hexdigest()[:16]}.{suffix}"
