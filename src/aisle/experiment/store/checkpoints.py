"""Versioned torch files that appear whole or not at all, and load without unpickling objects."""

import io
import zipfile
from pathlib import Path
from typing import Any

import torch

from aisle.atomic import write_atomically
from aisle.errors import DamagedFile, InputError

CHECKPOINT_VERSION = 1


def save_state(path: Path, state: dict[str, Any]) -> None:
    # Through memory, because torch.save hides a full disk behind an error of its own.
    content = io.BytesIO()
    torch.save({"version": CHECKPOINT_VERSION, **state}, content)
    write_atomically(path, content.getvalue())


def load_state(path: Path) -> dict[str, Any]:
    try:
        with zipfile.ZipFile(path) as archive:
            if archive.testzip():  # torch.load does not check the sums
                raise zipfile.BadZipFile
        state: dict[str, Any] = torch.load(path, map_location="cpu", weights_only=True)
        version = state["version"]
    except OSError:
        raise
    except Exception as error:
        raise DamagedFile(f"{path} is cut short or damaged.") from error
    if version > CHECKPOINT_VERSION:
        raise InputError(f"A later release of aisle wrote {path}. Upgrade aisle-vi.")
    return state
