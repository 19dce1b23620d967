"""Stop a fit whose validation bound no longer rises, and keep its best parameters."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from aisle.experiment.config.components import step_sizes
from aisle.experiment.config.scheduled import Schedules
from aisle.experiment.config.schema import Config
from aisle.experiment.tasks.fit.built import BuiltFit
from aisle.scores.history import History, best_step, stacked

CHECKS_IN_PATIENCE, MOST_CHECKS = 4, 10_000


def checked_steps(config: Config) -> range:
    """The steps at which `patience` needs the validation bound."""
    if not config.patience:
        return range(0)
    spacing = max(1, config.patience // CHECKS_IN_PATIENCE, config.steps // MOST_CHECKS)
    return range(0, config.steps, spacing)


def warm_up_steps(schedules: Schedules) -> int:
    """The steps before `patience` counts: until the settings last change, and the rates peak.

    Under a rising rate the bound is a true guide, only a slow one. So a rise that ends before
    `patience` could run out is passed over.
    """
    config = schedules.config
    if not config.patience or config.patience >= config.steps:
        return 0
    ends = [np.flatnonzero(np.diff(own)).max(initial=-1) + 1 for own in schedules.values.values()]
    checked = checked_steps(config)
    for size in step_sizes(config):
        peak = max(checked, key=lambda step: size.rates(range(step, step + 1), config.steps)[0])
        ends.append(peak if peak >= config.patience else 0)
    return int(max(ends))


def is_out_of_patience(steps: np.ndarray, bounds: np.ndarray, patience: int, warm_up: int) -> bool:
    """Whether the best bound since the warm-up lies `patience` steps back."""
    if not (counted := steps >= warm_up).any():
        return False
    best = steps[counted][np.nan_to_num(bounds[counted], nan=-np.inf).argmax()]
    return bool(steps[-1] - best >= patience)


def stops_early(fit: BuiltFit, history: History, warm_up: int) -> bool:
    if not fit.config.patience:
        return False
    step, best = max(history), best_step(history, "bound/validation")
    if best == step:
        states = (module.state_dict() for module in fit.problem.saved_modules.values())
        fit.totals["best"] = copy.deepcopy(list(states))
        fit.totals["best_step"] = step
    curve = np.array(list(history)), stacked(history, "bound/validation")[:, 0]
    return is_out_of_patience(*curve, fit.config.patience, warm_up) or _ends_in_nan(history)


def keep_best(fit: BuiltFit, history: History) -> None:
    if not fit.config.patience:
        return
    # A run that is being mended has its best parameters in place already.
    modules = fit.problem.saved_modules.values()
    for module, state in zip(modules, fit.totals.get("best", ()), strict=False):
        module.load_state_dict(state)
    if _ends_in_nan(history):
        fit.notes.append(
            f"Training diverged: the bound is NaN at step {max(history):,}. A lower "
            "optimiser.rate may do better."
        )
    fit.notes.append(
        f"Ended at step {max(history):,}, and kept the parameters of step "
        f"{best_step(history, 'bound/validation'):,}, where bound/validation was highest."
    )


@contextmanager
def outliving_divergence(fit: BuiltFit) -> Iterator[None]:
    """Pass over an error that comes of a NaN, if early stopping holds trained parameters."""
    try:
        yield
    except Exception as error:
        has_best = "best" in fit.totals and fit.totals.get("best_step") != 0
        parameters = fit.problem.modules.parameters()
        is_nan = isinstance(error, FloatingPointError)
        if not (has_best and (is_nan or any(p.isnan().any() for p in parameters))):
            raise


def _ends_in_nan(history: History) -> bool:
    return bool(history[max(history)]["bound/train"].isnan())
