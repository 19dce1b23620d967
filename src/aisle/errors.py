"""The errors that commands show without a traceback, and how any other is told in one line."""

import errno
import inspect
import re
import traceback
from collections.abc import Callable
from pathlib import Path

LONGEST_MESSAGE = 500

_LIBRARY_FOLDERS = {"site-packages", "dist-packages"}
_OWN, _STANDARD = Path(__file__).parent, Path(traceback.__file__).parent
_PRINTED_TENSOR = re.compile(r":?\s*\n(Parameter containing:\n)?tensor\(.*", re.DOTALL)


class InputError(ValueError):
    """Something that the user can put right. The message names the cause and the cure."""


class AllSkipped(InputError):
    """No cell of a command can run, since its method does not suit its model."""


class StoreError(RuntimeError):
    """The store cannot be read or written just now."""


class RunDeleted(StoreError):
    """The run that is being written was deleted, as in MLflow's UI."""


class DamagedFile(InputError):
    """A file that aisle wrote is missing, cut short or spoiled."""


class IncompleteSweep(RuntimeError):
    """A cell has no finished run. The other cells' runs are kept."""


class Stopped(Exception):
    """A signal asked for a stop, and the run's state is saved or can be."""


def is_full_disk(error: BaseException) -> bool:
    return getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT)


def describe_error(error: BaseException, hook: Callable | None = None) -> str:
    """The error on one short line, with the last line of the user's code that led to it.

    If none did, it names the `hook` that returned something unfit, or the last line outside torch.
    """
    text = str(error)
    if not isinstance(error, InputError):
        text = " ".join(_PRINTED_TENSOR.sub("", text).split())
        text = text if len(text) <= LONGEST_MESSAGE else f"{text[:LONGEST_MESSAGE]}..."
    places = [(Path(f.filename), f.lineno) for f in traceback.extract_tb(error.__traceback__)]
    likeliest = [place for place in places if _is_users(place[0])]
    code = getattr(inspect.unwrap(hook), "__code__", None) if callable(hook) else None
    if code and not likeliest:
        likeliest = [(Path(code.co_filename), code.co_firstlineno)]
    path, line = (likeliest or [p for p in places if "torch" not in p[0].parts] or places)[-1]
    return f"{type(error).__name__}: {text} (at {path.name}:{line})"


def _is_users(path: Path) -> bool:
    installed = _LIBRARY_FOLDERS.intersection(path.parts) or path.is_relative_to(_STANDARD)
    return path.suffix == ".py" and not (installed or path.is_relative_to(_OWN))
