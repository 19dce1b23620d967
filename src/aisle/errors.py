"""The errors that commands show without a traceback."""

import traceback
from pathlib import Path

_LIBRARY_FOLDERS = {"site-packages", "dist-packages"}
_OWN, _STANDARD = Path(__file__).parent, Path(traceback.__file__).parent


class InputError(ValueError):
    """Something that the user can put right. The message names the cause and the cure."""


class StoreError(RuntimeError):
    """The store cannot be read or written just now."""


class RunDeleted(StoreError):
    """The run that is being written was deleted, as in MLflow's UI."""


class DamagedFile(InputError):
    """A file that aisle wrote is missing, cut short or spoiled."""


class IncompleteSweep(RuntimeError):
    """A cell has no finished run. The other cells' runs are kept."""


def users_fault(error: BaseException) -> str:
    """The error, with the last line of the user's code that led to it, or else its last line."""
    frames = traceback.extract_tb(error.__traceback__)
    frame = ([frame for frame in frames if _is_users(Path(frame.filename))] or frames)[-1]
    return f"{type(error).__name__}: {error} (at {Path(frame.filename).name}:{frame.lineno})"


def _is_users(path: Path) -> bool:
    installed = _LIBRARY_FOLDERS.intersection(path.parts) or path.is_relative_to(_STANDARD)
    return path.suffix == ".py" and not (installed or path.is_relative_to(_OWN))
