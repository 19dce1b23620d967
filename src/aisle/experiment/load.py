"""Bring a finished run's model and proposal back into Python."""

from typing import Any, NamedTuple, cast

import torch
from omegaconf import OmegaConf

from aisle.data.dataset import DataSummary
from aisle.errors import InputError
from aisle.experiment.checkpoint import PARAMETERS_FILE, load_state
from aisle.experiment.components import build_modules
from aisle.experiment.run import CONFIG_FILE
from aisle.experiment.store_folder import StoreLocation
from aisle.experiment.tasks.fit import offered_to_modules
from aisle.experiment.tracking import Store
from aisle.experiment.validation import DTYPES


class LoadedRun(NamedTuple):
    """The trained modules, on the CPU and in evaluation mode, and the run's resolved config."""

    model: Any
    proposal: Any
    config: dict[str, Any]


def load_run(run_id: str, *, tracking_uri: str | None = None) -> LoadedRun:
    """Load from the store that the commands would use here, or from `tracking_uri`.

    The run's data are not needed. The classes that its config names are imported, so load only
    runs that you trust, and start in the folder of your own model's file.
    """
    store = Store(StoreLocation.find(tracking_uri))
    run = store.run(run_id)
    if run.status != "FINISHED" or not run.key:
        raise InputError(f"Run {run_id} is not a finished aisle run: its status is {run.status}.")
    with store.local_file(run, CONFIG_FILE) as path:
        config = cast(dict[str, Any], OmegaConf.to_container(OmegaConf.load(path)))
    with store.local_file(run, PARAMETERS_FILE) as path:
        state = load_state(path)

    offered = {name: config[name] for name in ("D", "replicates", "seed")}
    if config["task"] == "fit":
        summary = state["data"] and DataSummary(**state["data"])
        offered = offered_to_modules(config["D"], summary)
    with torch.random.fork_rng([]):  # building draws weights that are about to be replaced
        model, proposal = build_modules(config["model"], config["proposal"], offered)
    for name, module in (("model", model), ("proposal", proposal)):
        module.to(DTYPES[config["dtype"]]).eval().load_state_dict(state[name])
    return LoadedRun(model, proposal, config)
