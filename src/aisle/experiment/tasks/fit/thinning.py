"""Leave out points of a short fit's curves, where they would cost more than its steps.

The check of divergence reads every point. So the parameters of each one that is left out are held,
and it is measured after all if the bound ends below its start or its best.
"""

import copy
from collections.abc import Callable

from torch import Tensor

from aisle.data.rows import count
from aisle.experiment.tasks.fit.built import MONITORED_ROWS, BuiltFit
from aisle.scores.history import LEAST_FALL, History, stacked

FEWEST_INTERVALS, EVEN_INTERVALS = 4, 20
MOST_HELD_NUMBERS = 2**18  # in one point's state


def spare_steps(fit: BuiltFit, logged: list[int]) -> set[int]:
    """The steps without which training takes about as many rows between points as a point does."""
    config, splits = fit.config, fit.dataset.splits
    rows = sum(min(count(splits[s]), MONITORED_ROWS) for s in splits.keys() - {"test"})
    spacing = rows / fit.problem.batch_size
    state = fit.problem.modules.state_dict().values()
    if (
        config.patience  # any point may be the best, whose parameters the run keeps
        or config.measure
        or rows < MONITORED_ROWS
        or config.steps > EVEN_INTERVALS * spacing
        or sum(part.numel() for part in state if isinstance(part, Tensor)) > MOST_HELD_NUMBERS
    ):
        return set()
    intervals = max(FEWEST_INTERVALS, int(config.steps / spacing))
    wanted = (config.steps * i / intervals for i in range(intervals + 1))
    return set(logged) - {min(logged, key=lambda step: abs(step - at)) for at in wanted}


def hold(fit: BuiltFit, step: int) -> None:
    fit.totals.setdefault("held", {})[step] = copy.deepcopy(fit.problem.modules.state_dict())


def complete(fit: BuiltFit, history: History, measure: Callable[[int], dict[str, Tensor]]) -> None:
    """Measure the held points if the fit may have diverged, and otherwise drop them."""
    if not (held := fit.totals.pop("held", None)):
        return
    for step in held:
        del history[step]
    bounds = stacked(history, "bound/train")[:, 0]
    if bounds[-1] >= max(bounds[0], bounds.max() - LEAST_FALL):
        return
    modules = fit.problem.modules
    final = copy.deepcopy(modules.state_dict())
    for step, state in held.items():
        modules.load_state_dict(state)
        history[step] = measure(step)
    modules.load_state_dict(final)
    for step in sorted(history):  # back in order
        history[step] = history.pop(step)
