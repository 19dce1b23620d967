"""The settings that change during a run: each one's value at every step, and their checks."""

import inspect
import math
from collections.abc import Iterator
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from aisle.errors import InputError, describe_error
from aisle.experiment.config import components
from aisle.experiment.config.limits import LARGEST, LONGEST_SCHEDULE
from aisle.experiment.config.schema import SCHEDULED, Config
from aisle.inference.estimators.base import ImpossiblePairing, check_particles, has
from aisle.inference.estimators.catalogue import with_beta
from aisle.inference.regularisation import Regularisation
from aisle.inference.samplers.independent import INDEPENDENT
from aisle.inference.sampling import Sampler
from aisle.training.problem import StepSettings, for_rows

CURVE_PREFIX = "schedules/"
PARTICLES = f"{CURVE_PREFIX}particles"
BUDGET_TRIES = 20
SAMPLED_CHANGES = 16


class Schedules:
    """A run's settings as a function of the step. Every value is worked out when this is built."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self.arguments = [name for name in config.schedules if name not in SCHEDULED]
        self._make = components.estimator_maker(config.estimator)
        self._sampler = _sampler_of(config)
        self._made = dict[str, float](), self._make({})
        self.values = {name: _values(config, name, config.steps) for name in config.schedules}

    def __call__(self, step: int) -> StepSettings:
        config, now = self.config, {name: own.item(step) for name, own in self.values.items()}
        arguments = {name.removeprefix("estimator."): now[name] for name in self.arguments}
        if arguments != self._made[0]:
            self._made = arguments, self._make(arguments)
        estimator, sleep = self._made[1]
        weights = {name: now.get(name, value) for name, value in vars(config.weights).items()}
        beta = now.get("beta", 1.0 if config.beta is None else config.beta)
        K = now.get("K", config.K)
        return StepSettings(K, estimator, Regularisation(**weights), beta, sleep)

    def curves(self, step: int) -> dict[str, float]:
        """What is logged after this many steps: the next step's values, or else the last one's."""
        index = min(step, self.config.steps - 1)
        values = {CURVE_PREFIX + name: float(own[index]) for name, own in self.values.items()}
        if "K" in self.values:
            values[PARTICLES] = float(self._sampler.cost(self.values["K"][:step]).sum())
        elif (cost := self._sampler.cost(self.config.K)) != self.config.K:
            values[PARTICLES] = float(cost * step)
        return values

    def check(self) -> None:
        """Raise InputError or ImpossiblePairing if any step could not be taken."""
        weights = vars(self.config.weights) | self.config.schedules
        if all(weights[name] is not None for name in ("exponent", "ess_target")):
            raise ImpossiblePairing("ess_target sets the exponent, so a run cannot have both.")
        for step in self._steps_to_check():
            where = f"At step {step:,} of the schedules: " if self.values else ""
            try:
                _check_step(now := self(step))
                self._sampler.check(now.estimator, now.K, now.regularisation.active)
            except ImpossiblePairing as pairing:
                raise ImpossiblePairing(f"{where}{pairing}") from None
            except (ValueError, InputError) as error:
                raise InputError(f"{where}{error}") from None

    def sample(self) -> list[StepSettings]:
        """The settings at the start, middle and end, and at some changes of K or the estimator."""
        if not (self.arguments or "K" in self.values):
            return [self(0)]
        changes, steps = self._steps_to_check(), self.config.steps
        spread = changes[:: math.ceil(len(changes) / SAMPLED_CHANGES)]
        return [self(step) for step in sorted({*spread, steps // 2, steps - 1})]

    def _steps_to_check(self) -> list[int]:
        """Each change of K or of the estimator. The rest need only lie within a range."""
        steps = {0}
        for name, own in self.values.items():
            steps |= {int(own.argmin()), int(own.argmax())}
            if name == "K" or name in self.arguments:
                steps.update((np.flatnonzero(np.diff(own)) + 1).tolist())
        return sorted(steps)


def particle_counts(config: Config) -> list[int]:
    """Every K with which the run trains or is measured, in rising order."""
    scheduled = _values(config, "K", config.steps).tolist() if "K" in config.schedules else []
    return sorted({config.K, *scheduled})


def at_largest_K(config: Config) -> Config:
    """The config by which to judge a run's memory."""
    return replace(config, K=particle_counts(config)[-1]) if "K" in config.schedules else config


