"""Tell whether a fit was still improving at its last step.

The bound's curve cannot tell: a decaying rate flattens it, and its noise hides a slow rise. So this
asks whether the gradient at the end still points along the way that the parameters have been going.
"""

import numpy as np
import torch
from torch import Tensor

from aisle.data.rows import count, take
from aisle.scores.gradients import differentiating
from aisle.training.problem import Problem

LARGE_GAIN = 0.2  # nats, over all the training rows
# A proposal only has to be good enough, and there is nearly always a little more that it can gain.
LARGE_PROPOSAL_GAIN = 0.05  # nats for each row, or each step of a sequence
STANDARD_ERRORS = 4
DRAWS_AT_ONCE, MOST_DRAWS = 12, 48


def halfway_step(problem: Problem, logged: list[int]) -> int:
    """The last logged step before which the rates sum to at most half of their total."""
    steps, size = np.array(logged), problem.step_sizes[-1]
    rates = [size.rates(range(step, step + 1), problem.steps)[0] for step in logged[:-1]]
    travelled = np.cumsum(rates * np.diff(steps))
    return logged[int((travelled < travelled[-1] / 2).sum())]


def position(problem: Problem) -> list[Tensor]:
    """A copy of the trained parameters."""
    theta, phi = problem.theta_and_phi()
    return [parameter.detach().to("cpu", copy=True) for parameter in theta + phi]


def is_improving(problem: Problem, earlier: list[Tensor], seed: int) -> bool:
    """Whether the model or the proposal would clearly gain by repeating its move since `earlier`.

    At a maximum the slope along that move is 0 or less, since the last steps' jitter is part of
    the move and the gradient opposes it.
    """
    points = count(problem.x) * problem.kind.length(problem.model, problem.x)
    large = np.array([LARGE_GAIN, max(LARGE_GAIN, LARGE_PROPOSAL_GAIN * points)])
    slopes: list = []
    with differentiating(problem, seed) as problem:
        while len(slopes) < MOST_DRAWS:
            slopes += [_slopes(problem, earlier) for _ in range(DRAWS_AT_ONCE)]
            if not np.isfinite(slopes).all():
                break
            mean, error = np.mean(slopes, 0), np.std(slopes, 0, ddof=1) / len(slopes) ** 0.5
            if (mean > np.maximum(large, STANDARD_ERRORS * error)).any():
                return True
            if (mean + 2 * error < large).all():
                break
    return False


def _slopes(problem: Problem, earlier: list[Tensor]) -> tuple[float, float]:
    """One batch's estimate of the slope along the move, for θ and for φ, in nats on all rows."""
    (theta, phi), rows = problem.theta_and_phi(), count(problem.x)
    batch = torch.randperm(rows)[: problem.batch_size].to(problem.device)
    loss = problem.loss(problem.prepare(take(problem.x, batch)), rows=batch)
    gradients = torch.autograd.grad(loss, theta + phi, materialize_grads=True)
    parts = [
        rows * float((gradient.conj() * (then.to(now) - now.detach())).sum().real)
        for gradient, now, then in zip(gradients, theta + phi, earlier, strict=True)
    ]
    return sum(parts[: len(theta)]), sum(parts[len(theta) :])
