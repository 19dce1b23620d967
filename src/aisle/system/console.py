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
    streams = [sys.stdout or _null_stream("stdout"), sys.stderr or _null_stream("stderr")]
    out, err = (_ForgivingStream(stream) for stream in streams)
    try:
        with redirect_stdout(out), redirect_stderr(err):
            yield
    finally:
        for stream in streams:
            _flush_or_discard(stream)


class _ForgivingStream:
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
