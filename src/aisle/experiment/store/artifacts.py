"""The files of a finished run, and whether they are whole."""

import json
from pathlib import Path
from typing import Any

import pandas as pd
import yaml
from omegaconf import OmegaConf

from aisle.errors import DamagedFile
from aisle.experiment.store.checkpoints import load_state
from aisle.experiment.store.client import Store
from aisle.experiment.store.curves import read_curves
from aisle.experiment.store.records import SIZES_TAG, Run

CONFIG_FILE, CURVES_FILE, PARAMETERS_FILE = "config.yaml", "curves.parquet", "parameters.pt"


def read_artifact(store: Store, run: Run, name: str) -> Any:
    if name not in store.file_sizes(run):
        raise DamagedFile(f"{name} is missing.")
    readers = {CONFIG_FILE: _read_config, CURVES_FILE: read_curves, PARAMETERS_FILE: load_state}
    with store.local_file(run, name) as path:
        return readers.get(name, _read_export)(path)


def sizes_tag(*folders: Path) -> dict[str, str]:
    paths = [path for folder in folders for path in folder.iterdir()]
    return {SIZES_TAG: json.dumps({path.name: path.stat().st_size for path in paths})}


def damage(store: Store, run: Run) -> str | None:
    """What is wrong with a finished run's files. Release 0.1.0 did not record their sizes."""
    found = store.file_sizes(run)
    for name, size in json.loads(run.tags.get(SIZES_TAG, "{}")).items():
        if found.get(name, -1) < size:
            return f"{name} is missing or cut short."
    try:
        for name in (CONFIG_FILE, CURVES_FILE, PARAMETERS_FILE):
            read_artifact(store, run, name)
    except DamagedFile as error:
        return str(error)
    return None


def _read_config(path: Path) -> dict[str, Any]:
    try:
        config: Any = OmegaConf.to_container(OmegaConf.load(path))
        config["tracking"]["experiment"]  # the last section
    except (yaml.YAMLError, ValueError, OSError, LookupError, TypeError) as error:
        raise DamagedFile(f"{path.name} is cut short or damaged.") from error
    return dict(config)


def _read_export(path: Path) -> pd.DataFrame:
    try:
        return pd.read_csv(path)
    except ValueError as error:
        raise DamagedFile(f"{path.name} is cut short or damaged.") from error
