"""Name a launch, so that an interrupted `force=true` command can recognise its own runs."""

import hashlib
import uuid
from pathlib import Path

from aisle.atomic import write_atomically
from aisle.experiment.runs.cell import Cell
from aisle.experiment.store.location import StoreLocation


class LaunchId:
    """Forced cells keep one id from command to command, until `complete` is called."""

    def __init__(self, location: StoreLocation, cells: list[Cell]) -> None:
        self.value = uuid.uuid4().hex
        self._file: Path | None = None
        if forced := sorted((c.experiment, c.key) for c in cells if c.config.force):
            name = hashlib.sha256(repr(forced).encode()).hexdigest()[:24]
            self._file = location.folder / "checkpoints" / f"forced-{name}"
            if not self._file.exists():
                write_atomically(self._file, self.value.encode())
            self.value = self._file.read_text()

    def complete(self) -> None:
        if self._file:
            self._file.unlink(missing_ok=True)
