"""What a sweep set out to run, kept in the store so that a report can tell what is missing."""

import hashlib
import json
import tempfile
from dataclasses import asdict, dataclass
from pathlib import Path

from aisle.errors import InputError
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


def load_plans(store: Store, experiment: Experiment) -> list[PlannedCell]:
    cells: list[PlannedCell] = []
    for name in store.file_sizes(experiment, PLANS_FOLDER):
        if not name.endswith(".json"):
            continue
        with store.local_file(experiment, name) as path:
            try:
                plan = json.loads(path.read_text())
            except ValueError:  # cut short as its sweep began; the next start writes it again
                continue
        if plan["version"] > PLAN_VERSION:
            raise InputError("A later release of aisle ran this sweep. Upgrade aisle-vi.")
        cells += [PlannedCell(**cell) for cell in plan["cells"]]
    return list(dict.fromkeys(cells))
