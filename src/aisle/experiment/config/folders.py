"""The folders in which a user's configs and code are sought."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from aisle.errors import InputError
from aisle.experiment.config.schema import config_folder


def find_user_configs(given: Path | None) -> Path | None:
    """Find the user's configs: in the given folder, or else in ./conf if that is not aisle's."""
    folder, built_in = (given or Path("conf")).resolve(), config_folder()
    if not folder.is_dir() or folder == built_in or (folder.parent / "src" / "aisle").is_dir():
        return None
    for path in folder.glob("*/**/*.yaml"):
        if (built_in / path.relative_to(folder)).exists():
            raise InputError(
                f"{path} has a built-in config's name and would be ignored. Rename it."
            )
    return folder


@contextmanager
def importing_from(folders: list[str]) -> Iterator[None]:
    """Let a `_target_` be imported from these folders too."""
    added = [folder for folder in dict.fromkeys(folders) if folder not in sys.path]
    sys.path += added
    try:
        yield
    finally:
        sys.path[:] = [folder for folder in sys.path if folder not in added]
