"""The scores: each takes a restored fit and its options, and returns metrics."""

import json
import math
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import pandas as pd
import torch

from aisle.data.rows import Rows, count, take
from aisle.errors import DamagedFile, InputError
from aisle.experiment.config.components import locate
from aisle.experiment.config.fingerprints import read_code
from aisle.experiment.results.collect import SCORE_TAG
from aisle.experiment.scoring.options import FEWEST_PARTICLES, ROWS, SCORES, TIMES_K, Options
from aisle.experiment.store.client import Store
from aisle.experiment.store.formats import read_artifact
from aisle.experiment.store.records import Run, safe_names
from aisle.experiment.tasks.fit.metrics import is_built_in_metric
from aisle.experiment.tasks.fit.task import Fit
from aisle.experiment.tasks.task import ReportProgress
from aisle.inference.estimators.base import ImpossiblePairing
from aisle.scores.bounds import log_likelihoods, split_rows, weigh_draws
from aisle.scores.gaps import Refittable, elbos
from aisle.scores.gradients import DRAWS, gradient_scores
from aisle.scores.tight import (
    Effort,
    OnProgress,
    Tight,
    mean_and_error,
    slack,
    spread,
    tight_log_likelihoods,
)
from aisle.streams import Stream, separate_stream, torch_seed

HIGH_PARETO_K = 0.7
NOTABLE_NATS = 0.1


@dataclass
class RestoredRun:
    """A finished run that is being scored."""

    store: Store
    run: Run
    fit: Fit
    step: int
    report: ReportProgress
    afresh: bool  # whether to ignore the rows' stored tight scores

    def splits(self, rows: int | None, doing: str) -> Iterator[tuple[str, Rows, OnProgress]]:
        """Each scored split's name and rows, which are the same for every run on these data."""
        for split in self.fit.scored_splits:
            whole = self.fit.dataset.splits[split]
            with separate_stream(torch_seed(0, Stream.SPLIT), torch.device("cpu")):
                x = self.fit.problem.prepare(take(whole, spread(count(whole), rows)))
            yield split, self.fit.placed(x), partial(self.report, f"{doing} the {split} rows")


class Scored(NamedTuple):
    metrics: dict[str, float]
    details: dict[str, Any]  # recorded beside the options
    warning: str = ""


class Score(NamedTuple):
    """A score with its options. A run is scored again only if they differ from those recorded.

    `compute` raises ImpossiblePairing where the score does not apply.
    """

    name: str
    options: dict[str, Any]
    compute: Callable[[RestoredRun, dict[str, Any]], Scored]

    @property
    def tag(self) -> str:
        name = SCORE_TAG + self.name
        return safe_names([name])[name]

    def record(self, run: Run) -> dict[str, Any]:
        """What the run's tag says of this score. MLflow's UI lets a user edit it."""
        with suppress(ValueError):
            if isinstance(record := json.loads(run.tags.get(self.tag, "")), dict):
                return record
        return {}

    def is_done(self, run: Run) -> bool:
        record = self.record(run)
        return bool(record) and self.options.items() <= record.items()


def find_score(name: str, options: Options) -> Score:
    """A built-in score, or the user's FILE.FUNCTION."""
    rows = {"row_limit": options.rows or ROWS}
    effort = {key: getattr(options, key) for key in ("chains", "steps", "leapfrogs", "particles")}
    built_in = [
        Score("tight", rows | effort, _tight),
        Score("gaps", rows | effort | {"refit_steps": options.refit_steps}, _gaps),
        Score("pareto_k", rows, _pareto_k),
        Score("gradients", {"draws": DRAWS}, _gradients),
    ]
    if found := next((score for score in built_in if score.name == name), None):
        return found
    if "." not in name:
        raise InputError(f"Unknown score {name!r}. Choose {', '.join(SCORES)} or FILE.FUNCTION.")
    section = {"_target_": name}
    code = read_code({"score": section}).get("score")
    if not callable(function := locate("score", section)):
        raise InputError(f"{name} must be a function (model, proposal, x) that returns a dict.")
    source = sorted(code.files.values()) if code else None
    return Score(name, {"row_limit": options.rows, "source": source}, partial(_own, name, function))


def _tight(restored: RestoredRun, options: dict[str, Any]) -> Scored:
    metrics, warning, by_split = {}, "", _tight_rows(restored, options)
    for split, (tight, bounds) in by_split.items():
        name, (mean, error) = f"tight_log_likelihood/{split}", slack(tight, bounds)
        metrics[name] = tight.values.mean().item()
        metrics[f"{name}_se"] = tight.errors.square().sum().sqrt().item() / len(bounds)
        metrics |= {f"slack/{split}": mean, f"slack/{split}_se": error}
        if metrics[f"{name}_se"] and mean < -max(NOTABLE_NATS, 3 * error):
            warning = "It is below the plain bound, so it is not tight: give it more work."
    return Scored(metrics, _tight_details(by_split), warning)


