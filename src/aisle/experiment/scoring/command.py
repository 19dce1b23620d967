"""Go through an experiment's finished fits, and add to each the scores that it lacks."""

from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from filelock import Timeout

from aisle.errors import IncompleteSweep, InputError, RunDeleted, StoreError, describe_error
from aisle.experiment.config.folders import importing_from
from aisle.experiment.identity.cell import forget_inputs
from aisle.experiment.results.collect import choose_experiment, collect, read_result
from aisle.experiment.results.filters import Condition
from aisle.experiment.results.frames import typed_summary
from aisle.experiment.scoring.catalogue import Score, find_score
from aisle.experiment.scoring.options import Options
from aisle.experiment.scoring.restored import (
    RestoredRun,
    Scored,
    code_folders,
    restore,
    scoring_lock,
)
from aisle.experiment.store.client import Store
from aisle.experiment.store.location import StoreLocation
from aisle.experiment.store.records import Experiment, Run
from aisle.experiment.sweeps.from_python import separate_torch
from aisle.inference.estimators.base import ImpossiblePairing
from aisle.scores.tight import EXACT, exact_method
from aisle.system.console import forgiving_output
from aisle.training.devices import check_gpu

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

    A score is "tight", "gaps", "pareto_k", "gradients", "snr" or "FILE.FUNCTION". `options` are
    the command's, such as rows, chains, steps, estimators, K and device. Bad input raises
    ValueError. If a run fails, the rest go on, and RuntimeError is raised at the end.
    """
    if not scores or not all(isinstance(name, str) for name in scores):
        raise TypeError('Name each score with a string of its own: score("tight", "gaps").')
    settings = Options(**options)
    conditions = [Condition.parse(text) for text in ([where] if isinstance(where, str) else where)]
    if config_dir and not Path(config_dir).is_dir():
        raise InputError(f"{config_dir} is not a folder.")
    if settings.device != "auto":
        check_gpu(torch.device(settings.device))
    with forgiving_output(), separate_torch(), importing_from(code_folders(config_dir)):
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
        numbered = [(f"[{i}/{len(runs)}] {run.name}", run) for i, run in enumerate(runs, 1)]
        # A run that another command is scoring is left until last, and then waited for.
        busy = [each for each in numbered if not self._score_if_free(*each, scores, wait=False)]
        for each in busy:
            self._score_if_free(*each, scores, wait=True)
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
            restored = restore(self.store, run, self.options.device)
            _, x, _ = next(restored.splits(2, ""))
            with restored.fit.evaluating():
                return exact_method(restored.fit.problem, x) is not None
        return True

    def _score_if_free(self, label: str, run: Run, scores: list[Score], wait: bool) -> bool:
        """Give the run the scores that it lacks, unless another command holds it."""
        with ExitStack() as held:
            if self.force or not all(score.is_done(run) for score in scores):
                try:
                    held.enter_context(scoring_lock(self.store, run).acquire(blocking=wait))
                except Timeout:
                    return False
                with suppress(InputError):  # it was deleted, which scoring it will tell
                    run = self.store.run(run.id)
            wanted = [score for score in scores if self.force or not score.is_done(run)]
            self.counts["done before"] += len(scores) - len(wanted)
            if wanted:
                print(label, flush=True)
                self._score_run(run, wanted)
        return True

    def _score_run(self, run: Run, scores: list[Score]) -> None:
        restored = None
        for score in scores:
            try:
                restored = restored or restore(self.store, run, self.options.device, self.force)
                with restored.repeatably():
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

    def _log(self, restored: RestoredRun, score: Score, scored: Scored) -> None:
        metrics, details = scored.metrics, scored.details
        is_ours = self.force or score.record(restored.run) or score.name == "gradients"
        if (taken := metrics.keys() & restored.run.metrics.keys()) and not is_ours:
            raise InputError(f"It has a metric {min(taken)} already. --force overwrites that.")
        restored.log(score.name, metrics, score.options | details)
        self.counts["added"] += 1
        rows = details.get("rows", 0)
        noun = "rows" if rows > 1 else "row"
        how = f", by {details['method']} on {rows:,} {noun}" if rows else ""
        print(f"  {score.name}{how}: {scored.warning}".rstrip())
        for name, value in metrics.items():
            if not (name.endswith("_se") and name.removesuffix("_se") in metrics):
                error = f" ± {se:.2g}" if (se := metrics.get(f"{name}_se")) else ""
                print(f"    {name} = {value:.5g}{error}", flush=True)
