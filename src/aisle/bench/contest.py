"""Train a method on a track: try its forms, tune its rate, and score the runs that count."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import joblib

from aisle.bench.methods import Contestant, overrides_of
from aisle.bench.tracks import Track
from aisle.errors import AllSkipped, IncompleteSweep
from aisle.experiment.config.quoting import quoted
from aisle.experiment.results.collect import Result, failed_result, read_result
from aisle.experiment.store.location import StoreLocation
from aisle.experiment.sweeps.from_python import sweep
from aisle.report.analysis.doubts import Need
from aisle.report.analysis.grouping import tabulate
from aisle.report.analysis.likelihood import needs_a_score
from aisle.report.analysis.scores import LIKELIHOOD, has_failed
from aisle.report.analysis.tuning import Tuning, tune
from aisle.report.settle import settle

MOST_EXTENSIONS = 3


class Attempt(NamedTuple):
    """What came of a method on a track: its runs, or else why it has none."""

    form: str = ""
    tuning: Tuning | None = None
    reason: str = ""
    has_crashed: bool = False


def tuned(track: Track, results: list[Result]) -> Tuning:
    score, better = track.score, track.better
    if score == "snr":  # whose errors grow with its size, so that only its logarithm compares well
        score, better = "log10 snr", "higher"
        for metrics in (result.metrics for result in results if "snr" in result.metrics):
            metrics[score] = math.log10(max(metrics["snr"], metrics["snr_se"], 1e-300))
    return tune(tabulate(results), track.tuned, (), score, better)


def experiment_of(track: Track, quick: bool) -> str:
    return f"bench_{'quick_' if quick else ''}{track.name}"


@dataclass(frozen=True)
class Contest:
    """One track, on which every method gets the same grid and the same rule for extending it."""

    track: Track
    quick: bool
    images: Path | None = None
    config_dir: Path | None = None

    def attempt(self, method: Contestant) -> Attempt:
        reasons, has_crashed = [], False
        for form in method.forms:
            try:
                results, faults = self._train(form, self.track.rates)
            except AllSkipped as reason:
                reasons.append(str(reason))
                continue
            if not all(map(has_failed, results)):
                return Attempt(form, self._tune(form, results))
            reasons.append(f"Every run failed. {faults[0]}")
            has_crashed = True
        return Attempt(reason=" ".join(reasons), has_crashed=has_crashed)

    def _tune(self, form: str, results: list[Result]) -> Tuning:
        """Extend the grid while its best rate lies at an edge, and then score the best."""
        track, rates = self.track, list(self.track.rates)
        while True:
            if rates:
                self._score(results, tuned(track, results), "validation")
            further = _beyond_the_edge(rates, tuning := tuned(track, results))
            if not further or len(rates) == len(track.rates) + MOST_EXTENSIONS:
                break
            rates = sorted([*rates, further])
            results += self._train(form, [further])[0]
        self._score(list(tuning.chosen.index), tuning, "test")
        return tuned(track, results)

    def _score(self, results: list[Result], tuning: Tuning, split: str) -> None:
        """Give these runs a tight score, with the same work for every method, if it ranks them."""

        def needs(given_up: Collection[Result]) -> list[Need]:
            sound = (r for r in results if not has_failed(r) and r not in given_up)
            judged = (r for r in sound if r in tuning.scores and tuning.scores[r].is_likelihood)
            held = (r for r in judged if f"{LIKELIHOOD}/{split}" in r.metrics)
            return [(result, split) for result in held if needs_a_score(result, split)]

        settle(StoreLocation.find().open(), results, needs, self.track.scoring_of(split))

    def _train(self, form: str, rates: list[float]) -> tuple[list[Result], list[str]]:
        """The runs at these rates, and why any of them failed."""
        track = self.track
        grid = {"seed": range(track.seeds), "optimiser.rate": rates, **track.axis}
        overrides = [*track.settings, *overrides_of(form), "device=cpu", "threads=1"]
        overrides += [f"{key}={','.join(map(str, own))}" for key, own in grid.items() if own]
        overrides.append(f"tracking.experiment={experiment_of(track, self.quick)}")
        if track.images:
            overrides.append(f"data.folder={quoted(str(self.images))}")
        if joblib.cpu_count() > 1:
            overrides.append("hydra/launcher=joblib")
        (conclusion,) = sweep(overrides, self.config_dir)
        store, results, faults = StoreLocation.find().open(), [], []
        for label, outcome in conclusion.outcomes:
            if outcome and outcome.succeeded:
                results.append(read_result(store, store.run(outcome.run_id)))
            elif outcome and outcome.status == "failed" and outcome.run_id:
                results.append(failed_result(store.run(outcome.run_id)))
                faults.append(outcome.message.partition("\n")[0])
            else:
                cause = outcome.message if outcome else "It was not reached."
                raise IncompleteSweep(f"{track.name}, {label}: {cause}")
        return results, faults


def _beyond_the_edge(rates: list[float], tuning: Tuning) -> float | None:
    """The next rate past the chosen one, if that is the grid's lowest or highest."""
    if not rates or tuning.chosen.empty:
        return None
    best = float(tuning.chosen["optimiser.rate"].iloc[0])
    neighbour = {rates[0]: rates[1], rates[-1]: rates[-2]}.get(best)
    return float(f"{best * best / neighbour:.3g}") if neighbour else None
