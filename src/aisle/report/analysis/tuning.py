"""Choose each estimator's best value of some settings, without a look at what will rank it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from aisle.errors import InputError
from aisle.experiment.results.collect import Result
from aisle.experiment.results.versions import IMPORT_PATHS, is_simulated
from aisle.report.analysis.grouping import alike_except, group_by, matches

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
    """`chosen` holds every seed of each estimator's best value in each setting."""

    keys: tuple[str, ...]
    chosen: list[Result]
    tried: list[Result]
    failed: list[Result] = field(default_factory=list)  # runs that left no result


def tune(results: Sequence[Result], keys: Sequence[str], failed: Sequence[Result] = ()) -> Tuning:
    """`results` are of one task. A value that lost fewer seeds beats one that lost more."""
    if not keys or not results or results[0].settings["task"] == "snr":
        return Tuning((), list(results), list(results), list(failed))
    _check(results, keys)
    tried = list(results) if is_study(results[0]) else _with_criterion(results, keys)
    seeds = repeat_keys(results[0])
    best = {
        result.run.id
        for runs in alike_except([*tried, *failed], (*free_keys(keys), *seeds))
        for result in _best(alike_except(runs, seeds))
    }
    return Tuning(tuple(keys), [r for r in tried if r.run.id in best], tried, list(failed))


def validation_score(result: Result) -> float:
    """The number that tuning reads: higher is better for a fit, and lower for the study."""
    if is_study(result):
        return float(np.median(halves(result)[0]))
    name = result.criterion or (LIKELIHOOD if LIKELIHOOD in result.metrics else BOUND)
    return result.metrics.get(name, math.nan)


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
    """A fit is repeated over seeds. A run of the study holds its own repeats."""
    return () if is_study(result) else ("seed",)


def is_study(result: Result) -> bool:
    return result.settings["task"] == "study"


def is_lost(result: Result) -> bool:
    """A diverged replicate does not lose its run: it stays in the median, as an infinite error."""
    return not len(result.steps) or (not is_study(result) and bool(result.metrics.get("diverged")))


def _best(values: list[list[Result]]) -> list[Result]:
    def share_lost(runs: list[Result]) -> float:
        return sum(map(is_lost, runs)) / len(runs)

    least = min(map(share_lost, values))
    rivals = [runs for runs in values if share_lost(runs) == least]
    sound = [{r.settings.get("seed"): r for r in runs if not is_lost(r)} for runs in rivals]

    def loss(index: int, rival: int) -> float:
        """Seeds differ in difficulty, so two values meet on those that both have."""
        seeds = sound[index].keys() & sound[rival].keys() or sound[index].keys()
        runs = [sound[index][seed] for seed in sorted(seeds, key=str)]
        losses = [validation_score(r) * (1 if is_study(r) else -1) for r in runs]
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


def _with_criterion(results: Sequence[Result], keys: Sequence[str]) -> list[Result]:
    """Every run is judged by the same metric."""
    having = group_by(
        results, lambda r: next((m for m in (LIKELIHOOD, BOUND) if m in r.metrics), "")
    )
    if "" in having:
        raise InputError(
            f"--tune needs a validation score, and {having[''][0].run.name} has none. Give the "
            "data a validation split and train again, or leave such runs out with --where."
        )
    for result in having.get(LIKELIHOOD, ()):
        pairs = [(f"{LIKELIHOOD}{end}", f"log_likelihood/test{end}") for end in ("", "_se")]
        if all(
            0 < abs(result.metrics.get(v, 0)) == abs(result.metrics.get(t, 0)) < math.inf
            for v, t in pairs
        ):
            raise InputError(
                f"{result.run.name} has the same rows for validation and test, so tuning would "
                "read the test score. Give each split its own rows and train again."
            )
    if BOUND in having and "K" in keys:
        raise InputError(
            f"{having[BOUND][0].run.name} has no {LIKELIHOOD}, and bounds at different K cannot "
            "be compared. Train it again with force=true, or do not tune K."
        )
    return [replace(r, criterion=BOUND if BOUND in having else LIKELIHOOD) for r in results]
