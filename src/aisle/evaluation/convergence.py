"""Tell whether a fit was still improving at its last step.

The bound's curve cannot tell: a decaying rate flattens it, and its noise hides a slow rise. So this
asks whether the gradient at the end still points along the way that the parameters have been going.
"""

import copy
import math
from statistics import fmean, stdev

import numpy as np
import torch
from torch import Tensor

from aisle.data.rows import count, take
from aisle.engines.base import Problem

LARGE_GAIN = 0.2  # nats, over all the training rows
STANDARD_ERRORS = 4
DRAWS_AT_ONCE, MOST_DRAWS = 12, 48


def halfway_step(problem: Problem, logged: list[int]) -> int:
    """The last logged step before which the rates sum to at most half of their total."""
    steps, size = np.array(logged), problem.step_sizes[-1]
    rates = [size.rates(range(step, step + 1), problem.steps)[0] for step in logged[:-1]]
    travelled = np.cumsum(rates * np.diff(steps))
    return logged[int((travelled < travelled[-1] / 2).sum())]


def position(problem: Problem) -> list[Tensor]:
    """A copy of the parameters that are judged."""
    return [parameter.detach().to("cpu", copy=True) for parameter in _judged(problem)]


def gain_ahead(problem: Problem, earlier: list[Tensor]) -> float:
    """The nats that the move since `earlier` would gain if it were repeated, to first order.

    It is 0 unless that is large, and clear of the gradient's noise. At a maximum the slope is 0 or
    less, since the last steps' jitter is part of the move and the gradient opposes it.
    """
    parameters, rows = _judged(problem), count(problem.x)
    move = [now.detach() - then.to(now) for now, then in zip(parameters, earlier, strict=True)]

    def slope() -> float:
        batch = take(problem.x, torch.randperm(rows)[: problem.batch_size].to(problem.device))
        loss = problem.loss(problem.prepare(batch))
        gradients = torch.autograd.grad(loss, parameters, materialize_grads=True)
        return -rows * sum(float((g * d).sum().real) for g, d in zip(gradients, move, strict=True))

    state, slopes = copy.deepcopy(problem.modules.state_dict()), []
    try:
        while len(slopes) < MOST_DRAWS:
            slopes += [slope() for _ in range(DRAWS_AT_ONCE)]
            if not all(map(math.isfinite, slopes)):
                break
            mean, error = fmean(slopes), stdev(slopes) / len(slopes) ** 0.5
            if mean > max(LARGE_GAIN, STANDARD_ERRORS * error):
                return mean
            if mean + 2 * error < LARGE_GAIN:
                break
        return 0.0
    finally:
        problem.modules.load_state_dict(state)  # training mode moves batch norm's statistics


def _judged(problem: Problem) -> list[torch.nn.Parameter]:
    theta, phi = problem.theta_and_phi()
    return theta + phi
