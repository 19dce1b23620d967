"""One cell's training as it stands: its step, its curves and its checkpoint."""

import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from tqdm import tqdm

from aisle.errors import DamagedFile, Stopped
from aisle.experiment.config.limits import lower_the_largest
from aisle.experiment.runs.stopping import STOP
from aisle.experiment.store.formats import CLOCKS, SECONDS, Times, load_state, save_state
from aisle.experiment.tasks.task import ReportProgress, Task
from aisle.inference.random_state import random_state, set_random_state
from aisle.scores.history import History
from aisle.system.memory import is_out_of_memory
from aisle.training.state import Digests, changed, unsaved_state

REPORT_SECONDS = 30.0
TRAINING_SIZES = ("K", "local_K", "batch_size", "D", "replicates")


def time_left(done: float, total: float, seconds: float) -> str:
    return str(tqdm.format_meter(done, total, seconds, bar_format="{remaining}"))


class Training:
    """A task's progress. It measures and saves when they are due, and resumes a checkpoint."""

    def __init__(self, task: Task, checkpoint: Path, say: Callable[[str], None]) -> None:
        self.task, self.checkpoint, self.say = task, checkpoint, say
        self.step = 0
        # A CPU's time is no measure of the work that an accelerator does.
        self.seconds: Times = dict.fromkeys(
            CLOCKS if task.config.device == "cpu" else [SECONDS], 0.0
        )
        self.history: History = {}
        self.elapsed: dict[int, Times] = {}
        self.unlogged = deque(task.logged_steps())
        self._saved_at = self._reported_at = time.monotonic()
        self._said: set[str] = set()
        self._attributes: Digests | None = None
        self._warnings: dict[str, str] = {}
        self._say_notes()

    def restore(self) -> None:
        """Continue from the checkpoint, if there is a sound one."""
        if not self.checkpoint.exists():
            return
        try:
            state = load_state(self.checkpoint)
        except DamagedFile as damage:
            self.say(f"The checkpoint {damage} This cell starts again from step 0.")
            return
        problem = self.task.problem
        for name, module in problem.saved_modules.items():
            module.load_state_dict(state[name])
        if "optimiser" in state:  # else it was salvaged from a finished run
            problem.optimiser.load_state_dict(state["optimiser"])
            set_random_state(state["random"], self.task.device)
            self.task.totals = state["totals"]
        self.step, self.seconds, self.history = state["step"], state["seconds"], state["history"]
        self.elapsed = state["elapsed"]
        self.task.extras.faults |= state.get("faults", {})
        self.say(f"Resuming from step {self.step:,} of {problem.steps:,}.")

    def advanced(self, span: range, seconds: Times) -> None:
        self.step = span.stop
        self.seconds = {clock: total + seconds[clock] for clock, total in self.seconds.items()}

    def catch_up(self, log: Callable[[int, dict[str, float]], None]) -> None:
        """Measure, log and save what is due. Raises Stopped, after saving, if asked to stop."""
        while self.unlogged and self.unlogged[0] <= self.step:
            if (step := self.unlogged.popleft()) not in self.history:
                if not self.unlogged:  # measuring runs the user's code, which may never return
                    self.save()
                with self.explaining_memory():
                    (self.history[step],) = self.task.measure([self.task], step)
                self._say_notes()
            if step == self.step:
                self.elapsed[step] = self.seconds
            if self.history[step]:
                log(step, self.task.summarise(self.history[step]) | self.elapsed.get(step, {}))
            if step == self.step and self.task.stops_early(self.history):
                self.unlogged.clear()
        if not self.unlogged:
            with self.explaining_memory():
                self.task.complete(self.history)
        if self._attributes is None:  # only now, since a first call may fill a cache
            self._attributes = unsaved_state(self.task.problem.modules)
        stopping, waited = STOP.requested, time.monotonic() - self._saved_at
        if stopping or not self.unlogged or waited >= self.task.config.tracking.checkpoint_seconds:
            self.save()
        if stopping:
            raise Stopped

    @contextmanager
    def finishing(self) -> Iterator[ReportProgress]:
        """Yield a progress reporter for the slow scores and exports, which a signal breaks off."""
        began: dict[str, float] = {}

        def progress(doing: str, share: float) -> None:
            STOP.check()  # a worker is stopped through a file
            seconds = time.monotonic() - began.setdefault(doing, time.monotonic())
            if share and self._is_time_to_report():
                left = time_left(share, 1, seconds)
                self.report(f"Trained and saved; {doing}: {share:.0%}, about {left} left.")

        with STOP.at_once(), self.explaining_memory(("evaluation_K", "local_K", "D")):
            yield progress
        self._say_notes()

    @contextmanager
    def explaining_memory(self, keys: tuple[str, ...] = TRAINING_SIZES) -> Iterator[None]:
        """If the memory runs out, name the largest among these keys and the model's options."""
        try:
            yield
        except Exception as error:
            if is_out_of_memory(error):
                cure = lower_the_largest(self.task.config, *keys)
                raise MemoryError(f"The memory ran out. {cure}") from error
            raise

    @property
    def notes(self) -> list[str]:
        return [*self.task.notes, *self._warnings.values(), *self.task.extras.warnings]

    def parameters(self) -> dict[str, Any]:
        modules = self.task.problem.saved_modules
        states = {name: module.state_dict() for name, module in modules.items()}
        return {"step": self.step} | states | self.task.origins()

    def report(self, progress: str) -> None:
        if self._is_time_to_report():
            self.say(progress)
            self._reported_at = time.monotonic()

    def save(self) -> None:
        state = {
            **self.parameters(),
            "optimiser": self.task.problem.optimiser.state_dict(),
            "random": random_state(self.task.device),
            "totals": self.task.totals,
            "seconds": self.seconds,
            "elapsed": self.elapsed,
            "history": self.history,
            "faults": self.task.extras.faults,
        }
        if unsafe := save_state(self.checkpoint, state):
            self._warnings["unsafe"] = (
                f"Warning: this run cannot be resumed, as its state holds {', '.join(unsafe)}. "
                "Keep to tensors, arrays, numbers, text, lists and dicts in each state_dict."
            )
        if unsaved := changed(self._attributes or {}, unsaved_state(self.task.problem.modules)):
            self._warnings["unsaved"] = (
                f"Warning: training changes {', '.join(sorted(unsaved))}, which no checkpoint "
                "holds. If a resumed or loaded run needs that, keep it in a buffer, or give the "
                "module torch's get_extra_state and set_extra_state."
            )
        self._say_notes()
        self._saved_at = time.monotonic()

    def _is_time_to_report(self) -> bool:
        return time.monotonic() - self._reported_at >= REPORT_SECONDS

    def _say_notes(self) -> None:
        for note in self.notes:
            if note not in self._said:
                self._said.add(note)
                self.say(note)
