"""The last stage: find the key under which the store knows a cell, and its finished run."""

from collections import defaultdict
from dataclasses import replace
from functools import partial

from aisle.experiment import legacy
from aisle.experiment.config.user_files import are_unchanged
from aisle.experiment.identity.cell import Cell
from aisle.experiment.identity.key import named_modules, run_key
from aisle.experiment.store.client import Store
from aisle.experiment.store.formats import (
    damage,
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
            experiment = self.store.find_experiment(self.name)
            for run in self.store.runs(experiment) if experiment else []:
                self.by_key[run.key].append(run)

    def find(self, cell: Cell) -> tuple[Cell, Run | None]:
        """The cell under its stored key, and its finished run if that may be reused."""
        if not self.by_key:
            return cell, None
        digests = {f"{group}.source_digest": self._digest(cell, group) for group in cell.code}
        cell = self._as_stored(cell.with_params(digests))
        run = None if cell.config.force else own_run(self.store, cell, self.by_key[cell.key])
        is_whole = run and run.status == "FINISHED" and not damage(self.store, run)
        return cell, run if is_whole else None

    def _as_stored(self, cell: Cell) -> Cell:
        """The cell itself, or else the first of its older spellings that has a run."""
        if self._runs(cell):
            return cell
        digest = cell.params.get("data.digest") if cell.simulates_own_data else None
        for old in legacy.spellings(
            self.store, cell.config, cell.advice, cell.imported_files, digest
        ):
            older = replace(cell.with_params(old.settings), unkeyed=old.unkeyed)
            if old.settings:
                older = replace(older, config=replace(cell.config, **old.settings), advice=None)
            if (runs := self._runs(older)) and old.adopts(runs):
                return older
        return cell

    def _runs(self, cell: Cell) -> list[Run]:
        key_of = partial(run_key, left_out=cell.unkeyed)
        legacy.move_runs_with_nulls(
            self.store, self.by_key, cell.params, cell.null_by_default, key_of
        )
        return self.by_key[cell.key]

    def _digest(self, cell: Cell, group: str) -> str:
        """The digest under which the experiment knows this code, whatever its comments were."""
        name, code = f"{group}.source_digest", cell.code[group]
        if (name, code.text_digest) not in self._digests:
            modules = named_modules(group, cell.params)
            runs = [run for same in self.by_key.values() for run in same if name in run.params]
            runs = [run for run in runs if named_modules(group, run.params) == modules]
            legacy.record_files(self.store, cell.config, group, code, runs)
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


def _same_lines(store: Store, cell: Cell, run: Run) -> bool:
    if not cell.table_lines or LINES_TAG in run.tags:
        return run.tags.get(LINES_TAG, "") == cell.table_lines
    return legacy.exports_match_table(store, cell.task.given_data(cell.config), run)
