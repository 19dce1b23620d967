"""Choose each estimator's best value of some settings, without a look at what will rank it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from aisle.errors import InputError
from aisle.experiment.results.collect import Result
from aisle.experiment.results.versions import is_simulated
from aisle.experiment.runs.identity import IMPORT_PATHS
from aisle.report.analysis.grouping import Runs, alike_except, matches

LIKELIHOOD, BOUND = "log_likelihood/validation", "bound/validation"

# These say who competes, or on which problem, so their values' scores are not rivals.
_FIXED = (
    "estimator",
    "estimator.name",
    "estimator._target_",
    "seed",
    "task",
    "N",
    "replicates",
    "evaluation_K",
)
_MAKE_SIMULATED_DATA = ("D", "model", "model.")


@dataclass(frozen=True)
class Tuning:
    """One task's runs, and which of them have their method's best values of `keys`."""

    keys: tuple[str, ...]
    runs: Runs  # with the failed ones
    finished: Runs
    chosen: Runs  # every finished seed of each best value
    criterion: str = ""  # the metric that chose among fits

    def has_chosen(self, runs: Runs) -> bool:
        return any(result in self.chosen.index for result in runs.index)


def tune(runs: Runs, keys: Sequence[str]) -> Tuning:
    """Choose each method's best values of `keys` in each setting. `runs` are of one task."""
    finished = runs.loc[[not has_failed(result) for result in runs.index]]
    if not keys or runs["task"].iloc[0] == "snr":
        return Tuning((), runs, finished, finished)
    results = list(finished.index)
    _check(results, keys)
    criterion = "" if is_study(results[0]) else _criterion(results, keys)
    seeds = repeat_keys(results[0])
    contests = alike_except(runs, (*free_keys(keys), *seeds))
    best = {r for own in contests for r in _best(alike_except(own, seeds), criterion)}
    return Tuning(tuple(keys), runs, finished, finished[finished.index.isin(best)], criterion)


def validation_score(result: Result, criterion: str) -> float:
    """The number that tuning reads: higher is better for a fit, and lower for the study."""
    if is_study(result):
        return float(np.median(halves(result)[0]))
    return result.metrics.get(criterion, math.nan)


def halves(result: Result) -> tuple[np.ndarray, np.ndarray]:
    """The final errors of the replicates that choose, and of those that rank."""
    errors = result.errors[int(result.steps[-1])]
    return errors[: len(errors) // 2], errors[len(errors) // 2 :]


def free_keys(keys: Sequence[str]) -> tuple[str, ...]:
    """The tuned keys and what moves with them: a group's options, its name and its code."""
    groups = {key.partition(".")[0] for key in keys} - {"estimator"}
    code = (f"{key.partition('.')[0]}.source_digest" for key in keys if key.endswith(IMPORT_PATHS))
    return (*keys, *(f"{key}." for key in keys), *sorted(groups), *code)


def repeat_keys(result: Result) -> tuple[str, ...]:
    """The keys in which repeats differ. A run of the study holds its own repeats."""
    return () if is_study(result) else ("seed",)


def is_study(result: Result) -> bool:
    return result.settings["task"] == "study"


def has_failed(result: Result) -> bool:
    return not len(result.steps)


def is_lost(result: Result) -> bool:
    """Whether a run failed, or is a fit that diverged. A diverged replicate loses no run."""
    return has_failed(result) or (not is_study(result) and bool(result.metrics.get("diverged")))


def _best(values: list[Runs], criterion: str) -> Sequence[Result]:
    """The runs of the best value. One that lost fewer seeds beats one that lost more."""
    lost = [sum(map(is_lost, runs.index)) / len(runs) for runs in values]
    rivals = [runs.index for runs, share in zip(values, lost, strict=True) if share == min(lost)]
    sound = [{r.settings.get("seed"): r for r in runs if not is_lost(r)} for runs in rivals]

    def loss(index: int, rival: int) -> float:
        """A value's mean loss on the seeds that its rival has too. Seeds differ in difficulty."""
        seeds = sound[index].keys() & sound[rival].keys() or sound[index].keys()
        runs = [sound[index][seed] for seed in sorted(seeds, key=str)]
        losses = [validation_score(r, criterion) * (1 if is_study(r) else -1) for r in runs]
        mean = sum(losses) / len(losses) if losses else math.nan
        return math.inf if math.isnan(mean) else mean

    # Those with the most seeds meet first. A tie must not go to whichever happened to run first.
    best, *others = sorted(
        range(len(rivals)), key=lambda i: (-len(sound[i]), sorted(rivals[i][0].settings.items()))
    )
    for other in others:
        best = other if loss(other, best) < loss(best, other) else best
    return rivals[best]


def _check(results: Sequence[Result], keys: Sequence[str]) -> None:
    """Refuse keys that cannot be tuned, and a study with too few replicates."""
    study = is_study(results[0])
    simulated = study or any(is_simulated(result.settings) for result in results)
    fixed = (*_FIXED, "data", "data.", *(_MAKE_SIMULATED_DATA if simulated else ()))
    for key in keys:
        if matches(key, fixed) or key.endswith("digest"):
            raise InputError(
                f"{key} cannot be tuned: it says what is compared, or on which problem. "
                f"Pick its values with --where {key}=VALUE."
            )
    if study and any(not len(halves(result)[0]) for result in results):
        raise InputError(
            "--tune chooses on half of the replicates and ranks on the rest. "
            "Train with replicates=2 or more."
        )


def _criterion(results: Sequence[Result], keys: Sequence[str]) -> str:
    """The one metric by which all these fits can be tuned."""
    lacking = [result for result in results if LIKELIHOOD not in result.metrics]
    if unscored := [result for result in lacking if BOUND not in result.metrics]:
        raise InputError(
            f"--tune needs a validation score, and {unscored[0].run.name} has none. Give the "
            "data a validation split and train again, or leave such runs out with --where."
        )
    for result in results:
        pairs = [(f"{LIKELIHOOD}{end}", f"log_likelihood/test{end}") for end in ("", "_se")]
        if all(
            0 < abs(result.metrics.get(v, 0)) == abs(result.metrics.get(t, 0)) < math.inf
            for v, t in pairs
        ):
            raise InputError(
                f"{result.run.name} has the same rows for validation and test, so tuning would "
                "read the test score. Give each split its own rows and train again."
            )
    if lacking and "K" in keys:
        raise InputError(
            f"{lacking[0].run.name} has no {LIKELIHOOD}, and bounds at different K cannot "
            "be compared. Train it again with force=true, or do not tune K."
        )
    return BOUND if lacking else LIKELIHOOD
