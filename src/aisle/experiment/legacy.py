"""Recognise and read the runs of releases 0.1.0 and 0.2.0, which recorded less than today's."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from aisle.data.dataset import DataSummary
from aisle.data.tables.spreadsheets import as_written
from aisle.experiment.config.components import named_code
from aisle.experiment.config.fingerprints import released_digest
from aisle.experiment.config.quoting import hydras_reading
from aisle.experiment.config.user_files import are_unchanged
from aisle.experiment.identity.cell import Cell
from aisle.experiment.identity.key import null_options, run_key
from aisle.experiment.store.client import Store
from aisle.experiment.store.formats import damage, read_artifact
from aisle.experiment.store.records import KEY_TAG, USED_TAG, Run, files_tags
from aisle.exports.tables import IMPUTED_FILE, MEANS_FILE
from aisle.training.engines.choice import FUSED_RULE, KEPT_ON_CPU


class OlderRuns:
    """Matches cells to an experiment's older runs. `by_key` holds all its runs."""

    def __init__(self, store: Store, by_key: dict[str | None, list[Run]]) -> None:
        self.store, self.by_key = store, by_key

    def adopt(self, cell: Cell) -> Cell:
        """Give the cell the key of its older run, if it has one."""
        if self._runs(cell):
            return cell
        if cell.advice == FUSED_RULE and not cell.config.force:
            return self._finished_on_autograd(cell) or cell
        # Under device=auto, both releases sent to a GPU the models that now stay on the CPU.
        on_gpu = cell.with_params({"device": "cuda"})
        if cell.advice == KEPT_ON_CPU and not cell.config.force and self._runs(on_gpu):
            return replace(on_gpu, config=replace(cell.config, device="cuda"), advice=None)
        if not cell.simulates_own_data:
            return cell
        # 0.1.0 left simulated data out of the key.
        older, data = cell.with_params({"data.digest": "None"}), cell.params.get("data.digest")
        for run in self._runs(older)[:1]:
            if data and (run.params.get("data.digest") == data or self._began_alike(cell, run)):
                self.store.log_params(run, {"data.digest": data})
                return replace(cell, key=older.key)
        return cell

    def record_files(self, cell: Cell, group: str, runs: list[Run]) -> None:
        """Record the group's files in the older runs that imported this very text."""
        name, code = f"{group}.source_digest", cell.code[group]
        digests = {code.text_digest}
        # 0.1.0 hashed some libraries too, which is slow. 0.2.0 tagged the runs that it matched so.
        if any(USED_TAG not in run.tags and not run.files for run in runs):
            digests.add(released_digest(named_code(cell.config)[group]))
        for run in runs:
            is_same = digests & {run.params[name], run.tags.get(f"aisle.{name}")}
            if is_same and not code.files.keys() <= run.files.keys():
                run.files.update(code.files)
                self.store.set_tags(run, files_tags(run.files))

    def _finished_on_autograd(self, cell: Cell) -> Cell | None:
        """The cell as both releases placed it: they fused only the paper's nine estimators."""
        for device in ("cpu", "cuda"):
            older = cell.with_params({"engine": "autograd", "device": device})
            runs = [r for r in self._runs(older) if are_unchanged(r.files, cell.imported_files)]
            if runs and runs[0].status == "FINISHED" and not damage(self.store, runs[0]):
                config = replace(cell.config, engine="autograd", device=device)
                return replace(older, config=config, advice=None)
        return None

    def _runs(self, cell: Cell) -> list[Run]:
        """The cell's runs. 0.1.0 left nulls out of keys, so those with one that counts move."""
        nulls = null_options(cell.params)
        plain = {name: value for name, value in cell.params.items() if name not in nulls}
        for run in list(old := self.by_key[run_key(plain, ())]):
            if meant := null_options(run.params) - cell.null_by_default:
                key = run_key(plain | dict.fromkeys(meant, "None"), ())
                self.store.set_tags(run, {KEY_TAG: key})
                old.remove(run)
                self.by_key[key].append(run)
        return self.by_key[cell.key]

    def _began_alike(self, cell: Cell, run: Run) -> bool:
        """Whether today's data give the bounds that the run logged before its first step."""
        logged = {name: v for name, step, v, _ in self.store.logged_points(run) if step == 0}
        if "data.digest" in run.params or "bound/train" not in logged:
            return False
        try:
            (measured,) = cell.task.measure([cell.task(cell.config)], 0)
        except Exception:  # a new run meets the same fault, and records it
            return False
        bounds = [name for name in measured if name.startswith("bound/")]
        return all(np.isclose(measured[n], logged.get(n, np.nan), rtol=1e-6) for n in bounds)


def experiment_name(store: Store, typed: str) -> str:
    """The name under which this experiment is stored. 0.1.0 read the name 1.10 as 1.1."""
    number = hydras_reading(typed)
    if not isinstance(number, int | float) or str(number) == typed:
        return typed
    stored = {experiment.name: experiment for experiment in store.experiments()}
    if typed in stored or not (older := stored.get(str(number))) or older.named_as_typed:
        return typed
    print(
        f"Continuing in the experiment {older.name!r}, where release 0.1.0 put the runs of "
        f"{typed!r}. To end that, rename the experiment in aisle-ui."
    )
    return older.name


def exports_match_table(store: Store, cell: Cell, run: Run) -> bool:
    """Whether the run's exports have the table's rows on today's lines. 0.1.0 set no tag."""
    dataset = cell.task.given_data(cell.config)
    if not (dataset and dataset.table):  # series, whose exports had no dates up to 0.2.0
        return True
    try:
        if read_artifact(store, run, MEANS_FILE)["row"].tolist() != list(dataset.table.row_numbers):
            return False
        if IMPUTED_FILE not in store.file_sizes(run):
            return True
        imputed, values = read_artifact(store, run, IMPUTED_FILE).to_numpy(), dataset.table.values
        return bool((np.isclose(imputed, values) | np.isnan(values)).all())
    except (LookupError, TypeError, ValueError):  # damaged
        return False


def with_column_names(summary: DataSummary, store: Store, run: Run) -> DataSummary | None:
    """Add the columns' names, which 0.1.0 kept only in its exports. None if those are lost."""
    if IMPUTED_FILE in store.file_sizes(run):
        with store.local_file(run, IMPUTED_FILE) as path, suppress(ValueError):
            names = tuple(map(as_written, pd.read_csv(path, nrows=0).columns))
            return replace(summary, names=names) if len(names) == summary.features else None
    return None
