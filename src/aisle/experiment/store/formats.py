"""The versioned files of a run and of a sweep: how each is written, read and checked."""

import hashlib
import io
import itertools
import json
import tempfile
import zipfile
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import torch
import yaml
from omegaconf import OmegaConf

from aisle.errors import DamagedFile, InputError, StoreError
from aisle.experiment.store.client import Store
from aisle.experiment.store.records import SIZES_TAG, Experiment, Run
from aisle.scores.history import History, metric_names, stacked
from aisle.system.files import write_atomically

PARAMETERS_VERSION, CHECKPOINT_VERSION, CURVES_VERSION, PLAN_VERSION = 1, 3, 1, 1
CONFIG_FILE, CURVES_FILE, PARAMETERS_FILE = "config.yaml", "curves.parquet", "parameters.pt"
PLANS_FOLDER = "sweeps"
INDEX = ("step", "replicate")  # columns of the curves, as are the clocks
SECONDS, CPU_SECONDS = CLOCKS = "seconds/train", "seconds/cpu"

# The seconds that training has taken, by each clock that has run since its first step.
Times = dict[str, float]

# Some logged steps, and each metric with a row for each of them.
Stretch = tuple[list[int], dict[str, torch.Tensor]]

_CURVES_VERSION_KEY = b"aisle.curves_version"
# What NumPy's numbers and arrays are rebuilt from. Arrays of objects are not among them.
_NUMPY_PARTS: list[Any] = [np.float64().__reduce__()[0], np.empty(0).__reduce__()[0]]
_NUMPY_PARTS += [np.ndarray, np.dtype, *(type(np.dtype(code)) for code in "?bBhHiIlLqQefdFD")]


@dataclass(frozen=True)
class PlannedCell:
    """A cell in a sweep's plan. It has a `key`, or else the reason why it was `skipped`."""

    label: str
    key: str = ""
    skipped: str = ""


def save_state(path: Path, state: dict[str, Any]) -> list[str]:
    """Write a run's parameters or, if they come with a history, a checkpoint: whole or not at all.

    Returns the names of any classes in it for which `load_state` will refuse the file.
    """
    state = {"version": PARAMETERS_VERSION, **state}
    if "history" in state:
        state |= {"version": CHECKPOINT_VERSION, "history": _packed(state["history"])}
    # Through memory, because torch.save hides a full disk behind an error of its own.
    content = io.BytesIO()
    torch.save(state, content)
    write_atomically(path, content.getvalue())
    content.seek(0)
    return _unsafe_classes(content)


def load_state(path: Path) -> dict[str, Any]:
    """Read what `save_state` wrote, or raise DamagedFile."""
    try:
        with zipfile.ZipFile(path) as archive:
            if archive.testzip():  # torch.load does not check the sums
                raise zipfile.BadZipFile
        if unsafe := ", ".join(_unsafe_classes(path)):
            raise DamagedFile(f"{path} holds {unsafe}, which cannot be loaded safely.")
        state: dict[str, Any] = torch.load(path, map_location="cpu", weights_only=True)
        version = state["version"]
    except (OSError, DamagedFile):
        raise
    except Exception as error:
        raise _damaged(path) from error
    if version > (CHECKPOINT_VERSION if "history" in state else PARAMETERS_VERSION):
        raise InputError(f"A later release of aisle wrote {path}. Upgrade aisle-vi.")
    if isinstance(state.get("history"), list):  # version 1 held it unpacked
        state["history"] = _unpacked(state["history"])
    if "seconds" in state and version < 3:  # they had one clock, and 0.1.0 only its last reading
        state["seconds"] = {SECONDS: state["seconds"]}
        state["elapsed"] = {step: {SECONDS: t} for step, t in state.get("elapsed", {}).items()}
    return state


def write_curves(path: Path, history: History, elapsed: dict[int, Times]) -> None:
    """Write a row for each logged step and replicate, with a column for each metric."""
    columns = {name: stacked(history, name) for name in metric_names(history)}
    points, replicates = next(iter(columns.values())).shape
    index = np.repeat(list(history), replicates), np.tile(np.arange(replicates), points)
    flat = dict(zip(INDEX, index, strict=True))
    flat |= {name: values.ravel() for name, values in columns.items()}
    for clock in sorted({SECONDS}.union(*elapsed.values()), key=CLOCKS.index):
        readings = [elapsed.get(step, {}).get(clock, np.nan) for step in history]
        flat[clock] = np.repeat(readings, replicates)
    pq.write_table(pa.table(flat, metadata={_CURVES_VERSION_KEY: str(CURVES_VERSION)}), path)


