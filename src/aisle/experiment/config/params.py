"""A config as flat text, in which each group is named after what really runs."""

from functools import cache
from typing import Any, cast

from omegaconf import OmegaConf

from aisle.experiment.config.schema import CODE_GROUPS, DEFAULT_SAMPLER, GROUPS, config_folder


def flatten(section: dict[str, Any], prefix: str = "") -> dict[str, str]:
    """Turn a nested config into dotted keys with text values."""
    flat: dict[str, str] = {}
    for key, value in section.items():
        if isinstance(value, dict):
            flat |= flatten(value, f"{prefix}{key}.")
        else:
            flat[f"{prefix}{key}"] = str(value)
    return flat


def relabelled(params: dict[str, str]) -> dict[str, str]:
    """Correct each built-in choice that an override, such as `optimiser.name`, made untrue."""
    params, labels = {"sampler": DEFAULT_SAMPLER} | params, {}
    for group in GROUPS:
        options, ran = _built_in_options(group), _traits(group, params)
        if options.get(params.get(group, ""), ran) != ran:
            fitting = (name for name, traits in options.items() if traits == ran)
            labels[group] = next(fitting, params.get(f"{group}._target_", "custom"))
    return params | labels


def _traits(group: str, params: dict[str, str]) -> tuple:
    """The params that tell the group's built-in options apart."""

    def get(key: str) -> str:
        return params.get(f"{group}.{key}", "None")

    by_ess = get("ess_target") != "None"
    particular = {
        "model": get("correlation") in ("None", "0", "0.0"),
        "proposal": get("variance") == "None",
        "estimator": get("reparametrised") == "False",
        "weights": (by_ess, by_ess and get("regularise") == "proposal", get("exponent") == "None"),
    }
    return get("_target_"), get("name"), get("source"), particular.get(group)


@cache
def _built_in_options(group: str) -> dict[str, tuple]:
    options = {}
    for path in sorted((config_folder() / group).glob("*.yaml")):
        content = cast(dict[str, Any], OmegaConf.to_container(OmegaConf.load(path)))
        if "schedules" in content:  # it sets none of the group's own keys
            continue
        is_global = isinstance(content.get(group), dict)
        options[path.stem] = _traits(group, flatten(content if is_global else {group: content}))
    return options


def null_options(params: dict[str, str]) -> set[str]:
    """The names of the options that reach a constructor as null, which may mean something to it."""
    sections = (*(f"{group}." for group in CODE_GROUPS), "optimiser.options.")
    return {name for name, value in params.items() if value == "None" and name.startswith(sections)}
