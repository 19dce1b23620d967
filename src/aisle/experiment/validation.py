"""Turn Hydra's config into a checked `Config`."""

import dataclasses
import re
from collections.abc import Collection
from typing import Any, cast

import torch
from omegaconf import DictConfig, OmegaConf

from aisle.engines.choice import ENGINES
from aisle.errors import InputError
from aisle.experiment.schema import GROUPS, PRESET_GROUPS, Config
from aisle.inference.regularisation import Regularisation
from aisle.optimisers import StepSize

DTYPES = {"float32": torch.float32, "float64": torch.float64, "mixed": torch.float64}
COUNTS = ("K", "D", "N", "steps", "replicates", "batch_size", "evaluation_K", "threads")


def read_config(composed: DictConfig) -> Config:
    selected = OmegaConf.masked_copy(composed, [str(key) for key in composed if key != "hydra"])
    plain = cast(dict, OmegaConf.to_container(selected, resolve=True))
    _check_keys(plain, Config(), "")  # `+optimiser.typo=1` slips past Hydra's own check
    config = cast(Config, OmegaConf.to_object(OmegaConf.merge(Config, plain)))

    for name in COUNTS:
        if (value := getattr(config, name)) is not None and value < 1:
            raise InputError(f"{name} must be a whole number of 1 or more, not {value}.")
    if config.seed < 0:
        raise InputError(f"seed must be 0 or more, not {config.seed}.")
    check_choice("dtype", config.dtype, DTYPES)
    check_choice("engine", config.engine, ENGINES)
    _check_device(config.device)
    if not config.tracking.experiment.strip():
        raise InputError("tracking.experiment must be a name.")
    try:
        Regularisation(**vars(config.weights))
    except ValueError as error:
        raise InputError(f"weights: {error}") from error
    if config.optimiser.rate is None:
        config.optimiser.rate = _default_rate(config.optimiser.schedule)
    step_sizes(config)
    return config


def check_choice(key: str, value: Any, choices: Collection[str]) -> None:
    if value not in choices:
        raise InputError(f"Unknown {key} {value!r}. Choose from {', '.join(choices)}.")


def unknown_key(key: str, siblings: Collection[str]) -> InputError:
    """The error for a mistyped dotted key, given the keys that exist beside it."""
    parent, _, name = key.rpartition(".")
    valid = [f"{parent}.{s}" if parent else s for s in siblings if s != "_target_"]
    if not parent:
        valid += PRESET_GROUPS
    nested = [
        f"{section}.{name}"
        for section, value in vars(Config()).items()
        if dataclasses.is_dataclass(value) and hasattr(value, name)
    ]
    hint = f" Did you mean {nested[0]}?" if nested else ""
    if name == "ess_target" and nested:
        hint += " It takes a fraction in (0, 1]."
    return InputError(f"Unknown key {key!r}.{hint} Valid keys: {', '.join(valid) or 'none'}.")


def step_sizes(config: Config) -> tuple[StepSize, StepSize]:
    """The optimiser's settings for φ and for θ."""
    shared = {name: getattr(config.optimiser, name) for name in vars(config.optimiser.theta)}
    own = {name: value for name, value in vars(config.optimiser.theta).items() if value is not None}
    phi, theta = (StepSize(**{**s, "betas": tuple(s["betas"])}) for s in (shared, shared | own))
    return phi, theta


def group_choices(choices: Any) -> dict[str, str]:
    return {group: choices[group] for group in (*GROUPS, *PRESET_GROUPS) if choices.get(group)}


def _default_rate(schedule: str) -> float:
    return 1.0 if schedule == "inverse_sqrt" else 0.001


def _check_keys(plain: dict, schema: Any, prefix: str) -> None:
    for key, value in plain.items():
        if key not in vars(schema):
            raise unknown_key(f"{prefix}{key}", vars(schema))
        if dataclasses.is_dataclass(getattr(schema, key)) and isinstance(value, dict):
            _check_keys(value, getattr(schema, key), f"{prefix}{key}.")


def _check_device(device: str) -> None:
    if not re.fullmatch(r"auto|cpu|cuda(:\d+)?", device):
        raise InputError(f"Unknown device {device!r}. Choose from auto, cpu, cuda, cuda:N.")
