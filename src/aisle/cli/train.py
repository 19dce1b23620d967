"""aisle-train: the Hydra application."""

import argparse
import atexit
import gc
import logging
import os
import sys
from pathlib import Path

import hydra
from hydra.errors import HydraException
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from aisle.cli.endings import conclude
from aisle.cli.failure import short_errors
from aisle.errors import IncompleteSweep
from aisle.experiment.config.messages import explain
from aisle.experiment.config.overrides import find_user_configs
from aisle.experiment.config.quoting import as_typed
from aisle.experiment.config.schema import config_folder, schema_registered
from aisle.experiment.runs.stopping import STOP
from aisle.experiment.sweeps.command import Command
from aisle.system.console import forgiving_output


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
    _let_optuna_speak()
    with short_errors(), schema_registered():
        sys.argv[1:] = map(as_typed, sys.argv[1:])
        user_folder = _add_user_configs()
        command = _CommandLine(conclude, STOP.listening)
        try:
            hydra.main(str(config_folder()), "config", version_base="1.3")(command)()
        except (HydraException, OmegaConfBaseException) as error:
            raise explain(error, sys.argv[1:], user_folder) from error
        except IncompleteSweep:  # Hydra's own sweeper raises its first failed job's error
            sys.exit("The sweep is incomplete. The same command continues it.")


def _add_user_configs() -> Path | None:
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--config-dir", "-cd", type=Path)
    given = parser.parse_known_args()[0].config_dir
    folder = find_user_configs(given)
    if folder and not given:
        sys.argv.insert(1, f"--config-dir={folder}")
    return folder


def _let_optuna_speak() -> None:
    """Its sweeper tells the best settings through Hydra's log, which is otherwise off."""
    logger = logging.getLogger("hydra_plugins.hydra_optuna_sweeper")
    logger.handlers, logger.propagate = [logging.StreamHandler(sys.stdout)], False
    logger.setLevel(logging.INFO)
