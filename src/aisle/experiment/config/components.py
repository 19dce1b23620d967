"""Build the model, proposal, estimator, sampler and optimiser's settings that a config names."""

import inspect
import pkgutil
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, Unpack, get_args, get_origin

import torch
from torch import nn

from aisle.data.dataset import DataSummary
from aisle.errors import InputError
from aisle.experiment.config.named_files import UsedFiles
from aisle.experiment.config.params import flatten
from aisle.experiment.config.schema import CODE_GROUPS, Config
from aisle.experiment.config.user_files import watching
from aisle.experiment.config.validation import check_choice, unknown_key
from aisle.inference.estimators.base import Estimator, ImpossiblePairing
from aisle.inference.estimators.catalogue import Sleep
from aisle.inference.estimators.table import find_estimator
from aisle.inference.regularisation import Regularisation
from aisle.inference.samplers.coupled import Antithetic, Sobol
from aisle.inference.samplers.moved import Annealed, Retained
from aisle.inference.sampling import Sampler
from aisle.training.kinds import complete
from aisle.training.method import Method
from aisle.training.optimisers import OPTIMISERS, OptimiserChoice
from aisle.training.schedules import StepSize

REQUIRED = inspect.Parameter.empty
SAMPLERS = {"antithetic": Antithetic, "sobol": Sobol, "retained": Retained, "annealed": Annealed}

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
    """Import what the section's `_target_` names."""
    if "_target_" not in section:
        raise InputError(f"No {group} is chosen. Add {group}=NAME, or give its YAML a _target_.")
    try:
        return pkgutil.resolve_name(str(section["_target_"]))
    except (ImportError, AttributeError, ValueError, SyntaxError) as error:
        raise InputError(
            f"Cannot import {group}._target_ {section['_target_']!r}: {error}. "
            "Run the command in the folder that holds the Python file."
        ) from error
    except SystemExit as error:
        raise InputError(
            f"Importing {section['_target_']} exits. Put its file's script part under "
            "`if __name__ == '__main__':`."
        ) from error


def defaults_of(group: str, section: dict[str, Any]) -> dict[str, Any]:
    """The arguments of the section's `_target_`, each with its default or `REQUIRED`."""
    target = estimator_target(section) if group == "estimator" else _module_class(group, section)
    parameters = inspect.signature(target).parameters.values()
    return {parameter.name: parameter.default for parameter in parameters}


def call(group: str, function: Callable, options: dict[str, Any], offered: dict[str, Any]) -> Any:
    """Call `function` with the config's options, and with those offered values that it names."""
    arguments = _arguments(group, function, options, offered)
    # Data are known by their content, and not by the files that they came from.
    with watching(None) if group == "data" else nullcontext():
        return function(**arguments)


def _arguments(
    group: str, function: Callable, options: dict[str, Any], offered: dict[str, Any]
) -> dict[str, Any]:
    parameters = _parameters(function)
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
            if group == "estimator" and name in offered:
                raise ImpossiblePairing(f"This method needs {name}, and this model has none.")
            raise InputError(f"This {group} needs a value for {key}.")
    return arguments


def offered_to_modules(D: int | None, summary: DataSummary | None) -> dict[str, Any]:
    """The constructor arguments that a model or proposal gets by naming them."""
    return {"D": D, "features": summary and summary.features, "data": summary}


def build_model(section: dict[str, Any], offered: dict[str, Any]) -> Any:
    model = call("model", _module_class("model", section), _options(section), offered)
    complete(model)
    return model


def build_proposal(section: dict[str, Any], offered: dict[str, Any], model: Any) -> Any:
    target = _module_class("proposal", section)
    return call("proposal", target, _options(section), {**offered, "model": model})


def build_estimator(section: dict[str, Any]) -> tuple[Estimator, Sleep | None]:
    """The estimator for `estimate`, and the sleep phase that goes with it, if any."""
    return estimator_maker(section)({})


def estimator_maker(section: dict[str, Any]) -> Callable[[dict], tuple[Estimator, Sleep | None]]:
    """A function that builds the estimator and its sleep phase with some arguments replaced."""
    target = estimator_target(section)
    if not callable(target):
        raise InputError("estimator._target_ must name an Estimator, or a function that makes one.")
    if is_method(section):  # scores still make particles, and rws suits every model
        return lambda changes: (find_estimator("rws"), None)
    if isinstance(target, nn.Module):
        raise InputError("Let estimator._target_ name the module's class, and not an instance.")
    arguments = _arguments("estimator", target, _options(section), {})

    def make(changes: dict) -> tuple[Estimator, Sleep | None]:
        try:
            made = target(**arguments | changes)
            if isinstance(made, nn.Module):
                raise TypeError("Let estimator._target_ name the module's class, not a function.")
            return (made.wake, made) if isinstance(made, Sleep) else (find_estimator(made), None)
        except (ValueError, TypeError) as error:
            raise InputError(str(error)) from error
        except SystemExit as error:
            raise InputError(
                f"The estimator's own code called sys.exit({error.code!r})."
            ) from error

    return make


def is_method(section: dict[str, Any]) -> bool:
    """Whether the estimator's section names a module that returns the loss."""
    target = estimator_target(section)
    return isinstance(target, type) and issubclass(target, nn.Module)


