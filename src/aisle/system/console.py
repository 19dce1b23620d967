"""Output that cannot be printed never stops the work, whoever prints it."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from functools import cache
from pathlib import Path
from typing import Any, TextIO


@contextmanager
def forgiving_output() -> Iterator[None]:
    """Characters that a console lacks are escaped. What a stream refuses is dropped."""
    streams = [sys.stdout or _nowhere("stdout"), sys.stderr or _nowhere("stderr")]
    out, err = (_Forgiving(stream) for stream in streams)
    try:
        with redirect_stdout(out), redirect_stderr(err):
            yield
    finally:
        for stream in streams:
            _empty(stream)


class _Forgiving:
    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        with suppress(OSError, ValueError):  # a closed file raises ValueError
            try:
                self._stream.write(text)
            except UnicodeEncodeError:
                encoding = getattr(self._stream, "encoding", None) or "ascii"
                self._stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
        return len(text)

    def flush(self) -> None:
        with suppress(OSError, ValueError):
            self._stream.flush()


@cache
def _nowhere(name: str) -> TextIO:
    """For a stream that was closed at the start. It takes the free descriptor, for workers too."""
    stream = Path(os.devnull).open("w", encoding="utf-8")  # noqa: SIM115
    os.set_inheritable(stream.fileno(), True)
    return stream


def _empty(stream: TextIO) -> None:
    """Python flushes once more as it exits, and would end with status 120."""
    with suppress(OSError, ValueError):
        try:
            stream.flush()
        except OSError:
            with Path(os.devnull).open("wb") as nowhere:
                os.dup2(nowhere.fileno(), stream.fileno())
