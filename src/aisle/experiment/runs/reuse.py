"""Which stored run is a cell's own, and what of it can be kept."""

from collections import defaultdict
from contextlib import suppress
from dataclasses import replace

import numpy as np
import torch

from aisle.errors import DamagedFile
from aisle.evaluation.table_exports import IMPUTED_FILE, MEANS_FILE
from aisle.experiment.runs.cell import Cell
from aisle.experiment.runs.identity import null_options, run_key
from aisle.experiment.runs.released_code import ReleasedCode
from aisle.experiment.store.client import Store
from aisle.experiment.store.formats import (
    CURVES_FILE,
    PARAMETERS_FILE,
    SECONDS,
    by_metric,
    damage,
    read_artifact,
    save_state,
)
from aisle.experiment.store.location import StoreLocation
from aisle.experiment.store.records import KEY_TAG, LINES_TAG, Run


def own_run(store: Store, cell: Cell, runs: list[Run]) -> Run | None:
    """The newest of the key's runs, less those that finished on a table with rows elsewhere."""
    return next((r for r in runs if r.status != "FINISHED" or _same_lines(store, cell, r)), None)


class FinishedRuns:
    """Each experiment's runs are read once. A store that is not there yet is not made."""

    def __init__(self, location: StoreLocation) -> None:
        self.store = Store(location) if location.exists else None
        self.experiments: dict[str, dict[str | None, list[Run]]] = {}
        self.code: dict[str, ReleasedCode] = {}

    def of(self, cell: Cell) -> Run | None:
        """The cell's finished run, if it is whole and may be reused."""
        if (store := self.store) is None or cell.config.force:
            return None
        run = own_run(store, cell, self._runs(store, cell))
        return run if run and run.status == "FINISHED" and not damage(store, run) else None

    def with_stored_digests(self, cell: Cell) -> Cell:
        if self.store is None:
            return cell
        self._read_experiment(self.store, cell.experiment)
        return self.code[cell.experiment].recognised(cell)

    def recognised(self, cell: Cell) -> Cell:
        """Release 0.1.0 left simulated data out of the key. Take up its run of the same data."""
        if (store := self.store) is None or not (digest := cell.params.get("data.digest")):
            return cell
        older = without_data(cell)
        for run in [] if self._runs(store, cell) else self._runs(store, older)[:1]:
            if run.params.get("data.digest") == digest or _began_alike(store, cell, run):
                store.log_params(run, {"data.digest": digest})
                return replace(cell, older_key=older.key)
        return cell

    def _read_experiment(self, store: Store, name: str) -> None:
        if name not in self.experiments:
            experiment = store.find_experiment(name)
            runs = store.runs(experiment) if experiment else []
            self.experiments[name], self.code[name] = defaultdict(list), ReleasedCode(store, runs)
            for stored in runs:
                self.experiments[name][stored.key].append(stored)

    def _runs(self, store: Store, cell: Cell) -> list[Run]:
        self._read_experiment(store, cell.experiment)
        by_key = self.experiments[cell.experiment]
        _put_nulls_in_keys(store, cell, by_key)
        return by_key[cell.key]


def without_data(cell: Cell) -> Cell:
    return replace(cell, params={k: v for k, v in cell.params.items() if k != "data.digest"})


def _began_alike(store: Store, cell: Cell, run: Run) -> bool:
    """Whether today's data give the bounds that the run logged before its first step."""
    logged = {name: value for name, step, value, _ in store.logged_points(run) if step == 0}
    if "data.digest" in run.params or "bound/train" not in logged:
        return False
    try:
        measured = cell.task(cell.config).measure(0)
    except Exception:  # a new run meets the same fault, and records it
        return False
    bounds = {name: value for name, value in measured.items() if name.startswith("bound/")}
    return all(np.isclose(value, logged.get(k, np.nan), rtol=1e-6) for k, value in bounds.items())


def _put_nulls_in_keys(store: Store, cell: Cell, by_key: dict[str | None, list[Run]]) -> None:
    """Release 0.1.0 left every null out of the key. Move the runs in which one meant something."""
    nulls = null_options(cell.params)
    plain = {name: value for name, value in cell.params.items() if name not in nulls}
    for run in list(old := by_key[run_key(plain, ())]):
        if meant := null_options(run.params) - cell.null_by_default:
            key = run_key(plain | dict.fromkeys(meant, "None"), ())
            store.set_tags(run, {KEY_TAG: key})
            old.remove(run)
            by_key[key].append(run)


def salvage(store: Store, run: Run) -> None:
    """Turn a damaged run's parameters and curves into a checkpoint, if both are whole."""
    with suppress(DamagedFile):
        state = read_artifact(store, run, PARAMETERS_FILE)
        steps, metrics = by_metric(read_artifact(store, run, CURVES_FILE))
        seconds = metrics.pop(SECONDS, np.full((len(steps), 1), np.nan))[:, 0].tolist()
        history = {
            int(step): {name: torch.tensor(values[i]) for name, values in metrics.items()}
            for i, step in enumerate(steps)
        }
        trained = {"history": history, "seconds": run.metrics.get("seconds/train", 0.0)}
        trained["elapsed"] = dict(zip(history, seconds, strict=True))
        save_state(store.location.checkpoint(run.id), state | trained)


def _same_lines(store: Store, cell: Cell, run: Run) -> bool:
    if not cell.table_lines or LINES_TAG in run.tags:
        return run.tags.get(LINES_TAG, "") == cell.table_lines
    # Release 0.1.0 set no tag, so its exports have to tell.
    dataset = cell.task.given_data(cell.config)
    assert dataset and dataset.table
    try:
        if read_artifact(store, run, MEANS_FILE)["row"].tolist() != list(dataset.table.row_numbers):
            return False
        if IMPUTED_FILE not in store.file_sizes(run):
            return True
        imputed, values = read_artifact(store, run, IMPUTED_FILE).to_numpy(), dataset.table.values
        return bool((np.isclose(imputed, values) | np.isnan(values)).all())
    except (LookupError, TypeError, ValueError):  # damaged
        return False
