"""Try an estimator's rules on made-up weights, to see whether a sweep can run them.

A rule may keep no state, since no checkpoint would hold it. The fused engine also calls a rule on a
part of a batch at a time, from several threads, and in no set order.
"""

import inspect
import itertools
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from aisle.errors import InputError
from aisle.inference.estimators.base import (
    Estimator,
    coefficients,
    groups_of,
    proposal_coefficients,
    rules_of,
)
from aisle.inference.random_state import forked_random_state
from aisle.inference.weights import normalise
from aisle.streams import every_generator_from

_DEPTH = 8  # how far to look for a rule's state, in references
_LARGEST_K = 10**5  # a trial comes before the run's memory is judged, so it must be small


def refuse_state(estimator: Estimator, K: int) -> None:
    """Raise InputError if the rules remember anything from one call to the next."""
    log_w = _log_weights(_trial_size(estimator, K))

    def call(log_w: Tensor) -> list[Tensor]:
        with every_generator_from(0), torch.no_grad():
            found = coefficients(estimator, normalise(log_w.clone()))
        return [coefficient.nan_to_num() for coefficient in found if coefficient is not None]

    try:
        state, first = _state(rules_of(estimator)), call(log_w)
        call(log_w / 2)
        has_changed = _state(rules_of(estimator)) != state
        has_changed |= not all(map(torch.equal, first, call(log_w)))
    except Exception:  # the run meets a real fault again, and reports it in full
        return
    if has_changed:
        raise _keeps_state(estimator)


@contextmanager
def refusing_changes(estimator: Estimator) -> Iterator[None]:
    """Raise InputError if the block changes anything that the rules can reach."""
    state = _state(rules_of(estimator))
    yield
    if _state(rules_of(estimator)) != state:
        raise _keeps_state(estimator)


def _keeps_state(estimator: Estimator) -> InputError:
    return InputError(
        f"A rule of the estimator {estimator.name} keeps state from one call to the next, which "
        "would pass between runs and be lost on resuming. Let estimator._target_ name a "
        "torch.nn.Module that holds the state, and whose forward(model, proposal, x, *, K, rows) "
        "returns the loss. docs/methods.md has an example. For a mere cache, use functools.cache."
    )


def _trial_size(estimator: Estimator, K: int | None) -> int:
    if K is None or K > _LARGEST_K:
        return groups_of(estimator) * max(estimator.min_particles, 10)
    return K


def why_not_in_tiles(estimator: Estimator, K: int | None = None) -> str | None:
    """Why the rules cannot be given a part of a batch at a time, or None if they can."""
    log_w = _log_weights(_trial_size(estimator, K))
    same = partial(torch.allclose, rtol=1e-9, atol=1e-12, equal_nan=True)
    try:
        with forked_random_state():
            whole = _coefficients(estimator, log_w)
            if not same(_coefficients(estimator, log_w), whole):
                return f"{estimator.name} gives other coefficients when it is called again"
            for part in (slice(1), slice(1, None), slice(-1, None)):
                for at in ((..., part), (..., part, slice(None))):
                    if not same(_coefficients(estimator, log_w[at]), whole[at]):
                        return f"{estimator.name} does not treat each observation apart"
    except Exception as error:  # autograd meets a real fault again, and reports it in full
        return f"{estimator.name} raised {type(error).__name__} on trial weights"
    return None


def needs_float64(estimator: Estimator, K: int) -> bool:
    """Whether the rules go wrong in float32, as log(v) or exp(log w) does once it underflows."""
    log_w = _log_weights(K).float()
    exact = _coefficients(estimator, log_w.double())
    try:
        error = (_coefficients(estimator, log_w) - exact).abs()
    except RuntimeError:  # it holds a float64 tensor of its own
        return True
    allowed = 1e-3 * exact.abs().amax(1, keepdim=True) + 1e-6
    return bool((~(error <= allowed) & exact.isfinite()).any())


def _log_weights(K: int) -> Tensor:
    """Shape (K, 5, 6), from nearly equal weights to one that leads by hundreds of nats."""
    noise = torch.randn(K, 5, 6, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    spreads, means = torch.tensor([0.1, 1, 3, 10, 60]), torch.tensor([-3, 0, -10, -150, 2, -30])
    return noise * spreads[:, None] + means


@torch.no_grad()
def _coefficients(estimator: Estimator, log_w: Tensor) -> Tensor:
    found = proposal_coefficients(estimator, normalise(log_w.clone()))
    return torch.stack([coefficient.double() for coefficient in found if coefficient is not None])


def _state(value: Any, depth: int = _DEPTH) -> Any:
    """The numbers that a rule can reach. A count of its calls may show only much later."""
    if isinstance(value, int | float | str | itertools.count):
        return repr(value)
    if isinstance(value, Tensor):
        return repr(value.detach().double().sum().item())
    if isinstance(value, np.ndarray | np.generic):
        return value.tobytes()
    if depth == 0 or inspect.ismodule(value):
        return None
    if inspect.isfunction(value):
        names = inspect.getclosurevars(value)
        is_library = value.__module__.startswith(("aisle.", "torch"))
        parts = [*names.nonlocals.values(), *([] if is_library else names.globals.values())]
        parts += [value.__defaults__, vars(value)]
    elif inspect.ismethod(value):
        parts = [value.__func__, value.__self__]
    elif isinstance(value, partial):
        parts = [value.func, value.args, value.keywords]
    elif isinstance(value, dict | list | tuple | set | deque):
        parts = list(value.values() if isinstance(value, dict) else value)
    else:
        parts = list(getattr(value, "__dict__", {}).values())
        parts += [getattr(value, name, None) for name in getattr(value, "__slots__", ())]
        if callable(value) and inspect.isfunction(call := type(value).__call__):
            parts += [call, type(value)]
    return [_state(part, depth - 1) for part in parts]
