"""Measure a fit as it trains."""

import math

from aisle.experiment.tasks.fit.built import MONITORED_ROWS, BuiltFit
from aisle.experiment.tasks.fit.metrics import held_out_metrics, own_metrics, without_maximum
from aisle.scores.bounds import active_units, bound_and_ess
from aisle.scores.gradients import gradient_scores


def monitor(fit: BuiltFit, step: int) -> dict[str, float]:
    """The curves' values at this step. Raises FloatingPointError if the bound is NaN."""
    problem, values = fit.problem, {}
    # One seed for every step, so that a curve's wiggles come from training.
    with fit.evaluating():
        for name in ("validation", "train"):
            if name in fit.dataset.splits:
                x = fit.rows(name, MONITORED_ROWS)
                values[f"bound/{name}"], values["ess"] = bound_and_ess(problem, x)
        note_left_out(fit, step)
        if math.isnan(values["bound/train"]):
            raise FloatingPointError(
                f"Training diverged: the bound is NaN at step {step}. Lower optimiser.rate."
            )
        if problem.kind.independent:
            values["active_units"] = active_units(problem.proposal(x))
        values |= own_metrics(fit, "metrics", x)
        values |= held_out_metrics(fit, "validation", MONITORED_ROWS)
    if "gradients" in (fit.config.measure or ()):
        values |= gradient_scores(
            problem.held_at(step), fit.config.seed, reference=fit.config.reference
        )
    return values


def note_left_out(fit: BuiltFit, step: int) -> None:
    """Record the first step at which the model has given up each of its parts."""
    for reason in without_maximum(fit):
        fit.totals.setdefault("left_out_at", {}).setdefault(reason, step)