def _gaps(restored: RestoredRun, options: dict[str, Any]) -> Scored:
    problem, metrics = restored.fit.problem, {}
    _check_independent(restored)
    splits = list(restored.splits(options["row_limit"], "refitting q to"))
    with restored.fit.evaluating():
        Refittable(problem.proposal(take(splits[0][1], slice(2))))  # refuse before annealing
    by_split = _tight_rows(restored, options)
    for split, x, progress in splits:
        with restored.fit.evaluating():
            own, refitted = elbos(problem, x, options["refit_steps"], progress)
        gaps = {"approximation": by_split[split][0].values - refitted}
        for name, gap in (gaps | {"amortisation": refitted - own}).items():
            stem = f"{name}_gap/{split}"
            metrics[stem], metrics[f"{stem}_se"] = mean_and_error(gap)
    return Scored(metrics, _tight_details(by_split))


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
    # The step whose parameters were kept, which after early stopping is not the last.
    problem = fit.problem.held_at(int(restored.run.metrics.get("step/best", fit.config.steps)))
    return Scored(gradient_scores(problem, fit.config.seed, options["draws"]), {})


def _own(name: str, function: Callable, restored: RestoredRun, options: dict[str, Any]) -> Scored:
    problem, run = restored.fit.problem, restored.run
    metrics: dict[str, float] = {}
    for split, x, _ in restored.splits(options["row_limit"], "scoring"):
        with restored.fit.evaluating():
            values = function(problem.model, problem.proposal, x)
        try:
            metrics |= {f"{stem}/{split}": float(value) for stem, value in values.items()}
        except (AttributeError, TypeError, ValueError, RuntimeError) as error:
            raise InputError(f"{name} must return a dict with one number for each name.") from error
    metrics = {safe: metrics[given] for given, safe in safe_names(metrics).items()}
    others = run.metrics.keys() - Score(name, options, _tight).record(run).get("metrics", [])
    if taken := [metric for metric in metrics if metric in others or is_built_in_metric(metric)]:
        raise InputError(f"{name} would overwrite the metric {taken[0]}. Choose another name.")
    return Scored(metrics, {"metrics": sorted(metrics.keys() | run.metrics.keys() - others)})


def _check_independent(restored: RestoredRun) -> None:
    if not restored.fit.problem.kind.independent:
        raise ImpossiblePairing("it needs a model with log_joint")


def _tight_rows(
    restored: RestoredRun, options: dict[str, Any]
) -> dict[str, tuple[Tight, torch.Tensor]]:
    """Each split's tight scores and bounds. The run keeps them, so that it is annealed once."""
    store, run = restored.store, restored.run
    own = [options[key] for key in ("row_limit", "chains", "steps", "leapfrogs", "particles")]
    name, table = f"tight_{zlib.crc32(repr(own).encode()):08x}.csv", None
    if not restored.afresh:
        with suppress(DamagedFile):
            table = read_artifact(store, run, name)
    if table is None:
        table = pd.concat(_score_rows(restored, options))
        with TemporaryDirectory() as folder:
            table.to_csv(Path(folder) / name, index=False)
            store.upload(run, Path(folder))
        restored.afresh = False
    by_split = {}
    for split, rows in table.groupby("split", sort=False):
        values, errors, bounds = torch.tensor(rows[["tight", "se", "bound"]].to_numpy(float)).T
        by_split[split] = Tight(rows["method"].iloc[0], values, errors), bounds
    return by_split


def _score_rows(restored: RestoredRun, options: dict[str, Any]) -> Iterator[pd.DataFrame]:
    fit, K = restored.fit, restored.fit.evaluation_K
    particles = options["particles"] or max(TIMES_K * K, FEWEST_PARTICLES)
    effort = Effort(options["chains"], options["steps"], options["leapfrogs"], particles)
    for split, x, progress in restored.splits(options["row_limit"], "scoring"):
        with fit.evaluating():
            bounds = log_likelihoods(fit.problem, x, K, partial(restored.report, "bounding"))
            method, values, errors = tight_log_likelihoods(fit.problem, x, effort, progress)
        if undefined := int((~(values < math.inf)).sum()):
            raise InputError(
                f"By {method}, {undefined:,} of {len(values):,} {split} rows get NaN or +inf. "
                "Check the model's density away from the proposal's draws."
            )
        rows = spread(count(fit.dataset.splits[split]), options["row_limit"])
        columns = {"row": rows, "tight": values, "se": errors, "bound": bounds}
        yield pd.DataFrame({"split": split, **columns, "method": method})


def _tight_details(by_split: dict[str, tuple[Tight, torch.Tensor]]) -> dict[str, Any]:
    scores = [tight for tight, _ in by_split.values()]
    return {"method": scores[-1].method, "rows": max(len(tight.values) for tight in scores)}
