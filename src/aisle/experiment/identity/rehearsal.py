"""The second stage: find the params and the faults that only a built model shows."""

from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import torch

from aisle.data.rows import Rows, count, take
from aisle.errors import InputError
from aisle.experiment import legacy
from aisle.experiment.config.components import build_estimator, is_method, locate
from aisle.experiment.config.limits import lower_the_largest
from aisle.experiment.config.scheduled import particle_counts
from aisle.experiment.identity.cell import Cell
from aisle.experiment.identity.settings import needs_parts
from aisle.experiment.store.formats import finished_parameters
from aisle.experiment.store.location import StoreLocation
from aisle.experiment.tasks.fit.footprint import Footprint, bytes_of, measure_footprint
from aisle.experiment.tasks.fit.task import Fit
from aisle.inference import guards
from aisle.inference.drawing import draw_reparametrised
from aisle.inference.estimators.base import ImpossiblePairing, has
from aisle.inference.latents import tensors_in
from aisle.inference.proposals.stratified import count_strata
from aisle.streams import separate_stream
from aisle.system.memory import host_memory
from aisle.training.kinds import PARTS, has_parts, is_outdated, joint_of, kind_of
from aisle.training.meter import OverBudget, budget
from aisle.training.problem import Problem

# Of the memory. Training adds a gradient and two moments to each parameter, and a checkpoint.
TRIAL_SHARE = 0.25


class _Findings(NamedTuple):
    """What a trial showed: params for the key, why a pairing is impossible, and the memory."""

    data_params: dict[str, str]
    revisions: dict[str, str]
    strata: int = 1
    refusal: str = ""
    footprint: Footprint | None = None


class Rehearsal:
    """Builds and tries each cell's model. Cells that would build the same share one trial."""

    def __init__(self, location: StoreLocation) -> None:
        self.location = location
        self._findings: dict[str, _Findings] = {}

    def __call__(self, cell: Cell) -> Cell:
        """The cell as it will run. Raises InputError, or ImpossiblePairing if it is skipped."""
        c = cell.config
        options = c.optimiser.options
        named = (options or cell.task is Fit) and c.optimiser.name  # a fit's revisions depend on it
        optimiser = (c.optimiser._target_, named, options)
        start = c.start_from and (c.start_from, c.replicates, c.seed)
        # For independent draws, one draw tells of every estimator.
        tried: Any = not kind_of(locate("model", c.model)).independent and (c.estimator, c.weights)
        if c.sampler or is_method(c.estimator):
            tried = (c.estimator, c.sampler, c.K)
        parts = (c.task, c.model, c.proposal, c.data, c.D, c.N, c.dtype, optimiser, start, tried)
        built_from = repr((parts, needs_parts(c) and c.estimator, c.device == "cpu"))
        if built_from not in self._findings:
            self._findings[built_from] = self._build_and_draw(cell)
        findings = self._findings[built_from]
        if findings.refusal and (tried or build_estimator(c.estimator)[0].needs_rsample):
            raise ImpossiblePairing(findings.refusal)
        for K in (K for K in particle_counts(c) if K % findings.strata):
            raise ImpossiblePairing(
                f"Stratified draws equally from its {findings.strata} components, so K must be a "
                f"multiple of {findings.strata}, not {K}."
            )
        params = findings.revisions | (findings.data_params if cell.simulates_own_data else {})
        return replace(cell, footprint=findings.footprint).with_params(params)

    def _build_and_draw(self, cell: Cell) -> _Findings:
        config, findings = replace(cell.config, device="cpu"), _Findings({}, {})
        start = config.start_from and finished_parameters(self.location.open(), config.start_from)
        config = config if start else replace(config, replicates=config.replicates and 1)
        # The machine that plans a sweep may be far smaller than those that run it.
        cell.task.check_size(replace(config, K=1, batch_size=1))
        limit = _trial_bytes(cell)
        try:
            with budget(limit):
                task = cell.task(config)
            if cell.simulates_own_data:  # the key needs the data as the run rounds them
                del task
                task = cell.task(config)
            if start:
                task.start_from(start)
            revisions = legacy.revisions_of_built(task, cell.config.device)
            findings, problem = _Findings(task.data_params, revisions), task.problem
            x = problem.prepare(take(problem.x, slice(2)))
            if problem.kind.independent:
                with budget(limit):
                    q = problem.proposal(x)
                findings = findings._replace(strata=count_strata(q))
            if isinstance(task, Fit):
                with suppress(Exception):  # what follows, or the run, tells of the model's faults
                    footprint = measure_footprint(problem, limit, findings.strata)
                    findings = findings._replace(footprint=footprint)
            if needs_parts(config) or _changes_parts_alone(problem.model):
                _try_parts(problem, x, findings.strata)
            if problem.method is not None or problem.sampler is not None:
                with budget(limit), guards.unchecked():
                    problem.loss(x, rows=torch.arange(count(x)))
                    problem.for_measuring()  # which refuses a state that cannot be restored
            elif problem.kind.independent:
                draw_reparametrised(q, (findings.strata,))
            else:
                problem.trial(x, min(config.K, 2), 2)
        except OverBudget as excess:
            cure = lower_the_largest(config, "N", "D")
            raise InputError(f"A trial of this model and its data {excess}. {cure}") from None
        except ImpossiblePairing as pairing:
            return findings._replace(refusal=str(pairing))
        except InputError:
            raise
        except (Exception, SystemExit):
            pass  # the run meets the same fault, and records it with its traceback
        return findings


def _changes_parts_alone(model: Any) -> bool:
    """Whether a subclass of a built-in model overrides parts that its log_joint never calls."""
    is_built_in = has_parts(model) and model.log_joint.__module__.startswith("aisle.models.")
    return is_built_in and is_outdated(model, "log_joint", PARTS)


def _try_parts(problem: Problem, x: Rows, strata: int) -> None:
    """Refuse a prior and a likelihood that are not log_joint's, or do not suit the estimator."""
    model, K = problem.model, 2 * strata
    problem.modules.eval()
    with torch.no_grad():
        z = problem.trial(x, K, 2).particles
        # One seed for both, since a model may draw noise of its own.
        with separate_stream(0, problem.device):
            whole = model.log_joint(z, x)
        with separate_stream(0, problem.device):
            parts = joint_of(model, x)(z)
    if not torch.allclose(whole, parts, rtol=1e-4, atol=1e-3, equal_nan=True):
        raise InputError(
            f"In {type(model).__name__}, prior(x).log_prob(z) + log_likelihood(z, x) is not "
            "log_joint(z, x), so they describe different models. Let log_joint return that sum."
        )
    if has(problem.estimator, "redraws_prior"):
        with guards.unchecked():
            problem.estimate(x, K=K)


def _trial_bytes(cell: Cell) -> float:
    """What a trial may take: a share of the memory, and room to copy data that are loaded."""
    dataset = cell.task.given_data(cell.config)
    return TRIAL_SHARE * host_memory() + 3 * (bytes_of(tensors_in(dataset.train)) if dataset else 0)
