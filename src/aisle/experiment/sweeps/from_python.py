"""aisle-train as a function."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import pandas as pd
import torch

from aisle.errors import IncompleteSweep, InputError
from aisle.experiment.config.folders import find_user_configs
from aisle.experiment.config.quoting import as_typed
from aisle.experiment.hydra_adapter import multirun
from aisle.experiment.results.frames import summarise_runs
from aisle.experiment.sweeps.command import Command
from aisle.experiment.sweeps.route import Conclusion
from aisle.inference.devices import CPU, default_device
from aisle.inference.random_state import forked_random_state
from aisle.system.console import forgiving_output


def train(*overrides: str, config_dir: str | Path | None = None) -> pd.DataFrame:
    """Run `aisle-train -m` with these overrides, and return their cells' rows of summary.csv.

    Finished cells are reused, and interrupted ones continue. Bad input raises ValueError. If a
    cell fails, the others go on, and RuntimeError is raised at the end. `config_dir` is the
    command's `--config-dir`.
    """
    conclusions = sweep(overrides, config_dir)
    if not conclusions:
        raise IncompleteSweep(
            "That sweeper's jobs ran in other processes. load_summary() has their runs."
        )
    for conclusion in conclusions:
        if not (conclusion.complete or conclusion.tuned):
            raise IncompleteSweep(
                "\n".join([f"The sweep is incomplete: {conclusion.counts()}.", *conclusion.faults])
            )
    runs = [
        o.run_id for conclusion in conclusions for _, o in conclusion.outcomes if o and o.succeeded
    ]
    return summarise_runs(list(dict.fromkeys(runs)))


def sweep(overrides: Sequence[str], config_dir: str | Path | None) -> list[Conclusion]:
    """Run a sweep in this process, and tell how its cells ended."""
    if not all(isinstance(override, str) for override in overrides):
        raise TypeError('Give each override as a string of its own: train("K=1,10", "D=2").')
    if config_dir and not Path(config_dir).is_dir():
        raise InputError(f"config_dir {config_dir} is not a folder.")
    arguments = [*map(as_typed, overrides), "hydra.mode=MULTIRUN"]
    user_folder = find_user_configs(Path(config_dir) if config_dir else None)
    conclusions: list[Conclusion] = []

    def conclude(conclusion: Conclusion) -> None:
        if conclusion.interrupted:
            raise KeyboardInterrupt
        conclusions.append(conclusion)

    with forgiving_output(), separate_torch():
        multirun(Command(conclude), arguments, user_folder)
    return conclusions


@contextmanager
def separate_torch() -> Iterator[None]:
    """Set the caller's torch defaults aside, so that a run has the command's numbers."""
    threads, dtype = torch.get_num_threads(), torch.get_default_dtype()
    torch.set_default_dtype(torch.float32)
    try:
        with forked_random_state(), torch.enable_grad(), default_device(CPU):
            yield
    finally:
        torch.set_num_threads(threads)
        torch.set_default_dtype(dtype)
