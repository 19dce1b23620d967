"""The training loop: advance, measure and checkpoint."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from tqdm import tqdm

from aisle.errors import DamagedFile
from aisle.evaluation.history import History
from aisle.experiment.runs.stopping import STOP, Stopped
from aisle.experiment.store.checkpoints import load_state, save_state
from aisle.experiment.tasks import Task
from aisle.streams import random_state, set_random_state

# The engine returns about this often, which bounds how long a stop takes.
SLICE_SECONDS = 1.0
LONGEST_SLICE = 5000
REPORT_SECONDS = 30.0


class Training:
    def __init__(self, task: Task, checkpoint: Path, say: Callable[[str], None]) -> None:
        self.task, self.checkpoint, self.say = task, checkpoint, say
        self.step = 0
        self.seconds = 0.0
        self.history: History = {}
        self._notes_said = 0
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
        problem.model.load_state_dict(state["model"])
        problem.proposal.load_state_dict(state["proposal"])
        if state["step"] < problem.steps or state["step"] not in state["history"]:
            problem.optimiser.load_state_dict(state["optimiser"])
            set_random_state(state["random"], self.task.device)
            self.task.totals = state["totals"]
        self.step, self.seconds, self.history = state["step"], state["seconds"], state["history"]
        self.say(f"Resuming from step {self.step:,} of {problem.steps:,}.")

    def run(self, log: Callable[[int, dict[str, float]], None]) -> None:
        """Train to the last step. Raises Stopped, after saving, if asked to stop."""
        task = self.task
        self._saved_at = self._reported_at = time.monotonic()
        self._slice = 1
        try:
            for target in task.logged_steps():
                while self.step < target:
                    STOP.check()
                    self._advance(range(self.step, min(target, self.step + self._slice)))
                if target not in self.history:
                    self.history[target] = task.measure(target)
                log(target, task.summarise(self.history[target]))
        except Stopped:
            self.save()
            raise
        self.save()

    def finish(self, folder: Path) -> dict[str, float]:
        """The task's final metrics and artifacts, which can take minutes."""

        def between_pieces() -> None:
            STOP.check()
            self._report("Trained and saved; still scoring the result.")

        final = self.task.finish(self.history, folder, between_pieces)
        self._say_notes()
        return final

    def save(self) -> None:
        state = {
            **self.parameters(),
            "optimiser": self.task.problem.optimiser.state_dict(),
            "random": random_state(self.task.device),
            "totals": self.task.totals,
            "seconds": self.seconds,
            "history": self.history,
        }
        save_state(self.checkpoint, state)
        self._saved_at = time.monotonic()

    def parameters(self) -> dict[str, Any]:
        modules = {"model": self.task.problem.model, "proposal": self.task.problem.proposal}
        return {"step": self.step} | {name: m.state_dict() for name, m in modules.items()}

    def _advance(self, span: range) -> None:
        began = time.perf_counter()
        self.task.advance(span)
        if self.task.device.type == "cuda" and span.stop in self.task.logged_steps():
            torch.cuda.synchronize(self.task.device)  # so that the clock sees queued work
        took = time.perf_counter() - began
        self.step, self.seconds = span.stop, self.seconds + took
        self._slice = max(1, min(int(len(span) * SLICE_SECONDS / took), LONGEST_SLICE))

        config = self.task.config
        if time.monotonic() - self._saved_at >= config.tracking.checkpoint_seconds:
            self.save()
        left = time_left(self.step, config.steps, self.seconds)
        self._report(f"Step {self.step:,} of {config.steps:,}; about {left} left.")

    def _say_notes(self) -> None:
        for note in self.task.notes[self._notes_said :]:
            self.say(note)
        self._notes_said = len(self.task.notes)

    def _report(self, progress: str) -> None:
        if time.monotonic() - self._reported_at >= REPORT_SECONDS:
            self.say(progress)
            self._reported_at = time.monotonic()


def time_left(done: float, total: float, seconds: float) -> str:
    return str(tqdm.format_meter(done, total, seconds, bar_format="{remaining}"))
