"""The names of a report's folder and files."""

import re
from collections.abc import Iterable
from pathlib import Path

from aisle.experiment.store.records import Experiment


def file_name(text: str) -> str:
    return re.sub(r"[^\w-]+", "_", text)[:80]


def default_folder(experiment: Experiment, experiments: Iterable[Experiment]) -> Path:
    """If several names give one folder, the oldest keeps it, and the others add their id."""
    name = file_name(experiment.name)
    ids = [other.id for other in (experiment, *experiments) if file_name(other.name) == name]
    is_first = experiment.id == min(ids, key=lambda id: (len(id), id))
    return Path("report", name if is_first else f"{name}.{file_name(experiment.id)}")
