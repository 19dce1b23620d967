"""Bring a finished run's model and proposal back into Python."""

import warnings
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import torch

from aisle.data.dataset import SPLITS, DataSummary
from aisle.data.rows import placed
from aisle.data.tables.formats import opened
from aisle.data.tables.load import rows_like
from aisle.data.tables.sheet import Reading
from aisle.errors import InputError
from aisle.experiment.config.components import (
    build_model,
    build_proposal,
    offered_to_modules,
    parameter_dtype,
)
from aisle.experiment.config.folders import importing_from
from aisle.experiment.legacy import with_column_names
from aisle.experiment.runs.restore import restore_data, stored_config
from aisle.experiment.store.formats import (
    CONFIG_FILE,
    finished_parameters,
    read_artifact,
)
from aisle.experiment.store.location import StoreLocation
from aisle.experiment.store.records import Run
from aisle.experiment.tasks.fit.data import forget_data
from aisle.inference.random_state import forked_random_state
from aisle.scores.bounds import score_rows


class _Parts(NamedTuple):
    model: Any
    proposal: Any
    config: dict[str, Any]


class Splits(NamedTuple):
    """A fit's rows, as its model takes them. A split that the run lacks is None."""

    train: Any
    validation: Any
    test: Any


class LoadedRun(_Parts):
    """What `load_run` returns. It unpacks into these three.

    Attributes:
        model: the trained model, on the CPU and in evaluation mode.
        proposal: likewise.
        config: the run's resolved config.
    """

    # These are not fields, so that a run unpacks into three.
    _table: DataSummary | None = None
    _location: StoreLocation
    _run: Run

    @cached_property
    def data(self) -> Splits:
        """The very rows on which a fit was trained and scored: `train`, `validation` and `test`.

        They are read or simulated again on first use, and refused if they are no longer the same.
        """
        if self.config["task"] != "fit":
            raise InputError("Only a run of task=fit has splits of data.")
        store = self._location.open()
        config = stored_config(store, self._run)
        forget_data()  # the file may have changed
        try:
            with importing_from([str(Path.cwd())]):
                dataset = restore_data(store, self._run, config)
        finally:
            forget_data()  # and the caller may change these
        splits = (dataset.padded() if dataset.padded else dataset).splits
        cast = partial(placed, device=torch.device("cpu"), dtype=parameter_dtype(config.dtype))
        return Splits(*(cast(splits[name]) if name in splits else None for name in SPLITS))

    def score(self, rows: str | Path | pd.DataFrame, *, K: int = 1000, **keys: Any) -> pd.DataFrame:
        """Each row's posterior means, their standard deviations and its log-likelihood.

        The fitted table's columns are found by name, and others are ignored. A file is read with
        the run's own keys, except `skip_rows` and `keep_rows`. The result has the frame's index, or
        else the file's line numbers. Further `keys`, such as `missing=[-999]`, answer any doubt
        about these rows, and take the place of the run's.
        """
        if not (table := self._table):
            raise InputError("Only a run that was fitted with data=table can score rows by name.")
        # Those two name lines of the fitted file.
        known = Reading.__annotations__.keys()
        if unknown := keys.keys() - known:
            raise InputError(f"score has no key {unknown.pop()!r}. Choose from {', '.join(known)}.")
        own = known - {"keep_rows", "skip_rows"}
        reading: Any = {k: v for k, v in self.config["data"].items() if k in own} | keys
        is_frame = isinstance(rows, pd.DataFrame)
        with opened(rows if is_frame else str(rows), **reading) as sheet:
            values = rows_like(sheet, table.names, table.columns)
        index = (
            getattr(rows, "index", None) if is_frame else pd.Index(sheet.row_numbers, name="row")
        )
        for note in sheet.notes:
            if not note.routine:
                warnings.warn(str(note), stacklevel=2)
        x = torch.from_numpy(values).to(parameter_dtype(self.config["dtype"]))
        return score_rows(self.model, self.proposal, x, K).set_axis(index)


def load_run(run_id: str, *, tracking_uri: str | None = None) -> LoadedRun:
    """Load a finished run from the store that the commands would use here, or `tracking_uri`.

    The run's data are not needed. The classes that its config names are imported, so load only
    runs that you trust, and start in the folder of your own model's file. A run that failed or
    was stopped after its last step loads too, with a warning.
    """
    location = StoreLocation.find(tracking_uri)
    store = location.open()
    state = finished_parameters(store, run_id)
    if (run := store.run(run_id)).status != "FINISHED":
        warnings.warn(f"Run {run_id} was trained, but its status is {run.status}.", stacklevel=2)
    config, summary = read_artifact(store, run, CONFIG_FILE), None

    offered = {name: config[name] for name in ("D", "replicates", "seed")}
    if config["task"] == "fit":
        if state["data"]:
            summary = DataSummary.restored(state["data"])
        offered = offered_to_modules(config["D"], summary)
    # Building draws weights that are about to be replaced.
    with importing_from([str(Path.cwd())]), forked_random_state():
        model = build_model(config["model"], offered)
        proposal = build_proposal(config["proposal"], offered, model)
    for name, module in (("model", model), ("proposal", proposal)):
        module.to(parameter_dtype(config["dtype"])).eval().load_state_dict(state[name])
    loaded = LoadedRun(model, proposal, config)
    loaded._location, loaded._run = location, run
    if summary and config["data"].get("source") == "table":
        loaded._table = summary if summary.names else with_column_names(summary, store, run)
    return loaded
