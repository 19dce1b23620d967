"""Go through an experiment's finished fits, and add to each the scores that it lacks."""

import json
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd
import torch

from aisle.errors import IncompleteSweep, InputError, RunDeleted, StoreError, describe_error
from aisle.experiment.config.components import locate, named_code
from aisle.experiment.config.fingerprints import read_code
from aisle.experiment.config.folders import importing_from
from aisle.experiment.identity.cell import forget_inputs
from aisle.experiment.results.collect import choose_experiment, collect, read_result
from aisle.experiment.results.filters import Condition
from aisle.experiment.results.frames import typed_summary
from aisle.experiment.runs.restore import restore_fit, stored_config
from aisle.experiment.runs.training import time_left
from aisle.experiment.scoring.catalogue import RestoredRun, Score, Scored, find_score
from aisle.experiment.scoring.options import Options
from aisle.experiment.store.client import Store
from aisle.experiment.store.location import StoreLocation
from aisle.experiment.store.records import Experiment, Run, now_ms
from aisle.experiment.sweeps.from_python import separate_torch
from aisle.inference.estimators.base import ImpossiblePairing
from aisle.scores.tight import EXACT, exact_method
from aisle.system.console import forgiving_output
from aisle.training.devices import check_gpu, deterministic_cuda, has_usable_gpu
from aisle.training.kinds import kind_of

REPORT_SECONDS = 15.0
FAULTS_LISTED = 5