def read_curves(path: Path) -> pd.DataFrame:
    try:
        with pq.ParquetFile(path) as file:
            if int(file.schema_arrow.metadata[_CURVES_VERSION_KEY]) > CURVES_VERSION:
                raise InputError("A later release of aisle wrote these curves. Upgrade aisle-vi.")
            return file.read(use_threads=False).to_pandas()
    except (pa.ArrowException, OSError) as error:
        raise _damaged(path.name) from error


def by_metric(curves: pd.DataFrame) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The logged steps, and each metric with shape (steps, replicates)."""
    steps = curves["step"].unique()
    names = curves.columns.drop(list(INDEX))
    return steps, {name: curves[name].to_numpy().reshape(len(steps), -1) for name in names}


def read_artifact(store: Store, run: Run, name: str) -> Any:
    """A run's config, curves, parameters or CSV export, or DamagedFile if it is not whole."""
    if name not in store.file_sizes(run):
        raise DamagedFile(f"{name} is missing.")
    readers = {CONFIG_FILE: _read_config, CURVES_FILE: read_curves, PARAMETERS_FILE: load_state}
    with store.local_file(run, name) as path:
        return readers.get(name, _read_export)(path)


def sizes_tag(*folders: Path) -> dict[str, str]:
    """The tag that records the size of each file in these folders, for `damage` to check."""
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


def save_plan(store: Store, experiment: Experiment, grid: object, cells: list[PlannedCell]) -> None:
    """Store a sweep's cells with the experiment, in place of the same grid's earlier plan."""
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


def _packed(history: History) -> list[Stretch]:
    """Stack each metric over the steps in a row that measured the same.

    torch's time goes by the number of tensors that it saves, far more than by their size.
    """

    def layout(step: int) -> list:
        return [(name, value.shape, value.dtype) for name, value in history[step].items()]

    stretches = (list(steps) for _, steps in itertools.groupby(history, layout))
    return [
        (steps, {n: torch.stack([history[step][n] for step in steps]) for n in history[steps[0]]})
        for steps in stretches
    ]


def _unpacked(stretches: list[Stretch]) -> History:
    return {
        step: {name: values[index] for name, values in metrics.items()}
        for steps, metrics in stretches
        for index, step in enumerate(steps)
    }


def _unsafe_classes(file: Path | io.BytesIO) -> list[str]:
    """Let torch load NumPy's numbers, and name the classes in a file that it still refuses."""
    torch.serialization.add_safe_globals(_NUMPY_PARTS)
    return sorted(torch.serialization.get_unsafe_globals_in_checkpoint(file))


def _read_config(path: Path) -> dict[str, Any]:
    try:
        config: Any = OmegaConf.to_container(OmegaConf.load(path))
        config["tracking"]["experiment"]  # the last section
    except (yaml.YAMLError, ValueError, OSError, LookupError, TypeError) as error:
        raise _damaged(path.name) from error
    return dict(config)


def _read_export(path: Path) -> pd.DataFrame:
    try:
        return pd.read_csv(path)
    except ValueError as error:
        raise _damaged(path.name) from error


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


def _damaged(file: Path | str) -> DamagedFile:
    return DamagedFile(f"{file} is cut short or damaged.")


def finished_parameters(store: Store, run_id: str) -> dict[str, Any]:
    """Read the parameters of a run whose training has ended, even if it was never scored."""
    run = store.run(run_id)
    if not run.key or (run.status != "FINISHED" and PARAMETERS_FILE not in store.file_sizes(run)):
        raise InputError(f"Run {run_id} is not a finished aisle run: its status is {run.status}.")
    return dict(read_artifact(store, run, PARAMETERS_FILE))


def salvage(store: Store, run: Run) -> None:
    """Turn a damaged run's parameters and curves into a checkpoint, if both are whole."""
    with suppress(DamagedFile):
        state = read_artifact(store, run, PARAMETERS_FILE)
        steps, metrics = by_metric(read_artifact(store, run, CURVES_FILE))
        clocks = {name: metrics.pop(name)[:, 0].tolist() for name in CLOCKS if name in metrics}
        history = {
            int(step): {name: torch.tensor(values[i]) for name, values in metrics.items()}
            for i, step in enumerate(steps)
        }
        elapsed = {step: {n: own[i] for n, own in clocks.items()} for i, step in enumerate(history)}
        seconds = {name: run.metrics.get(name, 0.0) for name in (SECONDS, *clocks)}
        trained = {"history": history, "seconds": seconds, "elapsed": elapsed}
        save_state(store.location.checkpoint(run.id), state | trained)
