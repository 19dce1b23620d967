"""Split the ELBO's shortfall by refitting q to each row alone (Cremer, Li and Duvenaud 2018).

approximation gap = log p(x) − the refitted ELBO
amortisation gap  = the refitted ELBO − the proposal's own
"""

import copy
import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, transform_to

from aisle.data.rows import Rows
from aisle.inference.drawing import draw_fixed, draw_reparametrised
from aisle.inference.estimators.base import ImpossiblePairing
from aisle.inference.proposals.layered import Layered
from aisle.inference.protocols import Proposal
from aisle.inference.random_state import random_state, set_random_state
from aisle.scores.bounds import split_rows, weigh_draws
from aisle.scores.tight import GRADIENT_COST, OnProgress
from aisle.training.kinds import CHUNK
from aisle.training.problem import Problem

DRAWS, RATE = 8, 0.1
BETAS = (0.9, 0.9)  # a longer memory of the first, large gradients would stall the last steps
LARGEST_LOGIT = 4.0  # at the start, so that the states which q neglects are drawn
_OTHER_SPELLINGS = {"probs", "covariance_matrix", "precision_matrix"}


class Refittable:
    """A copy of q with free parameters for each row. Of a `Layered`, the first layer's are free.

    Raises ImpossiblePairing for a q that cannot be rebuilt from its parameters.
    """

    def __init__(self, q: Proposal) -> None:
        self._q, self._base = q, _innermost(q)
        base = self._base
        named = base.arg_constraints if isinstance(base, Distribution) else {}
        self._constraints = {n: c for n, c in named.items() if n not in _OTHER_SPELLINGS}
        try:
            inspect.signature(type(base)).bind(**self._constraints, validate_args=False)
            self._start = {name: self._unconstrained(name) for name in self._constraints}
        except (TypeError, ValueError, NotImplementedError) as error:
            raise ImpossiblePairing(
                f"a {type(base).__name__} cannot be refitted from its parameters"
            ) from error
        self.shifts = {n: torch.zeros_like(v, requires_grad=True) for n, v in self._start.items()}

    def build(self, detach: bool = False) -> Proposal:
        arguments = {}
        for name, constraint in self._constraints.items():
            shift = self.shifts[name].detach() if detach else self.shifts[name]
            free = self._start[name] + self._unit(name) * shift
            arguments[name] = transform_to(constraint)(free)
        return _around(self._q, type(self._base)(**arguments, validate_args=False))

    def _unconstrained(self, name: str) -> Tensor:
        value = transform_to(self._constraints[name]).inv(getattr(self._base, name).detach())
        if name != "logits":
            return value
        return value.where(value.isinf(), value.clamp(-LARGEST_LOGIT, LARGEST_LOGIT))

    def _unit(self, name: str) -> Any:
        """A location moves in units of its scale, so that one rate suits every row."""
        base = self._base
        if name == "loc" and hasattr(base, "scale_tril"):
            return base.stddev.detach()
        return base.scale.detach() if name == "loc" and hasattr(base, "scale") else 1.0


def elbos(problem: Problem, x: Rows, steps: int, progress: OnProgress) -> tuple[Tensor, Tensor]:
    """Each row's ELBO under the proposal, and under q refitted to it in this many steps."""
    parts, pairs = split_rows(problem, x, GRADIENT_COST * DRAWS), []

    def refit(done: int) -> Proposal:
        return _refit(problem, parts[done], steps, lambda s: progress((done + s) / len(parts)))

    for done, rows in enumerate(parts):
        refitted, state = refit(done), random_state(problem.device)
        own = _elbo(problem, problem.proposal(rows), rows)
        set_random_state(state, problem.device)  # with the same noise, the difference is precise
        pairs.append(torch.stack([own, own.fmax(_elbo(problem, refitted, rows))]))
    own, best = torch.cat(pairs, 1).cpu().double()
    return own, best


def _refit(problem: Problem, x: Rows, steps: int, progress: OnProgress) -> Proposal:
    q = Refittable(problem.proposal(x))
    shifts = list(q.shifts.values())
    optimiser = torch.optim.Adam(shifts, RATE, BETAS, maximize=True)
    for step in range(steps):
        progress(step / steps)
        optimiser.param_groups[0]["lr"] = RATE * (1 - step / steps)
        with torch.enable_grad():
            objective = _surrogate(lambda z: problem.model.log_joint(z, x), q)
            gradients = torch.autograd.grad(objective.sum(), shifts)
        for shift, gradient in zip(shifts, gradients, strict=True):
            shift.grad = gradient.nan_to_num(0, 0, 0)
        optimiser.step()
    return q.build(detach=True)


def _surrogate(log_joint: Callable, q: Refittable) -> Tensor:
    """Terms whose gradient is the ELBO's: along the draws if they allow it, else by their score."""
    free = q.build()
    try:
        z = draw_reparametrised(free, (DRAWS,))
    except ImpossiblePairing:
        z = draw_fixed(free, (DRAWS,))
        log_q: Tensor = free.log_prob(z)
        with torch.no_grad():
            log_weights: Tensor = log_joint(z) - log_q
        return (log_weights - log_weights.mean(0)) * log_q
    path: Tensor = log_joint(z) - q.build(detach=True).log_prob(z)
    return path


def _elbo(problem: Problem, q: Proposal, x: Rows) -> Tensor:
    draws = GRADIENT_COST * DRAWS
    parts = [weigh_draws(problem.model, q, x, draws).log_weights for _ in range(CHUNK // draws)]
    return torch.cat(parts).mean(0)


def _innermost(q: Proposal) -> Any:
    if isinstance(q, Layered):
        return _innermost(q.layers[0])
    return _innermost(q.base_dist) if isinstance(q, Independent) else q


def _around(q: Any, base: Distribution) -> Any:
    """q, with `base` in place of its innermost distribution."""
    if isinstance(q, Layered):
        layered = copy.copy(q)
        layered.layers = (_around(q.layers[0], base), *q.layers[1:])
        return layered
    if isinstance(q, Independent):
        return Independent(_around(q.base_dist, base), q.reinterpreted_batch_ndims, False)
    return base
