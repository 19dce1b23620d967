"""Score a trained fit on each split, and note what is amiss with it."""

import math
from functools import partial

from torch import Tensor

from aisle.data.rows import Rows
from aisle.experiment.tasks.fit.built import BuiltFit
from aisle.experiment.tasks.fit.metrics import held_out_metrics, without_maximum
from aisle.experiment.tasks.task import ReportProgress
from aisle.scores.bounds import log_likelihoods
from aisle.scores.convergence import is_improving
from aisle.scores.history import History, best_step, has_blown_up, stacked
from aisle.scores.tight import checked_slack, mean_and_error

LARGE_SLACK = 0.5  # nats per row


def final_scores(fit: BuiltFit, history: History, progress: ReportProgress) -> dict[str, float]:
    """The final metrics of the parameters that the run keeps."""
    kept, final = max(history), {}
    if fit.config.patience:
        final["step/best"] = float(kept := best_step(history, "bound/validation"))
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
    final |= _check_slack(fit, scored, progress)
    if kept == fit.config.steps and not diverged:
        _check_convergence(fit)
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


def _check_slack(
    fit: BuiltFit, scored: dict[str, tuple[Rows, Tensor]], progress: ReportProgress
) -> dict[str, float]:
    """Score a few rows tightly, to see how far the bound may be below the log-likelihood."""
    split, rows = fit.scored_splits[0], sum(len(bounds) for _, bounds in scored.values())
    report = partial(progress, "checking the bound's slack")
    with fit.extras.optional("checked_slack"), fit.evaluating():
        mean, se = checked_slack(fit.problem, *scored[split], fit.evaluation_K, rows, report)
        if mean > max(LARGE_SLACK, 2 * se):
            fit.notes.append(
                f"log_likelihood/{split} is about {mean:.1f} nats below a tighter score. "
                "Compare runs with `aisle-score tight`."
            )
        return {"checked_slack": mean, "checked_slack_se": se}
    return {}


def _check_convergence(fit: BuiltFit) -> None:
    if "halfway" not in fit.totals:  # a resumed checkpoint may lack it
        return
    with fit.extras.optional("the check of convergence"):
        if is_improving(fit.problem, fit.totals["halfway"], fit.config.seed):
            fit.notes.append(
                "The fit has not converged: it was still improving at its last step. Raise "
                "steps, or go on with start_from=RUN_ID."
            )
