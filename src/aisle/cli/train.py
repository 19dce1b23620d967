"""aisle-train: the Hydra application."""

import argparse
import atexit
import gc
import logging
import os
import shlex
import sys
import time
from pathlib import Path
from typing import TYPE_CHECKING

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig
from tqdm import tqdm

from aisle.cli.failure import short_errors
from aisle.errors import IncompleteSweep
from aisle.experiment.config.folders import find_user_configs
from aisle.experiment.config.quoting import as_typed
from aisle.experiment.config.schema import config_folder
from aisle.experiment.hydra_adapter import running_hydra
from aisle.experiment.runs.stopping import STOP
from aisle.experiment.sweeps.command import Command
from aisle.system.console import forgiving_output

if TYPE_CHECKING:
    from aisle.experiment.sweeps.route import Conclusion

_BEGAN = time.monotonic()


class _CommandLine(Command):
    def __call__(self, composed: DictConfig) -> float:
        with short_errors():  # before Hydra adds a line of its own
            return super().__call__(composed)


@forgiving_output()
def main() -> None:
    os.environ["HYDRA_FULL_ERROR"] = "1"  # raise, so that the message can be ours
    if sys.version_info >= (3, 14):  # its argparse rejects Hydra's lazy help text
        argparse.ArgumentParser._check_help = lambda self, action: None
    # The libraries bring a million objects, which the collector would visit again and again.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    _show_optunas_log()
    with short_errors():
        sys.argv[1:] = map(as_typed, sys.argv[1:])
        user_folder = _add_user_configs()
        command = _CommandLine(_conclude, STOP.listening)
        try:
            # Hydra calls command, or under -m its plugin aisle_sweeper calls command.sweep.
            with running_hydra(sys.argv[1:], user_folder):
                hydra.main(str(config_folder()), "config", version_base="1.3")(command)()
        except IncompleteSweep:  # Hydra's own sweeper raises its first failed job's error
            sys.exit("The sweep is incomplete. The same command continues it.")


def _add_user_configs() -> Path | None:
    """Find the user's folder of configs, and pass it to Hydra if it was not given."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--config-dir", "-cd", type=Path)
    given = parser.parse_known_args()[0].config_dir
    folder = find_user_configs(given)
    if folder and not given:
        sys.argv.insert(1, f"--config-dir={folder}")
    return folder


def _show_optunas_log() -> None:
    """Print the Optuna sweeper's log, which tells the best settings. Hydra's own log is off."""
    logger = logging.getLogger("hydra_plugins.hydra_optuna_sweeper")
    logger.handlers, logger.propagate = [logging.StreamHandler(sys.stdout)], False
    logger.setLevel(logging.INFO)


def _conclude(conclusion: "Conclusion") -> None:
    """Say how the cells ended, and set the exit status."""
    (_print_run if conclusion.alone else _print_sweep)(conclusion)
    if STOP.signal and (conclusion.alone or not conclusion.complete):
        raise SystemExit(128 + STOP.signal)
    if conclusion.complete:
        return
    failed_alone = conclusion.alone and all(
        o and o.status == "failed" for _, o in conclusion.outcomes
    )
    if not (failed_alone and HydraConfig.get().mode == RunMode.MULTIRUN):
        raise SystemExit(1)
    if not conclusion.tuned:
        raise IncompleteSweep  # an exit would keep the sweeper from its other jobs


def _print_run(conclusion: "Conclusion") -> None:
    for name, outcome in conclusion.outcomes:
        lines = [f"{name}: {outcome.status}. {outcome.message}" if outcome else f"{name}: stopped."]
        if outcome and outcome.status == "reused":
            lines.append("This run was already finished. Add force=true to train it again.")
        if outcome and outcome.run_id:
            lines.append(f"Run {outcome.run_id} in experiment {conclusion.experiment!r}.")
        print("\n".join(lines), file=sys.stdout if conclusion.complete else sys.stderr, flush=True)


def _print_sweep(conclusion: "Conclusion") -> None:
    took = tqdm.format_interval(time.monotonic() - _BEGAN)
    print(f"Sweep ended after {took}: {conclusion.counts()}.", flush=True)
    if conclusion.complete:
        joint = "=" if conclusion.experiment.startswith("-") else " "  # else it reads as an option
        print("aisle-ui shows the runs.")
        print(f"Next: aisle-report --experiment{joint}{shlex.quote(conclusion.experiment)}")
        return
    for fault in conclusion.faults:
        print(f"  {fault}", file=sys.stderr)
    print("The sweep is incomplete. The same command continues it.", file=sys.stderr)
