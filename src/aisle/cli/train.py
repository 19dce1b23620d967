"""aisle-train: the Hydra application."""

import argparse
import os
import sys
from pathlib import Path

import hydra
from hydra.errors import HydraException
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from aisle.cli.config_errors import explain
from aisle.cli.failure import short_errors
from aisle.errors import InputError
from aisle.experiment.job import run_job
from aisle.experiment.run import Outcome
from aisle.experiment.schema import config_folder, register_schema


def main() -> None:
    register_schema()
    os.environ["HYDRA_FULL_ERROR"] = "1"  # raise, so that the message can be ours
    if sys.version_info >= (3, 14):  # its argparse rejects Hydra's lazy help text
        argparse.ArgumentParser._check_help = lambda self, action: None
    with short_errors():
        sys.argv[1:] = map(_quote_path, sys.argv[1:])
        user_folder = _find_user_configs()
        try:
            hydra.main(str(config_folder()), "config", version_base="1.3")(_job)()
        except (HydraException, OmegaConfBaseException) as error:
            raise explain(error, user_folder) from error


def _job(config: DictConfig) -> Outcome:
    with short_errors():  # before Hydra adds a line of its own
        return run_job(config)


def _quote_path(argument: str) -> str:
    """Hydra's grammar rejects much that is usual in a file's name, such as ~, ( and é."""
    key, _, value = argument.partition("=")
    if key not in ("data.path", "data.folder") or value == "null" or value[:1] in "'\"":
        return argument
    paths = [value] if Path(value).expanduser().exists() else value.split(",")
    return f"{key}=" + ",".join("'" + path.replace("'", "\\'") + "'" for path in paths)


def _find_user_configs() -> Path | None:
    """The folder given as --config-dir, or else ./conf, which is then added to the arguments."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--config-dir", "-cd", type=Path)
    given = parser.parse_known_args()[0].config_dir
    folder: Path = (given or Path("conf")).resolve()
    built_in = config_folder()
    if not folder.is_dir() or folder == built_in or _is_checkout(folder.parent):
        return None
    for path in folder.glob("*/**/*.yaml"):
        if (built_in / path.relative_to(folder)).exists():
            raise InputError(
                f"{path} has a built-in config's name and would be ignored. Rename it."
            )
    if not given:
        sys.argv.insert(1, f"--config-dir={folder}")
    return folder


def _is_checkout(folder: Path) -> bool:
    return (folder / "src" / "aisle").is_dir()
