"""Build the model, proposal and estimator that a config names."""

import inspect
import pkgutil
from collections.abc import Callable
from typing import Any

from torch import nn

from aisle.errors import InputError
from aisle.experiment.validation import unknown_key
from aisle.inference.estimator import Estimator
from aisle.inference.names import find_estimator

_ACCEPTED_TYPES: dict[Any, tuple[type, ...]] = {
    int: (int,),
    float: (int, float),
    bool: (bool,),
    str: (str,),
    int | None: (int, type(None)),
    float | None: (int, float, type(None)),
    bool | None: (bool, type(None)),
}


def locate(group: str, section: dict[str, Any]) -> Any:
    if "_target_" not in section:
        raise InputError(f"No {group} is chosen. Add {group}=NAME, or give its YAML a _target_.")
    try:
        return pkgutil.resolve_name(str(section["_target_"]))
    except (ImportError, AttributeError, ValueError, SyntaxError) as error:
        raise InputError(
            f"Cannot import {group}._target_ {section['_target_']!r}: {error}. "
            "Run the command in the folder that holds the Python file."
        ) from error


def parameters_of(group: str, section: dict[str, Any]) -> dict[str, bool]:
    """For each argument of the module's constructor, whether it is required."""
    parameters = inspect.signature(_module_class(group, section)).parameters
    return {name: p.default is p.empty for name, p in parameters.items()}


def call(group: str, function: Callable, options: dict[str, Any], offered: dict[str, Any]) -> Any:
    """Call `function` with the config's options, and with those offered values that it names."""
    parameters = inspect.signature(function).parameters
    open_ended = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    named = {n: p for n, p in parameters.items() if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)}
    arguments = {name: v for name, v in offered.items() if name in named and v is not None}
    for name, value in options.items():
        if name in offered or (name not in named and not open_ended):
            raise unknown_key(f"{group}.{name}", [n for n in named if n not in offered])
        annotation = named[name].annotation if name in named else None
        if (accepted := _ACCEPTED_TYPES.get(annotation)) and type(value) not in accepted:
            raise InputError(
                f"{group}.{name} must be of type {accepted[0].__name__}, not {value!r}."
            )
        is_reference = isinstance(value, dict) and set(value) == {"_target_"}
        arguments[name] = locate(f"{group}.{name}", value) if is_reference else value
    for name, parameter in named.items():
        if name not in arguments and parameter.default is parameter.empty:
            key = name if name in offered else f"{group}.{name}"
            raise InputError(f"This {group} needs a value for {key}.")
    return function(**arguments)


def build_modules(
    model_section: dict[str, Any], proposal_section: dict[str, Any], offered: dict[str, Any]
) -> tuple[Any, Any]:
    model = call("model", _module_class("model", model_section), _options(model_section), offered)
    if not hasattr(model, "log_joint"):
        raise InputError(f"The model {type(model).__name__} needs a method log_joint(z, x).")
    proposal_class = _module_class("proposal", proposal_section)
    offered = {**offered, "model": model}
    return model, call("proposal", proposal_class, _options(proposal_section), offered)


def build_estimator(section: dict[str, Any]) -> Estimator:
    target = locate("estimator", section) if "_target_" in section else _by_name
    try:
        if isinstance(target, Estimator):
            return call("estimator", lambda: target, _options(section), {})
        return find_estimator(call("estimator", target, _options(section), {}))
    except (ValueError, TypeError) as error:
        raise InputError(str(error)) from error


def _by_name(name: str) -> Estimator:
    return find_estimator(name)


def _module_class(group: str, section: dict[str, Any]) -> type[nn.Module]:
    target = locate(group, section)
    if not (isinstance(target, type) and issubclass(target, nn.Module)):
        raise InputError(f"{group}._target_ must name a subclass of torch.nn.Module.")
    return target


def _options(section: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in section.items() if name != "_target_"}
