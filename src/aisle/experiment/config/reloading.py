"""In a process that outlives an edit, such as a notebook, import the user's files afresh."""

import sys
from contextlib import suppress
from importlib.util import cache_from_source
from pathlib import Path
from typing import NamedTuple

import psutil

from aisle.errors import InputError

# A process's start is known only to about a second.
CLOCK_SLACK_SECONDS = 2


class SourceFile(NamedTuple):
    path: Path
    text: bytes
    imports: frozenset[str]


_in_use: dict[str, SourceFile] = {}


def unload_edited(files: dict[str, SourceFile]) -> None:
    """Unload the modules whose files have changed, and the modules that import those."""
    # Reloading needlessly is harmless, but a script can only be restarted.
    slack = CLOCK_SLACK_SECONDS if "__main__" in files else -CLOCK_SLACK_SECONDS
    stale = {name for name, file in files.items() if _was_edited(name, file, slack)}
    known = _in_use | files
    while importers := {name for name, file in known.items() if file.imports & stale} - stale:
        stale |= importers
    if "__main__" in stale.intersection(files):
        raise InputError("The script that defines this code has been edited. Run it again.")
    for name in stale.intersection(sys.modules) - {"__main__"}:
        del sys.modules[name]
        parent, _, child = name.rpartition(".")
        with suppress(KeyError, AttributeError):
            delattr(sys.modules[parent], child)
    for name in files.keys() - sys.modules.keys():
        _drop_older_bytecode(files[name].path)
    _in_use.update(files)


def _was_edited(name: str, file: SourceFile, slack: float) -> bool:
    if name not in sys.modules:
        return False
    if name in _in_use:
        return _in_use[name] != file
    if Path(getattr(sys.modules[name], "__file__", None) or "").resolve() != file.path:
        return True
    # Unlike st_mtime, this also shows a file that was moved or copied into place.
    return bool(file.path.stat().st_ctime > psutil.Process().create_time() + slack)


def _drop_older_bytecode(path: Path) -> None:
    """Python itself misses an edit that keeps the size and falls within the same second."""
    with suppress(OSError):
        bytecode = Path(cache_from_source(str(path)))
        if bytecode.stat().st_mtime_ns <= path.stat().st_mtime_ns:
            bytecode.unlink()