def score(
    *scores: str,
    experiment: str | None = None,
    where: str | Sequence[str] = (),
    force: bool = False,
    config_dir: str | Path | None = None,
    tracking_uri: str | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Run `aisle-score`, and return the scored runs' rows of summary.csv.

    A score is "tight", "gaps", "pareto_k", "gradients" or "FILE.FUNCTION". `options` are the
    command's: rows, chains, steps, leapfrogs, particles, refit_steps and device. Bad input raises
    ValueError. If a run fails, the others go on, and RuntimeError is raised at the end.
    """
    if not scores or not all(isinstance(name, str) for name in scores):
        raise TypeError('Name each score with a string of its own: score("tight", "gaps").')
    settings = Options(**options)
    conditions = [Condition.parse(text) for text in ([where] if isinstance(where, str) else where)]
    if config_dir and not Path(config_dir).is_dir():
        raise InputError(f"{config_dir} is not a folder.")
    if settings.device != "auto":
        check_gpu(torch.device(settings.device))
    configs = Path(config_dir or "conf").resolve()
    folders = [str(folder) for folder in (Path.cwd(), configs, configs.parent)]
    with forgiving_output(), separate_torch(), importing_from(folders):
        forget_inputs()
        chosen = [find_score(name, settings) for name in dict.fromkeys(scores)]
        store = StoreLocation.find(tracking_uri).open()
        found = choose_experiment(store, experiment)
        results, gaps = collect(store, found, conditions)
        runs = [result.run for result in results if result.settings["task"] == "fit"]
        scoring = Scoring(store, settings, force)
        scoring.faults += [f"{g.label}: {g.detail}" for g in gaps if g.kind == "unreadable"]
        if not (runs or scoring.faults):
            raise InputError(f"The experiment {found.name!r} has no finished run of task=fit.")
        print(f"Scoring {len(runs)} finished fits of the experiment {found.name!r}.", flush=True)
        scoring.score_all(runs, [scoring.on_all_rows_if_exact(each, found) for each in chosen])
    return typed_summary([read_result(store, store.run(run.id)) for run in runs])


@dataclass
class Scoring:
    """One command's scoring, and how it has gone."""

    store: Store
    options: Options
    force: bool
    counts: Counter = field(default_factory=Counter)
    faults: list[str] = field(default_factory=list)

    def score_all(self, runs: list[Run], scores: list[Score]) -> None:
        for number, run in enumerate(runs, 1):
            wanted = [score for score in scores if self.force or not score.is_done(run)]
            self.counts["done before"] += len(scores) - len(wanted)
            if wanted:
                print(f"[{number}/{len(runs)}] {run.name}", flush=True)
                self._score_run(run, wanted)
        self.counts["failed"] = len(self.faults)
        print(f"Scores: {', '.join(f'{n} {how}' for how, n in self.counts.items() if n)}.")
        if self.faults:
            first = [fault.partition("\n")[0] for fault in self.faults[:FAULTS_LISTED]]
            heading = "Some scores failed. The others are kept, and the same command skips them."
            raise IncompleteSweep("\n  ".join([heading, *first]))
        if not (self.counts["added"] or self.counts["done before"]):
            raise InputError("No run of this experiment can have these scores.")

    def on_all_rows_if_exact(self, score: Score, experiment: Experiment) -> Score:
        """Let `tight` take every row if that is cheap for every run, so that all get the same."""
        if score.name != "tight" or self.options.rows:
            return score
        fits = (run for run in self.store.runs(experiment) if run.params.get("task") == "fit")
        if not all(self._is_exact(score, run) for run in fits if run.status == "FINISHED"):
            return score
        return score._replace(options=score.options | {"row_limit": None})

    def _is_exact(self, tight: Score, run: Run) -> bool:
        if method := tight.record(run).get("method"):
            return method in EXACT
        with suppress(Exception, SystemExit):  # scoring it meets the same fault, and tells it
            restored = self._restore(run)
            _, x, _ = next(restored.splits(2, ""))
            with restored.fit.evaluating():
                return exact_method(restored.fit.problem, x) is not None
        return True

    def _score_run(self, run: Run, scores: list[Score]) -> None:
        restored = None
        for score in scores:
            try:
                restored = restored or self._restore(run)
                on_gpu = restored.fit.device.type == "cuda"
                with deterministic_cuda() if on_gpu else nullcontext():
                    self._log(restored, score, score.compute(restored, score.options))
            except ImpossiblePairing as error:
                self.counts["not applicable"] += 1
                print(f"  {score.name} does not apply: {str(error).rstrip('.')}.", flush=True)
            except (Exception, SystemExit) as error:
                if isinstance(error, StoreError) and not isinstance(error, RunDeleted):
                    raise
                ours = isinstance(error, InputError | RunDeleted)
                message = str(error) if ours else describe_error(error)
                self.faults.append(f"{run.name}: {message}")
                print(f"  {score.name} failed: {message}", flush=True)
                if not restored:
                    return

    def _restore(self, run: Run) -> RestoredRun:
        config, device = stored_config(self.store, run), self.options.device
        if device == "auto":
            read_code(named_code(config))  # before the model's file is imported
            suits_gpu = kind_of(locate("model", config.model)).suits_gpu
            device = "cuda" if suits_gpu and has_usable_gpu() else "cpu"
        fit, step = restore_fit(self.store, run, replace(config, device=device))
        return RestoredRun(self.store, run, fit, step, _Reporter(), self.force)

    def _log(self, restored: RestoredRun, score: Score, scored: Scored) -> None:
        """Log the metrics, and then the tag that marks them as done."""
        now, metrics, details = now_ms(), scored.metrics, scored.details
        is_ours = self.force or score.record(restored.run) or score.name == "gradients"
        if (taken := metrics.keys() & restored.run.metrics.keys()) and not is_ours:
            raise InputError(f"It has a metric {min(taken)} already. --force overwrites that.")
        self.store.log_points(
            restored.run, [(n, restored.step, v, now) for n, v in metrics.items()]
        )
        self.store.set_tags(restored.run, {score.tag: json.dumps(score.options | details)})
        self.counts["added"] += 1
        rows = details.get("rows", 0)
        noun = "rows" if rows > 1 else "row"
        how = f", by {details['method']} on {rows:,} {noun}" if rows else ""
        print(f"  {score.name}{how}: {scored.warning}".rstrip())
        for name, value in metrics.items():
            if not (name.endswith("_se") and name.removesuffix("_se") in metrics):
                error = f" ± {se:.2g}" if (se := metrics.get(f"{name}_se")) else ""
                print(f"    {name} = {value:.5g}{error}", flush=True)


class _Reporter:
    """Prints now and then how far a long score has got."""

    def __init__(self) -> None:
        self.doing, self.share = "", 0.0
        self.began = self.reported = time.monotonic()

    def __call__(self, doing: str, share: float) -> None:
        now = time.monotonic()
        if doing != self.doing or share < self.share:
            self.doing, self.began = doing, now
        self.share = share
        if share and now - self.reported >= REPORT_SECONDS:
            self.reported = now
            left = time_left(share, 1, now - self.began)
            print(f"  {doing}: {share:.0%}, about {left} left", flush=True)
