"""The time that `infer` has left, and one line of progress, shown on a terminal only."""

import math
import sys
import time


class OutOfTime(BaseException):
    """The `seconds` have passed. Like Ctrl-C, it must pass through the user's own handlers."""


class Progress:
    """Counts the calls of log_joint, and shows the stage and the time so far."""

    def __init__(self, wanted: bool | None) -> None:
        on_terminal = sys.stderr is not None and sys.stderr.isatty()
        self.is_shown = on_terminal if wanted is None else wanted
        self.stage, self.calls, self.width = "starting", 0, 0
        self.began = self.drawn = time.monotonic()
        self.seconds = math.inf

    def begin(self, stage: str) -> None:
        self.stage = stage
        self._draw()

    def count_call(self) -> None:
        self.calls += 1
        if (now := time.monotonic()) - self.began > self.seconds:
            raise OutOfTime
        if now - self.drawn > 0.1:
            self._draw()

    def close(self) -> None:
        self._write("")

    def _draw(self) -> None:
        self.drawn = time.monotonic()
        self._write(f"infer: {self.stage} ({self.calls} calls, {self.drawn - self.began:.0f} s)")

    def _write(self, line: str) -> None:
        if self.is_shown:
            print(line.ljust(self.width), end="\r", file=sys.stderr, flush=True)
            self.width = len(line)
