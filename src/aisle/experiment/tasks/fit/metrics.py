"""The names of a fit's metrics, and the metrics that a model adds."""

import re

from aisle.data.rows import Rows
from aisle.experiment.store.formats import INDEX
from aisle.experiment.tasks.fit.built import BuiltFit
from aisle.training.protocols import OptionalMethod, has_method

_OWN_METRICS = re.compile(
    r"ess|active_units|diverged|seconds/(train|cpu)|step/best|schedules/.+"
    r"|(bound|log_likelihood)/(train|validation|test)(_se)?"
)


_SCORES = re.compile(
    r"(checked_slack|gradients/(theta|phi)_(snr|variance|bias)|((tight|corrected)_log_likelihood|slack"
    r"|(approximation|amortisation)_gap|(high_)?pareto_k)/(train|validation|test))(_se)?"
)


def is_built_in_metric(name: str) -> bool:
    """Whether a fit or aisle-score logs a metric of this name."""
    return name in INDEX or bool(_OWN_METRICS.fullmatch(name) or _SCORES.fullmatch(name))


def held_out_metrics(fit: BuiltFit, split: str, limit: int | None = None) -> dict[str, float]:
    if not (has_method(fit.problem.model, "held_out_metrics") and split in fit.dataset.splits):
        return {}
    return own_metrics(fit, "held_out_metrics", fit.rows(split, limit), f"/{split}")


def own_metrics(
    fit: BuiltFit, method: OptionalMethod, x: Rows, suffix: str = ""
) -> dict[str, float]:
    """What one of the model's methods measures, with `model/` before any name of aisle's."""
    model, values = fit.problem.model, {}
    if has_method(model, method):
        for stem, value in fit.extras.call(model, method, fit.problem.proposal, x).items():
            name = f"{stem}{suffix}"
            taken = name in INDEX or _OWN_METRICS.fullmatch(name)
            with fit.extras.optional(f"the metric {name}", getattr(model, method)):
                values[f"model/{name}" if taken else name] = float(value)
    return values


def without_maximum(fit: BuiltFit) -> list[str]:
    """What the model says of its parts that it has given up, since they have no estimate."""
    model = fit.problem.model
    return model.without_maximum(fit.problem.x) if has_method(model, "without_maximum") else []
