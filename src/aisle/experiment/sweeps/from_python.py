"""aisle-train as a function."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path

import pandas as pd
import torch
from hydra import version
from hydra._internal.hydra import Hydra
from hydra._internal.utils import create_config_search_path
from hydra.core.config_search_path import SearchPathQuery
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.singleton import Singleton
from hydra.core.utils import JobRuntime
from hydra.errors import HydraException
from omegaconf.basecontainer import BaseContainer
from omegaconf.errors import OmegaConfBaseException

from aisle.errors import IncompleteSweep, InputError
from aisle.experiment.config.messages import explain
from aisle.experiment.config.overrides import find_user_configs
from aisle.experiment.config.quoting import as_typed
from aisle.experiment.config.schema import config_folder, schema_registered
from aisle.experiment.results.frames import summarise_runs
from aisle.experiment.sweeps.command import Command
from aisle.experiment.sweeps.ending import Ending
from aisle.system.console import forgiving_output


def train(*overrides: str, config_dir: str | Path | None = None) -> pd.DataFrame:
    """Run `aisle-train -m` with these overrides, and return their cells' rows of summary.csv.

    Finished cells are reused, and interrupted ones continue. Bad input raises ValueError. If a
    cell fails, the others go on, and RuntimeError is raised at the end. `config_dir` is the
    command's `--config-dir`.
    """
    if not all(isinstance(override, str) for override in overrides):
        raise TypeError('Give each override as a string of its own: train("K=1,10", "D=2").')
    if config_dir and not Path(config_dir).is_dir():
        raise InputError(f"config_dir {config_dir} is not a folder.")
    arguments = [*map(as_typed, overrides), "hydra.mode=MULTIRUN"]
    user_folder = find_user_configs(Path(config_dir) if config_dir else None)
    endings: list[Ending] = []

    def conclude(ending: Ending) -> None:
        if ending.interrupted:
            raise KeyboardInterrupt
        endings.append(ending)

    with forgiving_output(), _own_hydra_state(), _own_torch_state():
        try:
            _hydra(user_folder).multirun("config", Command(conclude), arguments, False)
        except (HydraException, OmegaConfBaseException) as error:
            GlobalHydra.instance().clear()
            raise explain(error, arguments, user_folder) from None
    if not endings:
        raise IncompleteSweep(
            "That sweeper's jobs ran in other processes. load_summary() has their runs."
        )
    for ending in endings:
        if not (ending.complete or ending.tuned):
            raise IncompleteSweep(
                "\n".join([f"The sweep is incomplete: {ending.counts()}.", *ending.faults])
            )
    runs = [o.run_id for ending in endings for _, o in ending.outcomes if o and o.succeeded]
    return summarise_runs(list(dict.fromkeys(runs)))


def _hydra(user_folder: Path | None) -> Hydra:
    version.setbase("1.3")
    places = create_config_search_path(str(config_folder()))
    if user_folder:  # where --config-dir puts it
        places.prepend("command-line", f"file://{user_folder}", SearchPathQuery(provider="schema"))
    return Hydra.create_main_hydra2("aisle-train", places)


@contextmanager
def _own_hydra_state() -> Iterator[None]:
    """The caller may be a Hydra application too."""
    kinds = (GlobalHydra, HydraConfig, JobRuntime, version.VersionBase)
    theirs = {kind: Singleton._instances.pop(kind, None) for kind in kinds}
    resolvers = dict(BaseContainer._resolvers)
    try:
        with schema_registered():
            yield
    finally:
        BaseContainer._resolvers = resolvers
        for kind, instance in theirs.items():
            Singleton._instances.pop(kind, None)
            if instance is not None:
                Singleton._instances[kind] = instance


@contextmanager
def _own_torch_state() -> Iterator[None]:
    """A run has the numbers that it has from the command, whatever defaults the caller set."""
    threads, dtype = torch.get_num_threads(), torch.get_default_dtype()
    gpus = range(torch.cuda.device_count() if torch.cuda.is_initialized() else 0)
    on_cpu = nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu")
    torch.set_default_dtype(torch.float32)
    try:
        with torch.random.fork_rng(gpus), torch.enable_grad(), on_cpu:
            yield
    finally:
        torch.set_num_threads(threads)
        torch.set_default_dtype(dtype)
