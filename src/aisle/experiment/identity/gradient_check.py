"""Check the gradient of a user's model once, before a sweep trains it."""

import math
from dataclasses import replace

import torch

from aisle.data.rows import count, take
from aisle.errors import InputError
from aisle.experiment.config.components import build_estimator, is_method
from aisle.experiment.identity.cell import Cell
from aisle.experiment.tasks.fit.footprint import Footprint
from aisle.experiment.tasks.fit.task import Fit
from aisle.inference import guards
from aisle.inference.diagnostics.check_gradients import check_gradients
from aisle.inference.estimators.base import Estimator, ImpossiblePairing, groups_of, has
from aisle.inference.estimators.table import ESTIMATORS
from aisle.inference.proposals.stratified import count_strata
from aisle.streams import every_generator_from
from aisle.training.problem import Problem

MOST_ROWS, MOST_BYTES, FEWEST_PARTICLES = 64, 2**28, 4


class GradientCheck:
    """Checks each model and proposal once for each family of estimators that it meets."""

    def __init__(self) -> None:
        self._refusals: dict[str, str] = {}

    def __call__(self, cell: Cell) -> None:
        """Raise ImpossiblePairing if this estimator is wrong here, and InputError if all are."""
        c = cell.config
        is_own = cell.code.keys() & {"model", "proposal"}
        if c.check_gradients is False or cell.task is not Fit or not is_own:
            return
        rule = build_estimator(c.estimator)[0]
        traits = [has(rule, trait) for trait in ("plain", "one_objective", "mixture")]
        family: tuple = (rule.needs_rsample, traits, c.weights, c.K == 1, bool(c.schedules))
        family += (is_method(c.estimator) and c.estimator,)
        tried = repr((c.model, c.proposal, c.data, c.D, c.N, c.dtype, family))
        if tried not in self._refusals:
            self._refusals[tried] = _refusal(cell)
        if self._refusals[tried]:
            raise ImpossiblePairing(self._refusals[tried])


def _refusal(cell: Cell) -> str:
    """Why the cell's estimator does not suit its model, or nothing."""
    faults: list[str] = []
    try:
        with every_generator_from(0), torch.compiler.set_stance("force_eager"):
            problem = Fit(replace(cell.config, device="cpu")).problem
            faults = _faults(problem, cell.footprint)
    except guards.WrongGradient as fault:
        faults = [str(fault)]
    except ImpossiblePairing as pairing:
        return str(pairing)
    except (Exception, SystemExit):
        pass  # the run meets the same fault, and records it with its traceback
    if faults:
        raise InputError(
            f"{type(problem.model).__name__} would be trained with a wrong gradient. "
            f"{' '.join(faults)} To train it regardless, add check_gradients=false."
        )
    return ""


def _faults(problem: Problem, footprint: Footprint | None) -> list[str]:
    """Take a step's loss under the guards, and then look further by experiment."""
    now, rows = problem.at(problem.steps), min(MOST_ROWS, count(problem.x))
    if problem.method is not None:  # its own calls of `estimate` are guarded as it trains
        if not problem.kind.independent:
            return []
        now = now._replace(estimator=ESTIMATORS["reinforce"])  # which asks the least of a model
    if not problem.kind.independent:  # the guards are all that there is for these
        x = problem.prepare(take(problem.x, slice(2)))
        problem.estimate(x, K=min(now.K, 2), **problem.kind.trial_options(problem.model, x, 2))
        return []
    strata = count_strata(problem.proposal(problem.prepare(take(problem.x, slice(2)))))
    if problem.method is not None and strata > 1:  # which reinforce does not suit
        return []
    unit = math.lcm(strata, groups_of(now.estimator))
    least = max(FEWEST_PARTICLES, now.estimator.min_particles)
    now = now._replace(K=min(now.K, unit * math.ceil(least / unit)))
    while footprint and rows > 2 and footprint.step_bytes((rows, now.K, 1)) > MOST_BYTES:
        rows //= 2
    x = problem.prepare(take(problem.x, slice(rows)))
    problem.estimate(x, now)

    def faults_under(estimator: Estimator) -> list[str]:
        settings = now._replace(estimator=estimator)
        return check_gradients(lambda _: problem.estimate(x, settings).loss, problem.modules)

    faults = faults_under(now.estimator)
    # reinforce asks the least of a model, so a fault that it escapes is the estimator's.
    if faults and strata == 1 and not faults_under(ESTIMATORS["reinforce"]):
        raise ImpossiblePairing(" ".join(faults))
    return faults
