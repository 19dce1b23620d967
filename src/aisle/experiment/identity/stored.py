"""Find a cell's stored run, and keep what can be kept of a damaged one."""

from collections import defaultdict
from contextlib import suppress

import numpy as np
import torch

from aisle.errors import DamagedFile
from aisle.experiment import legacy
from aisle.experiment.config.user_files import are_unchanged
from aisle.experiment.identity.cell import Cell
from aisle.experiment.identity.key import named_modules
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
from aisle.experiment.store.records import LINES_TAG, Run


class StoredRuns:
    """One experiment's runs, read once for a whole plan. A missing store is not made."""

    def __init__(self, location: StoreLocation, typed_name: str) -> None:
        self.name = typed_name
        self.by_key: dict[str | None, list[Run]] = defaultdict(list)
        self._digests: dict[tuple[str, str], str] = {}
        if location.exists:
            self.store = location.open()
            self.name = legacy.experiment_name(self.store, typed_name)
            self.older = legacy.OlderRuns(self.store, self.by_key)
            experiment = self.store.find_experiment(self.name)
            for run in self.store.runs(experiment) if experiment else []:
                self.by_key[run.key].append(run)

    def find(self, cell: Cell) -> tuple[Cell, Run | None]:
        """The cell under its stored key, and its finished run if that may be reused."""
        if not self.by_key:
            return cell, None
        digests = {f"{group}.source_digest": self._digest(cell, group) for group in cell.code}
        cell = self.older.adopt(cell.with_params(digests))
        run = None if cell.config.force else own_run(self.store, cell, self.by_key[cell.key])
        is_whole = run and run.status == "FINISHED" and not damage(self.store, run)
        return cell, run if is_whole else None

    def _digest(self, cell: Cell, group: str) -> str:
        """The digest under which the experiment knows this code, whatever its comments were."""
        name, code = f"{group}.source_digest", cell.code[group]
        if (name, code.text_digest) not in self._digests:
            modules = named_modules(group, cell.params)
            runs = [run for same in self.by_key.values() for run in same if name in run.params]
            runs = [run for run in runs if named_modules(group, run.params) == modules]
            self.older.record_files(cell, group, runs)
            same = [run for run in runs if code.files.items() <= run.files.items()]
            same.sort(key=lambda r: (not are_unchanged(r.files, cell.imported_files), r.started))
            self._digests[name, code.text_digest] = (
                same[0].params[name] if same else code.text_digest
            )
        return self._digests[name, code.text_digest]


def own_run(store: Store, cell: Cell, runs: list[Run]) -> Run | None:
    """The newest of the key's runs that read today's files, and a table's rows on today's lines."""
    runs = [run for run in runs if are_unchanged(run.files, cell.imported_files)]
    return next((r for r in runs if r.status != "FINISHED" or _same_lines(store, cell, r)), None)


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
    return legacy.exports_match_table(store, cell, run)
