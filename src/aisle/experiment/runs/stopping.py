"""Turn Ctrl-C, SIGTERM and a sweep's stop file into a stop at the next safe moment."""

import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from aisle.errors import Stopped


class StopRequest:
    """Whether this process has been asked to stop, by a signal or by its sweep's stop file."""

    def __init__(self) -> None:
        self.signal: int | None = None
        self.file: Path | None = None
        self.on_signal: Callable[[], None] | None = None
        self._earlier_handlers: dict[int, Any] = {}
        self._nothing_to_save = False

    def __reduce__(self) -> str:
        return "STOP"  # a worker gets its own, not a copy of this one

    def listen(self) -> None:
        """Record signals from now on, where they would have ended the process."""
        if self._earlier_handlers or threading.current_thread() is not threading.main_thread():
            return
        numbers = {
            signal.SIGINT,
            signal.SIGTERM,
            *([_warning_signal()] if _under_submitit() else []),
        }
        self._earlier_handlers = {number: signal.signal(number, self._record) for number in numbers}

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Listen within the block. A signal stays on record afterwards, for the exit status."""
        self.listen()
        try:
            yield
        finally:
            while self._earlier_handlers:
                signal.signal(*self._earlier_handlers.popitem())

    @contextmanager
    def at_once(self) -> Iterator[None]:
        """Let a signal break off the block wherever it is. Its work must be repeatable."""
        try:
            self._nothing_to_save = True
            self.check()
            yield
        finally:
            self._nothing_to_save = False
        self.check()  # the user's code may have caught it

    @property
    def requested(self) -> bool:
        return self.signal is not None or (self.file is not None and self.file.exists())

    def check(self) -> None:
        if self.requested:
            raise Stopped

    @property
    def awaits_requeue(self) -> bool:
        """Whether the scheduler sent the signal, and will start this job again."""
        by_slurm = self.signal is not None and "SLURM_JOB_ID" in os.environ
        return _under_submitit() and (by_slurm or self.signal == _warning_signal())

    def hand_back_to_scheduler(self) -> None:
        """End without a result, so that submitit waits for the requeued job."""
        if self.signal and self.awaits_requeue:
            if self.signal == _warning_signal():
                self._earlier_handlers[self.signal](self.signal, None)
            os._exit(128 + self.signal)

    def _record(self, number: int, frame: Any) -> None:
        if self.signal == number == signal.SIGINT:  # a second Ctrl-C does not wait
            raise KeyboardInterrupt
        self.signal = self.signal or number
        if self.on_signal:
            self.on_signal()
        if self._nothing_to_save:
            self._nothing_to_save = False
            raise Stopped


def _warning_signal() -> int:
    """What submitit sends shortly before a job's time limit. A site can choose it."""
    return signal.Signals["SIG" + os.environ.get("SUBMITIT_PREEMPT_SIGNAL", "USR2")]


def _under_submitit() -> bool:
    return "SUBMITIT_EXECUTOR" in os.environ or "SUBMITIT_LOCAL_JOB_ID" in os.environ


# Signals belong to the process, and so does this.
STOP = StopRequest()
