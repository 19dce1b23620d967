"""What a sweep set out to run, kept in the store so that a report can tell what is missing."""

import hashlib
import json
import tempfile
from dataclasses import asdict, dataclass
from pathlib import Path

from aisle.errors import DamagedFile, InputError, StoreError
from aisle.experiment.store.client import Store
from aisle.experiment.store.records import Experiment

PLAN_VERSION = 1
PLANS_FOLDER = "sweeps"


@dataclass(frozen=True)
class PlannedCell:
    """A cell has a `key`, or else the reason why it was `skipped`."""

    label: str
    key: str = ""
    skipped: str = ""


def save_plan(store: Store, experiment: Experiment, grid: object, cells: list[PlannedCell]) -> None:
    """The same grid replaces its earlier plan."""
    name = hashlib.sha256(repr(grid).encode()).hexdigest()[:16]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / PLANS_FOLDER / f"{name}.json"
        path.parent.mkdir()
        path.write_text(json.dumps({"version": PLAN_VERSION, "cells": list(map(asdict, cells))}))
        store.upload(experiment, Path(folder))


def load_plans(store: Store, experiment: Experiment) -> tuple[list[PlannedCell], dict[str, str]]:
    """The planned cells, and what is wrong with each plan that cannot be read."""
    cells: list[PlannedCell] = []
    faults = {}
    try:
        names = [
            name for name in store.file_sizes(experiment, PLANS_FOLDER) if name.endswith(".json")
        ]
    except StoreError as error:
        return [], {PLANS_FOLDER: str(error)}
    for name in names:
        try:
            with store.local_file(experiment, name) as path:
                cells += _read_plan(path)
        except (InputError, StoreError, OSError) as error:
            faults[name] = str(error)
    return list(dict.fromkeys(cells)), faults


def _read_plan(path: Path) -> list[PlannedCell]:
    damaged = DamagedFile("It is cut short or damaged. Run its sweep again, or delete the file.")
    try:
        plan = json.loads(path.read_bytes())
        is_later = plan["version"] > PLAN_VERSION
        cells = [] if is_later else [PlannedCell(**cell) for cell in plan["cells"]]
    except (ValueError, LookupError, TypeError) as error:
        raise damaged from error
    if is_later:
        raise InputError("A later release of aisle ran this sweep. Upgrade aisle-vi.")
    if not all(isinstance(field, str) for cell in cells for field in vars(cell).values()):
        raise damaged
    return cells
