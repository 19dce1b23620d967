"""Keep output that cannot be printed from stopping the work, whoever prints it."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from functools import cache
from pathlib import Path
from typing import Any, TextIO


@contextmanager
def forgiving_output() -> Iterator[None]:
    """Escape the characters that a console lacks, and drop what a stream refuses."""
    out, err = sys.stdout or _null_stream("stdout"), sys.stderr or _null_stream("stderr")
    for stream in (out, err):
        with suppress(AttributeError, OSError, ValueError):  # a notebook's, or a closed one
            stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    try:
        with redirect_stdout(_Unfailing(out)), redirect_stderr(_Unfailing(err)):
            yield
    finally:
        _flush_or_discard(out)
        _flush_or_discard(err)


class _Unfailing:
    """A stream that raises nothing. A closed pipe would raise inside a model's own `print`."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        with suppress(OSError, ValueError):  # a closed file raises ValueError
            self._stream.write(text)
        return len(text)

    def flush(self) -> None:
        with suppress(OSError, ValueError):
            self._stream.flush()


@cache
def _null_stream(name: str) -> TextIO:
    """Open the null device in place of a closed stream, on a descriptor that workers inherit."""
    stream = Path(os.devnull).open("w", encoding="utf-8")  # noqa: SIM115
    os.set_inheritable(stream.fileno(), True)
    return stream


def _flush_or_discard(stream: TextIO) -> None:
    """Flush the stream, or discard what it holds: Python would fail on it at exit."""
    with suppress(OSError, ValueError):
        try:
            stream.flush()
        except OSError:
            with Path(os.devnull).open("wb") as nowhere:
                os.dup2(nowhere.fileno(), stream.fileno())
