"""Score a trained fit on each split, and note what is amiss with it."""

import json
import math
from functools import partial

from torch import Tensor

from aisle.data.rows import Rows
from aisle.experiment.store.scores import BEST_STEP, CHECK_TAG, TIGHT, Record, score_tag
from aisle.experiment.tasks.fit.built import BuiltFit
from aisle.experiment.tasks.fit.metrics import held_out_metrics, without_maximum
from aisle.experiment.tasks.fit.tight_metrics import split_record, tight_metrics, tight_record
from aisle.experiment.tasks.task import ReportProgress
from aisle.scores.bounds import log_likelihoods
from aisle.scores.convergence import is_improving
from aisle.scores.history import History, best_step, has_blown_up, stacked
from aisle.scores.slack import Check, checked_slack
from aisle.scores.tight import (
    ANNEALING,
    EXACT,
    FORMULA,
    TIGHT_VERSION,
    Effort,
    exact_method,
    mean_and_error,
    tight_log_likelihoods,
)

LARGE_SLACK = 0.5  # nats per row
CHEAP_STATES = 256
THOROUGH_STEPS = 50  # from which a report may rule a run out by its check alone

Bounded = dict[str, tuple[Rows, Tensor]]  # each split's rows, and each row's bound


def final_scores(fit: BuiltFit, history: History, progress: ReportProgress) -> dict[str, float]:
    """The final metrics of the parameters that the run keeps."""
    kept, final = max(history), {}
    if fit.config.patience:
        final[BEST_STEP] = float(kept := best_step(history, "bound/validation"))
    split = fit.split_or_train("test")
    scored = {}
    with fit.evaluating():
        scored[split] = _score(fit, split, progress)
    with fit.evaluating():
        if "validation" in fit.dataset.splits:
            scored["validation"] = _score(fit, "validation", progress)
        final |= held_out_metrics(fit, "test")
    for name, (_, bounds) in scored.items():
        stem = f"log_likelihood/{name}"
        final[stem], final[f"{stem}_se"] = mean_and_error(bounds)
    reasons = without_maximum(fit)
    fit.notes += [f"Warning: {reason}" for reason in reasons]
    # The bound falls when a part is left out, and that is no divergence.
    first = max((fit.totals.get("left_out_at", {}).get(r, kept) for r in reasons), default=0)
    since = {step: v for step, v in history.items() if first <= step <= kept}
    trained = stacked(since, "bound/train")[:, 0]
    if diverged := has_blown_up(trained, final[f"log_likelihood/{split}"]):
        fit.notes.append("Training diverged, and ended far below its best. Lower optimiser.rate.")
    record: Record = {"version": TIGHT_VERSION}
    final |= _exact_scores(fit, scored, record, progress)
    final |= _check_slack(fit, scored, final, record, progress)
    if kept == fit.config.steps and not diverged:
        record["improving"] = _is_still_improving(fit)
    fit.tags[CHECK_TAG] = json.dumps(record)
    return final | {"diverged": float(diverged)}


def _score(fit: BuiltFit, split: str, progress: ReportProgress) -> tuple[Rows, Tensor]:
    """The split's rows, and each one's bound."""
    x, report = fit.rows(split), partial(progress, f"scoring the {split} rows")
    rows = log_likelihoods(fit.problem, x, fit.evaluation_K, report)
    if undefined := int((~(rows < math.inf)).sum()):
        raise FloatingPointError(
            f"The final log-likelihood is NaN or +inf in {undefined:,} of {len(rows):,} "
            f"{split} rows. Lower optimiser.rate, or check log_joint on those rows."
        )
    return x, rows


def _exact_scores(
    fit: BuiltFit, scored: Bounded, record: Record, progress: ReportProgress
) -> dict[str, float]:
    """Every row's exact log-likelihood, if the model has a formula or its latents few states."""
    effort = Effort(0, 0, 0, 0, states=max(CHEAP_STATES, fit.evaluation_K))
    report, splits = partial(progress, "scoring the rows exactly"), {}
    metrics: dict[str, float] = {}
    with fit.extras.optional(TIGHT), fit.evaluating():
        for split, (x, bounds) in scored.items():
            if not exact_method(fit.problem, x, effort.states):
                return {}
            tight = tight_log_likelihoods(fit.problem, x, effort, report)
            metrics |= tight_metrics(split, tight, bounds, bounds.mean().item(), len(bounds))
            splits[split] = split_record(tight, bounds, len(bounds))
        fit.tags[score_tag("tight")] = json.dumps(tight_record(splits) | {"automatic": True})
        record["impossible_bound"] = any(own["impossible_bound"] for own in splits.values())
        return metrics
    return {}


def _check_slack(
    fit: BuiltFit,
    scored: Bounded,
    final: dict[str, float],
    record: Record,
    progress: ReportProgress,
) -> dict[str, float]:
    """See how far the bound may be from the log-likelihood, and add how to the `record`."""
    split, rows = fit.scored_splits[0], sum(len(bounds) for _, bounds in scored.values())
    report = partial(progress, "checking the bound's slack")
    with fit.extras.optional("checked_slack"), fit.evaluating():
        if f"slack/{split}" in final:
            gap = final[f"slack/{split}"], final[f"slack/{split}_se"]
            check = Check(*gap, FORMULA, 0, record["impossible_bound"])
        else:
            check = checked_slack(fit.problem, *scored[split], fit.evaluation_K, rows, report)
        record["is_thorough"] = check.method in EXACT or (
            check.method == ANNEALING and check.steps >= THOROUGH_STEPS
        )
        record["impossible_bound"] = check.has_impossible_bound
        if check.has_impossible_bound:
            fit.notes.append(
                f"Warning: log_likelihood/{split} is about {-check.slack:.1f} nats above the "
                "likelihood, so it is no bound. The proposal's log_prob is not the density of its "
                "draws: look for a missing Jacobian or normalising term."
            )
        elif check.slack > max(LARGE_SLACK, 2 * check.error):
            fit.notes.append(
                f"log_likelihood/{split} is about {check.slack:.1f} nats below a tighter score. "
                "aisle-report allows for that."
            )
        return {"checked_slack": check.slack, "checked_slack_se": check.error}
    return {}


def _is_still_improving(fit: BuiltFit) -> bool:
    if "halfway" not in fit.totals:  # a resumed checkpoint may lack it
        return False
    with fit.extras.optional("the check of convergence"):
        if is_improving(fit.problem, fit.totals["halfway"], fit.config.seed):
            fit.notes.append(
                "The fit has not converged: it was still improving at its last step. Raise "
                "steps, or go on with start_from=RUN_ID."
            )
            return True
    return False
