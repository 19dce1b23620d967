"""Reword Hydra's errors so that they name the valid choices."""

import re
from pathlib import Path

from hydra import compose, initialize_config_dir
from hydra.errors import MissingConfigException, OverrideParseException
from omegaconf import DictConfig, OmegaConf

from aisle.errors import InputError
from aisle.experiment.config.quoting import quoted
from aisle.experiment.config.schema import GROUPS, PRESET_GROUPS, config_folder
from aisle.experiment.config.validation import unknown_key

EXTRAS = {"hydra/launcher/submitit_slurm": "slurm", "hydra/sweeper/optuna": "optuna"}


def explain(error: Exception, arguments: list[str], user_folder: Path | None) -> InputError:
    message = str(error).strip()
    missing = str(getattr(error, "missing_cfg_file", ""))
    if extra := EXTRAS.get(missing):
        return InputError(f"{missing} is in an extra. Install it: pip install '.[{extra}]'")
    if isinstance(error, MissingConfigException) and error.options:
        group, _, name = missing.rpartition("/")
        return InputError(f"Unknown {group} {name!r}. Choose from {', '.join(error.options)}.")
    if found := re.match(r"Could not override '([\w.]+)'\.\s+To append", message):
        key = found[1]
        if not key.startswith("hydra."):
            beside = _keys_beside(key, arguments, user_folder)
            if key.rpartition(".")[2] in beside:
                return InputError(f"{key} comes with a choice that is swept. Write ++{key}=VALUE.")
            return unknown_key(key, beside)
    if found := re.match(r"Ambiguous value for argument '(.*)'", message):
        return InputError(
            f"{found[1]} has several values. Add -m to sweep; a list is [a,b], and text with a "
            "comma is 'KEY=\"a,b\"'."
        )
    if isinstance(error, OverrideParseException):
        return InputError(
            f"Cannot read {error.override!r}. Write KEY=VALUE, with a KEY in ASCII, and quote a "
            "value that has unusual characters for Hydra too: 'KEY=\"VALUE\"'."
        )
    if error.__cause__ and str(error.__cause__) not in message:
        message += f": {str(error.__cause__).strip()}"
    lines = [line for line in message.splitlines() if not re.match(r"\s+\w+_type=", line)]
    return InputError(" ".join(" ".join(lines).split()).partition("Config search path")[0])


def _keys_beside(key: str, arguments: list[str], user_folder: Path | None) -> list[str]:
    """Compose the command's group choices alone, and look where the key was sought."""
    groups = (*GROUPS, *PRESET_GROUPS)
    choices = [word.split(",")[0] for word in arguments if word.partition("=")[0] in groups]
    if user_folder:
        choices.append(f"hydra.searchpath=[{quoted(f'file://{user_folder}')}]")
    with initialize_config_dir(str(config_folder()), version_base="1.3"):
        config = compose("config", choices)
    section = OmegaConf.select(config, key.rpartition(".")[0])
    return [str(name) for name in section] if isinstance(section, DictConfig) else []
