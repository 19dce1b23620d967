"""The scores: each takes a restored fit and its options, and returns metrics."""

import json
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch

from aisle.data.rows import take
from aisle.errors import InputError
from aisle.experiment.config.components import locate
from aisle.experiment.config.named_files import UsedFiles
from aisle.experiment.config.user_files import are_unchanged, watching
from aisle.experiment.scoring.options import ROWS, SCORES, Options
from aisle.experiment.scoring.restored import RestoredRun, Scored, kept_step
from aisle.experiment.scoring.snr_score import score_snr, snr_options
from aisle.experiment.scoring.tight_score import score_tightly, tight_rows
from aisle.experiment.store.records import LONGEST_VALUE, Run, safe_names
from aisle.experiment.store.scores import EFFORT, read_record, score_tag
from aisle.experiment.tasks.fit.metrics import is_built_in_metric
from aisle.inference.estimators.base import ImpossiblePairing
from aisle.scores.bounds import split_rows, weigh_draws
from aisle.scores.gaps import Refittable, elbos
from aisle.scores.gradients import DRAWS, gradient_scores
from aisle.scores.tight import TIGHT_VERSION, mean_and_error

HIGH_PARETO_K = 0.7


class Score(NamedTuple):
    """A score with its options. A run is scored again only if they differ from those recorded.

    `compute` raises ImpossiblePairing where the score does not apply.
    """

    name: str
    options: dict[str, Any]
    compute: Callable[[RestoredRun, dict[str, Any]], Scored]

    def record(self, run: Run) -> dict[str, Any]:
        return read_record(run, score_tag(self.name))

    def is_done(self, run: Run) -> bool:
        record = self.record(run)
        files = record.get("files", {})
        has_its_files = isinstance(files, dict) and are_unchanged(files, {})
        is_alike = all(record.get(name) == value for name, value in self.options.items())
        return bool(record) and is_alike and has_its_files


def find_score(name: str, options: Options) -> Score:
    """A built-in score, or the user's FILE.FUNCTION."""
    rows = {"row_limit": options.rows or ROWS}
    effort = {key: getattr(options, key) for key in EFFORT} | {"version": TIGHT_VERSION}
    built_in = [
        Score("tight", rows | effort, score_tightly),
        Score("gaps", rows | effort | {"refit_steps": options.refit_steps}, _gaps),
        Score("pareto_k", rows, _pareto_k),
        Score("gradients", {"draws": DRAWS, "reference": options.reference}, _gradients),
    ]
    if name == "snr":
        return Score(name, snr_options(options), score_snr)
    if found := next((score for score in built_in if score.name == name), None):
        return found
    if "." not in name:
        raise InputError(f"Unknown score {name!r}. Choose {', '.join(SCORES)} or FILE.FUNCTION.")
    section = {"_target_": name}
    with (used := UsedFiles({"score": section}, set())).importing():
        function = locate("score", section)
    if not callable(function):
        raise InputError(f"{name} must be a function (model, proposal, x) that returns a dict.")
    source = sorted(used.imported.values()) or None
    return Score(name, {"row_limit": options.rows, "source": source}, partial(_own, name, function))


def _gaps(restored: RestoredRun, options: dict[str, Any]) -> Scored:
    problem, metrics = restored.fit.problem, {}
    _check_independent(restored)
    splits = list(restored.splits(options["row_limit"], "refitting q to"))
    with restored.fit.evaluating():
        Refittable(problem.proposal(take(splits[0][1], slice(2))))  # refuse before annealing
    by_split = {split: tight_rows(restored, split, options)[0] for split, _, _ in splits}
    for split, x, progress in splits:
        with restored.fit.evaluating():
            own, refitted = elbos(problem, x, options["refit_steps"], progress)
        gaps = {"approximation": by_split[split].values - refitted}
        for name, gap in (gaps | {"amortisation": refitted - own}).items():
            stem = f"{name}_gap/{split}"
            metrics[stem], metrics[f"{stem}_se"] = mean_and_error(gap)
    last = by_split[splits[-1][0]]
    return Scored(metrics, {"method": last.method, "rows": len(last.values)})


def _pareto_k(restored: RestoredRun, options: dict[str, Any]) -> Scored:
    problem, K, metrics = restored.fit.problem, restored.fit.evaluation_K, {}
    _check_independent(restored)
    for split, x, progress in restored.splits(options["row_limit"], "weighing"):
        parts, each = split_rows(problem, x, K), []
        with restored.fit.evaluating():
            for done, rows in enumerate(parts):
                progress(done / len(parts))
                each.append(weigh_draws(problem.model, problem.proposal(rows), rows, K).pareto_k)
        k = torch.cat(each).nan_to_num(math.inf, math.inf)
        metrics[f"pareto_k/{split}"] = k.median().item()
        metrics[f"high_pareto_k/{split}"] = (k > HIGH_PARETO_K).float().mean().item()
    return Scored(metrics, {"K": K})


def _gradients(restored: RestoredRun, options: dict[str, Any]) -> Scored:
    fit = restored.fit
    problem = fit.problem.held_at(kept_step(restored))
    reference = options["reference"] or fit.config.reference
    return Scored(gradient_scores(problem, fit.config.seed, options["draws"], reference), {})


def _own(name: str, function: Callable, restored: RestoredRun, options: dict[str, Any]) -> Scored:
    problem, run = restored.fit.problem, restored.run
    metrics: dict[str, float] = {}
    used = UsedFiles({"score": {"_target_": name}}, set())
    for split, x, _ in restored.splits(options["row_limit"], "scoring"):
        with restored.fit.evaluating(), watching(()):
            values = function(problem.model, problem.proposal, x)
        try:
            metrics |= {f"{stem}/{split}": float(value) for stem, value in values.items()}
        except (AttributeError, TypeError, ValueError, RuntimeError) as error:
            raise InputError(f"{name} must return a dict with one number for each name.") from error
    metrics = {safe: metrics[given] for given, safe in safe_names(metrics).items()}
    others = run.metrics.keys() - Score(name, options, score_tightly).record(run).get("metrics", [])
    if taken := [metric for metric in metrics if metric in others or is_built_in_metric(metric)]:
        raise InputError(f"{name} would overwrite the metric {taken[0]}. Choose another name.")
    files = {path: digest for path, digest in used.inputs().items() if path not in used.imported}
    details = {"metrics": sorted(metrics.keys() | run.metrics.keys() - others), "files": files}
    # With more files than its tag can list, a score never counts as done.
    is_too_long = len(json.dumps(options | details)) >= LONGEST_VALUE
    return Scored(metrics, details | {"files": None} if is_too_long else details)


def _check_independent(restored: RestoredRun) -> None:
    if not restored.fit.problem.kind.independent:
        raise ImpossiblePairing("it needs a model with log_joint")
