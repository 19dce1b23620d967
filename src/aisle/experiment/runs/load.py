"""Bring a finished run's model and proposal back into Python."""

from pathlib import Path
from typing import Any, NamedTuple

import torch

from aisle.data.dataset import DataSummary
from aisle.errors import InputError
from aisle.experiment.config.components import build_model, build_proposal, parameter_dtype
from aisle.experiment.config.overrides import importing_from
from aisle.experiment.store.artifacts import CONFIG_FILE, PARAMETERS_FILE, read_artifact
from aisle.experiment.store.client import Store
from aisle.experiment.store.location import StoreLocation
from aisle.experiment.tasks.fit import offered_to_modules


class LoadedRun(NamedTuple):
    """The trained modules, on the CPU and in evaluation mode, and the run's resolved config."""

    model: Any
    proposal: Any
    config: dict[str, Any]


def finished_parameters(store: Store, run_id: str) -> dict[str, Any]:
    run = store.run(run_id)
    if run.status != "FINISHED" or not run.key:
        raise InputError(f"Run {run_id} is not a finished aisle run: its status is {run.status}.")
    return dict(read_artifact(store, run, PARAMETERS_FILE))


def load_run(run_id: str, *, tracking_uri: str | None = None) -> LoadedRun:
    """Load from the store that the commands would use here, or from `tracking_uri`.

    The run's data are not needed. The classes that its config names are imported, so load only
    runs that you trust, and start in the folder of your own model's file.
    """
    store = Store(StoreLocation.find(tracking_uri))
    state = finished_parameters(store, run_id)
    config = read_artifact(store, store.run(run_id), CONFIG_FILE)

    offered = {name: config[name] for name in ("D", "replicates", "seed")}
    if config["task"] == "fit":
        summary = state["data"] and DataSummary(**state["data"])
        offered = offered_to_modules(config["D"], summary)
    # Building draws weights that are about to be replaced.
    with importing_from([str(Path.cwd())]), torch.random.fork_rng([]):
        model = build_model(config["model"], offered)
        proposal = build_proposal(config["proposal"], offered, model)
    for name, module in (("model", model), ("proposal", proposal)):
        module.to(parameter_dtype(config["dtype"])).eval().load_state_dict(state[name])
    return LoadedRun(model, proposal, config)