def within_budget(config: Config) -> Config:
    """Set `steps` so that they take `particle_budget` particles, as nearly as whole steps can."""
    if (budget := config.particle_budget) is None:
        return config
    cost = _sampler_of(config).cost
    if "K" not in config.schedules:
        if not 1 <= (steps := round(budget / cost(config.K))) <= LARGEST["steps"]:
            raise InputError(
                f"particle_budget={budget:,} gives {steps:,} steps at K={config.K:,}. It must "
                f"give from 1 to {LARGEST['steps']:,}."
            )
        return replace(config, steps=steps)
    steps = 1000  # not config.steps, on which the result must not depend
    for _ in range(BUDGET_TRIES):
        K = cost(_values(config, "K", steps))
        if abs(K.sum() - budget) <= K.max():
            return replace(config, steps=steps)
        steps = max(1, round(steps * budget / K.sum()))
    raise InputError(
        f"No number of steps makes schedules.K sum to particle_budget={budget:,}. Give steps."
    )


def overruled_keys(config: Config) -> Iterator[tuple[str, str]]:
    """Each key that a schedule or the budget replaces, with the reason."""
    if config.particle_budget:
        yield "steps", "beside particle_budget"
    for name in config.schedules:
        if name in vars(config.weights):
            yield f"weights.{name}", f"beside schedules.{name}"
        elif name not in SCHEDULED:
            yield f"estimator.{name.removeprefix('estimator.')}", f"beside schedules.{name}"
        elif name != "K" or config.task == "study":  # a fit's bounds still use K
            yield name, f"beside schedules.{name}"


def _sampler_of(config: Config) -> Sampler:
    sampler = components.build_sampler(config.sampler)
    return INDEPENDENT if sampler is None else for_rows(sampler, [0])


def _check_step(now: StepSettings) -> None:
    check_particles(now.estimator, now.K)
    if not 0 <= now.beta < math.inf:
        raise InputError(f"beta must be 0 or more, not {now.beta}.")
    if now.beta != 1:
        with_beta(now.estimator, now.beta)
    if has(now.estimator, "redraws_prior") and now.regularisation.active:
        raise ImpossiblePairing("iwae_gdreg holds for standard weights only. Use iwae_dreg.")


def _values(config: Config, name: str, steps: int) -> np.ndarray:
    """One schedule's value at each step of a run of this length."""
    key, given = f"schedules.{name}", config.schedules[name]
    is_whole = name == "K" or (name not in SCHEDULED and _is_whole_argument(config, name))
    if steps > LONGEST_SCHEDULE:
        raise InputError(f"A run with {key} may have {LONGEST_SCHEDULE:,} steps, not {steps:,}.")
    if isinstance(given, str):
        values = _called(key, given, steps)
    else:
        values = np.linspace(float(given[0]), float(given[1]), steps)
    wrong, rule = ~np.isfinite(values), "finite"
    if name == "K":
        wrong, rule = ~((values >= 1) & (values <= LARGEST["K"])), f"from 1 to {LARGEST['K']:,}"
    for step in np.flatnonzero(wrong):
        raise InputError(f"{key} gives {values[step]:g} at step {step:,}. It must be {rule}.")
    return np.floor(values + 0.5).astype(np.int64) if is_whole else values


def _called(key: str, path: str, steps: int) -> np.ndarray:
    function, values = components.step_function(key, path, "its value"), np.empty(steps)
    for step in range(steps):
        try:
            value: Any = function(step, steps)
            if isinstance(value, bool) or not (isinstance(value, Real) or hasattr(value, "item")):
                raise TypeError(f"it returned {value!r}, and not a number")
            values[step] = float(value)
        except Exception as error:
            raise InputError(f"{key} failed at step {step:,}. {describe_error(error)}") from error
    return values


def _is_whole_argument(config: Config, name: str) -> bool:
    """Whether this argument of the estimator is annotated as an int. Refuse an unknown one."""
    taken = inspect.signature(components.estimator_target(config.estimator)).parameters
    own = {n: p for n, p in taken.items() if n != "name" and p.annotation not in (bool, "bool")}
    if (argument := name.removeprefix("estimator.")) not in own:
        choices = [*SCHEDULED, *(f"estimator.{n}" if n in SCHEDULED else n for n in own)]
        raise InputError(
            f"Unknown key 'schedules.{name}'. With this estimator, a schedule can set "
            f"{', '.join(choices)}. The learning rate has optimiser.schedule."
        )
    return own[argument].annotation in (int, "int")
