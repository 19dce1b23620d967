"""Turn Hydra's config into a checked `Config`. A mistake is found before torch is loaded."""

import dataclasses
import math
import re
from collections.abc import Collection
from typing import Any, cast

from omegaconf import DictConfig, OmegaConf

from aisle.errors import InputError
from aisle.experiment.config.limits import check_limits
from aisle.experiment.config.quoting import by_column
from aisle.experiment.config.schema import (
    DEFAULT_SAMPLER,
    GROUPS,
    PRESET_GROUPS,
    REFERENCES,
    SCHEDULED,
    Config,
    schema,
)

DTYPES = ("float32", "float64", "mixed")
ENGINES = ("auto", "fused", "autograd")
MEASURES = ("gradients",)
COUNTS = (
    "K",
    "local_K",
    "D",
    "N",
    "steps",
    "particle_budget",
    "replicates",
    "batch_size",
    "evaluation_K",
    "patience",
    "threads",
)
RESERVED_TAGS = ("aisle.", "mlflow.", "version.")


def read_config(composed: DictConfig) -> Config:
    plain = cast(dict, OmegaConf.to_container(composed, resolve=True))
    _check_keys(plain, Config(), "")  # `+optimiser.typo=1` slips past Hydra's own check
    config = cast(Config, OmegaConf.to_object(OmegaConf.merge(schema(), plain)))
    if "missing" in config.data:
        config.data["missing"] = by_column(config.data["missing"])

    for name in COUNTS:
        if (value := getattr(config, name)) is not None and value < 1:
            raise InputError(f"{name} must be a whole number of 1 or more, not {value}.")
    check_limits(config)
    if config.seed < 0:
        raise InputError(f"seed must be 0 or more, not {config.seed}.")
    check_choice("dtype", config.dtype, DTYPES)
    check_choice("engine", config.engine, ENGINES)
    for name in config.measure or ():
        check_choice("measure", name, MEASURES)
    check_choice("reference", config.reference or REFERENCES[0], REFERENCES)
    # One spelling, so that equal requests have one key.
    config = dataclasses.replace(
        config,
        measure=sorted(set(config.measure or ())) or None,
        beta=None if config.beta == 1 else config.beta,
        schedules=_read_schedules(config.schedules),
        compile=config.compile or None,
    )
    if not re.fullmatch(r"auto|cpu|cuda(:\d+)?", config.device):
        raise InputError(f"Unknown device {config.device!r}. Choose from auto, cpu, cuda, cuda:N.")
    if not config.tracking.experiment.strip():
        raise InputError("tracking.experiment must be a name.")
    for name, value in config.tracking.tags.items():
        if (
            name.startswith(RESERVED_TAGS)
            or isinstance(value, dict)
            or not re.fullmatch(r"\w[\w .-]{0,200}", name)
        ):
            raise InputError(
                f"tracking.tags.{name} cannot be a tag. Name it with letters, digits, _ and -, "
                "and give it one value."
            )
    config.optimiser.name = config.optimiser._target_ or config.optimiser.name
    if config.optimiser.rate is None:
        config.optimiser.rate = 1.0 if config.optimiser.schedule == "inverse_sqrt" else 0.001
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


def group_choices(choices: Any) -> dict[str, str]:
    chosen = {group: choices[group] for group in (*GROUPS, *PRESET_GROUPS) if choices.get(group)}
    if chosen.get("sampler") == DEFAULT_SAMPLER:
        del chosen["sampler"]
    return chosen


def _read_schedules(section: dict[str, Any]) -> dict[str, Any]:
    """The schedules that are not null. An argument keeps `estimator.` only if its name is taken."""
    section = dict(section)
    if isinstance(section.get("estimator"), dict):
        for name, value in section.pop("estimator").items():
            section[f"estimator.{name}" if name in SCHEDULED else name] = value
    schedules: dict[str, Any] = {}
    for name, value in sorted(section.items()):
        is_pair = isinstance(value, list) and len(value) == 2
        if is_pair and all(type(end) in (int, float) and math.isfinite(end) for end in value):
            schedules[name] = [int(end) if end == int(end) and end < 1e15 else end for end in value]
        elif isinstance(value, str) and "." in value:
            schedules[name] = value
        elif value is not None:
            raise InputError(
                f"schedules.{name} must be [START,END], or FILE.FUNCTION for a function "
                f"(step, steps), not {value!r}."
            )
    return schedules


def _check_keys(plain: dict, section: Any, prefix: str) -> None:
    for key, value in plain.items():
        if key not in vars(section):
            raise unknown_key(f"{prefix}{key}", vars(section))
        if dataclasses.is_dataclass(getattr(section, key)) and isinstance(value, dict):
            _check_keys(value, getattr(section, key), f"{prefix}{key}.")