def build_method(
    section: dict[str, Any], offered: dict[str, Any], seed: int, replicates: int
) -> Method | None:
    if not is_method(section):
        return None
    target = estimator_target(section)
    try:
        inspect.signature(target.forward).bind(*range(4), K=1, rows=0)  # type: ignore[attr-defined]
        if target.forward is nn.Module.forward:  # type: ignore[attr-defined]
            raise TypeError("it has none")
    except TypeError as error:
        raise InputError(
            f"{target.__name__} needs a method forward(self, model, proposal, x, *, K, rows) that "
            f"returns the loss: {error}."
        ) from error
    return Method(lambda: call("estimator", target, _options(section), offered), seed, replicates)


def build_sampler(section: dict[str, Any], N: int = 1) -> Sampler | Retained | None:
    """The sampler for N training rows, or None for independent draws."""
    if not section:
        return None
    options = dict(section)
    check_choice("sampler", name := options.pop("name", None), SAMPLERS)
    try:
        sampler: Sampler | Retained = call("sampler", SAMPLERS[name], options, {"N": N})
    except (TypeError, ValueError) as error:
        raise InputError(f"sampler: {error}") from error
    return sampler


def build_regularisation(config: Config) -> Regularisation:
    try:
        return Regularisation(**vars(config.weights))
    except ValueError as error:
        raise InputError(f"weights: {error}") from error


def optimiser_choice(config: Config) -> OptimiserChoice:
    settings = config.optimiser
    if not settings._target_:
        check_choice("optimiser", settings.name, OPTIMISERS)
    kind = locate("optimiser", vars(settings)) if settings._target_ else settings.name
    return OptimiserChoice(kind, settings.options, settings.clip)


def option_values(config: Config) -> set[str]:
    """The text values that the user's constructors get, any of which may name a file."""
    sections = {group: getattr(config, group) for group in CODE_GROUPS}
    options = flatten(sections | {"optimiser": config.optimiser.options})
    return {value for name, value in options.items() if not name.endswith("_target_")}


def used_files(config: Config) -> UsedFiles:
    """Begin to follow the files of the user's code in this config."""
    return UsedFiles(named_code(config), option_values(config))


def named_code(config: Config) -> dict[str, Any]:
    """The config's sections that may name a user's code, with each such name as a `_target_`."""
    settings = config.optimiser
    named = [settings._target_, *filter(_is_own, (settings.schedule, settings.theta.schedule))]
    own = [name for name in named if name and not name.startswith("torch.optim.")]
    optimiser: dict = {index: {"_target_": name} for index, name in enumerate(own)}
    optimiser["options"] = list(settings.options.values())  # any of which may name a file
    schedules = {k: {"_target_": v} for k, v in config.schedules.items() if isinstance(v, str)}
    sections = {g: getattr(config, g) for g in (*CODE_GROUPS, "data")}
    return sections | {"optimiser": optimiser, "schedules": schedules}


def step_sizes(config: Config) -> tuple[StepSize, StepSize]:
    """Build the optimiser's settings for φ and for θ."""
    shared = {name: getattr(config.optimiser, name) for name in vars(config.optimiser.theta)}
    own = {name: value for name, value in vars(config.optimiser.theta).items() if value is not None}
    return _step_size(**shared), _step_size(**shared | own)


def step_function(key: str, path: str, returns: str) -> Callable[[int, int], float]:
    """Import a user's schedule."""
    function: Callable[[int, int], float] = locate(key, {"_target_": path})
    try:
        inspect.signature(function).bind(0, 1)
        if inspect.isclass(function):
            raise TypeError("it is a class")
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{key} must name a function (step, steps) that returns {returns}: {error}."
        ) from error
    return function


def parameter_dtype(dtype: str) -> torch.dtype:
    return torch.float32 if dtype == "float32" else torch.float64


def _parameters(function: Callable) -> dict[str, inspect.Parameter]:
    """The function's parameters, with `**options: Unpack[SomeTypedDict]` as that dict's keys."""
    parameters = dict(inspect.signature(function).parameters)
    for name, parameter in list(parameters.items()):
        if parameter.kind is parameter.VAR_KEYWORD and get_origin(parameter.annotation) is Unpack:
            del parameters[name]
            for key, kind in get_args(parameter.annotation)[0].__annotations__.items():
                parameters[key] = inspect.Parameter(
                    key, parameter.KEYWORD_ONLY, default=None, annotation=kind
                )
    return parameters


def _step_size(schedule: Any, betas: Any, **settings: Any) -> StepSize:
    if _is_own(schedule):
        schedule = step_function("optimiser.schedule", schedule, "a factor on the rate")
    return StepSize(schedule=schedule, betas=tuple(betas), **settings)


def _is_own(schedule: str | None) -> bool:
    return "." in (schedule or "")


def estimator_target(section: dict[str, Any]) -> Callable:
    target = locate("estimator", section) if "_target_" in section else _by_name
    if isinstance(target, Estimator | Sleep):
        return lambda: target
    return target


def _by_name(name: str) -> Estimator:
    return find_estimator(name)


def _module_class(group: str, section: dict[str, Any]) -> type[nn.Module]:
    target = locate(group, section)
    if not (isinstance(target, type) and issubclass(target, nn.Module)):
        raise InputError(f"{group}._target_ must name a subclass of torch.nn.Module.")
    return target


def _options(section: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in section.items() if name != "_target_"}
