"""One optimiser step on lanes, equal to the step of its counterpart in `aisle.optimisers`."""

import math

from aisle.engines.fused.lanes import absolute, inline, lanes, like, sqrt, where
from aisle.engines.fused.layout import Block, Settings


@inline
def adam_step(settings: Settings, block: Block, step: int, rate: float) -> None:
    parameters, gradient = lanes(block.parameters), lanes(block.gradient)
    first, second = lanes(block.first_moment), lanes(block.second_moment)
    size = rate / (1 - settings.beta1 ** (step + 1.0))
    correction = 1 / math.sqrt(1 - settings.beta2 ** (step + 1.0))
    for i in range(settings.trained):
        first[i] = settings.beta1 * first[i] - (1 - settings.beta1) * gradient[i]
        second[i] = settings.beta2 * second[i] + (1 - settings.beta2) * gradient[i] * gradient[i]
        parameters[i] -= size * first[i] / (sqrt(second[i]) * correction + settings.eps)


@inline
def normalised_step(settings: Settings, block: Block, rate: float) -> None:
    parameters, gradient = lanes(block.parameters), lanes(block.gradient)
    norm = like(0, gradient)
    for i in range(settings.trained):
        norm += absolute(gradient[i])
    norm = where(norm <= 0, 1, norm)
    for i in range(settings.trained):
        parameters[i] += rate * (gradient[i] / norm)
