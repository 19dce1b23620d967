"""One optimiser step on lanes, equal to the step of its counterpart in `aisle.optimisers`."""

import math

from aisle.engines.fused.lanes import absolute, inline, like, sqrt, where
from aisle.engines.fused.layout import Cell


@inline
def take_step(cell: Cell, step: int, rate: float, slot: int, slots: int) -> None:
    """Move this slot's share of the parameters."""
    share = range(slot, cell.settings.trained, slots)
    if cell.settings.adam:
        _adam_step(cell, step, rate, share)
    else:
        _normalised_step(cell, rate, share)


@inline
def _adam_step(cell: Cell, step: int, rate: float, share: range) -> None:
    gradient, first, second = cell.gradient, cell.first_moment, cell.second_moment
    beta1, beta2, eps = cell.settings.beta1, cell.settings.beta2, cell.settings.eps
    size = rate / (1 - beta1 ** (step + 1.0))
    correction = 1 / math.sqrt(1 - beta2 ** (step + 1.0))
    for i in share:
        first[i] = beta1 * first[i] - (1 - beta1) * gradient[i]
        second[i] = beta2 * second[i] + (1 - beta2) * gradient[i] * gradient[i]
        cell.parameters[i] -= size * first[i] / (sqrt(second[i]) * correction + eps)


@inline
def _normalised_step(cell: Cell, rate: float, share: range) -> None:
    gradient, norm = cell.gradient, like(0, cell.gradient)
    for i in range(cell.settings.trained):
        norm += absolute(gradient[i])
    norm = where(norm <= 0, 1, norm)
    for i in share:
        cell.parameters[i] += rate * (gradient[i] / norm)
