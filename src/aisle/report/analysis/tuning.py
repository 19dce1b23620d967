"""Choose each method's best value of some settings, without a look at what will rank it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from aisle.errors import InputError
from aisle.experiment.results.collect import Result
from aisle.experiment.results.lineage import START_RUN, START_SEED
from aisle.experiment.results.versions import is_simulated
from aisle.report.analysis.grouping import (
    COMPARED,
    PLACE_KEYS,
    Runs,
    alike_except,
    free_keys,
    matches,
    method_keys,
    pool_engines,
)
from aisle.report.analysis.scores import (
    LIKELIHOOD,
    Criterion,
    choose_score,
    halves,
    has_failed,
    is_study,
)

# These say who competes, or on which problem, so their values' scores are not rivals.
_COMPETITORS = ("estimator", "estimator.name", "estimator._target_")
_PROBLEM = (
    "seed",
    "task",
    "N",
    "replicates",
    "evaluation_K",
    "data",
    "data.",
    START_SEED,
    START_RUN,
)
_MAKE_SIMULATED_DATA = ("D", "model", "model.")


@dataclass(frozen=True)
class Tuning:
    """One task's runs, and which of them have their method's best values of `keys`."""

    keys: tuple[str, ...]
    runs: Runs  # with the failed ones
    finished: Runs
    chosen: Runs  # every finished seed of each best value
    compared: tuple[str, ...]  # the keys that make a method
    settings: list[Runs]  # those that have a ranking
    scores: dict[Result, Criterion]  # for each of their runs, its setting's

    @property
    def method_keys(self) -> tuple[str, ...]:
        return method_keys(self.compared)

    @property
    def task(self) -> str:
        return str(self.runs["task"].iloc[0])

    def has_chosen(self, runs: Runs) -> bool:
        return any(result in self.chosen.index for result in runs.index)


def tune(
    runs: Runs,
    keys: Sequence[str],
    compared: Sequence[str] = (),
    metric: str = "",
    direction: str = "",
) -> Tuning:
    """Choose each setting's score, and its methods' best values of `keys`, for one task's runs."""
    if not {*keys, *compared} & set(PLACE_KEYS):
        runs = pool_engines(runs)
    finished = runs.loc[[not has_failed(result) for result in runs.index]]
    results = list(finished.index)
    keys = () if results[0].settings["task"] == "snr" else tuple(keys)
    compared, seeds = tuple(compared) or COMPARED, repeat_keys(results[0])
    _check(results, keys, compared)
    free = (*free_keys(keys), *seeds)
    settings, scores, best = [], dict[Result, Criterion](), set[Result]()
    for setting in alike_except(runs, (*method_keys(compared), *free)):
        own = [result for result in setting.index if not has_failed(result)]
        if own:
            score = choose_score(own, keys, metric, direction)
        else:
            score = Criterion(f"{LIKELIHOOD}/test")
        if score is None:
            continue
        settings.append(setting)
        scores |= dict.fromkeys(setting.index, score)
        if keys:
            for method in alike_except(setting, free):
                best.update(_best(alike_except(method, seeds), score))
    chosen = finished[finished.index.isin(best)] if keys else finished
    return Tuning(keys, runs, finished, chosen, compared, settings, scores)


def repeat_keys(result: Result) -> tuple[str, ...]:
    """The keys in which repeats differ. A run of the study holds its own repeats."""
    return () if is_study(result) else ("seed",)


def _best(values: list[Runs], score: Criterion) -> Sequence[Result]:
    """The runs of the best value. One that lost fewer seeds beats one that lost more."""
    lost = [sum(map(score.loses, runs.index)) / len(runs) for runs in values]
    rivals = [runs.index for runs, share in zip(values, lost, strict=True) if share == min(lost)]
    sound = [{r.settings.get("seed"): r for r in runs if not score.loses(r)} for runs in rivals]

    def loss(index: int, rival: int) -> float:
        """A value's mean loss on the seeds that its rival has too. Seeds differ in difficulty."""
        seeds = sound[index].keys() & sound[rival].keys() or sound[index].keys()
        runs = [sound[index][seed] for seed in sorted(seeds, key=str)]
        losses = [-score.sign * score.choosing(r) for r in runs]
        mean = sum(losses) / len(losses) if losses else math.nan
        return math.inf if math.isnan(mean) else mean

    # Those with the most seeds meet first. A tie must not go to whichever happened to run first.
    best, *others = sorted(
        range(len(rivals)), key=lambda i: (-len(sound[i]), sorted(rivals[i][0].settings.items()))
    )
    for other in others:
        if loss(other, best) < loss(best, other):
            best = other
    return rivals[best]


def _check(results: Sequence[Result], keys: Sequence[str], compared: Sequence[str]) -> None:
    """Refuse keys that cannot be tuned or compared, and runs that leave nothing to rank on."""
    study = is_study(results[0])
    simulated = study or any(is_simulated(result.settings) for result in results)
    problem = (*_PROBLEM, *(_MAKE_SIMULATED_DATA if simulated else ()))
    for key in keys:
        if matches(key, (*problem, *_COMPETITORS, *compared)) or key.endswith("digest"):
            raise InputError(
                f"{key} cannot be tuned: it says what is compared, or on which problem. "
                f"Pick its values with --where {key}=VALUE."
            )
    for key in compared:
        if matches(key, problem) or matches(key, [f"{tuned}." for tuned in keys]):
            raise InputError(
                f"{key} cannot be compared: it is tuned, or part of the problem. Leave it out of "
                "--compare."
            )
    if not keys:
        return
    if study and any(not len(halves(result)[0]) for result in results):
        raise InputError(
            "--tune chooses on half of the replicates and ranks on the rest. "
            "Train with replicates=2 or more."
        )
    pairs = [(f"{LIKELIHOOD}/validation{end}", f"{LIKELIHOOD}/test{end}") for end in ("", "_se")]
    for result in results:
        if all(
            0 < abs(result.metrics.get(v, 0)) == abs(result.metrics.get(t, 0)) < math.inf
            for v, t in pairs
        ):
            raise InputError(
                f"{result.run.name} has the same rows for validation and test, so tuning would "
                "read the test score. Give each split its own rows and train again."
            )
