"""Test each claim, panel by panel, on the paired replicates: as run, and with each cell tuned."""

from collections.abc import Collection, Iterable, Iterator
from functools import cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from aisle.experiment.results.collect import Result
from aisle.report.analysis.grouping import (
    BUDGET,
    OPTIMISER_KEYS,
    WEIGHT_KEYS,
    Runs,
    alike_except,
    matches,
    titled,
)
from aisle.report.analysis.scores import halves, has_reached_rounding
from aisle.report.analysis.tuning import Tuning
from aisle.report.analysis.verdicts import FAILS, HOLDS, UNDECIDED
from aisle.report.paper.claims import (
    CLAIMS,
    CORRELATED,
    DIAGONAL,
    EVERYWHERE,
    MARGIN,
    STATEMENTS,
    Claim,
)
from aisle.scores.history import ERROR_FLOOR

RESAMPLES = 1000
FEWEST_REPLICATES = 8
ALL_RUNS = "all runs"  # the title of a study's only setting

MODEL_KEYS = ("model", "model.variance", "model.correlation")
STUDY_KEYS = ("K", "D", "estimator", "estimator.", *MODEL_KEYS, *OPTIMISER_KEYS, *WEIGHT_KEYS)

# By value, since an override can change what a group's name stands for.
_MODELS = {("1.0", "0.0"): DIAGONAL, ("0.95", "0.95"): CORRELATED}
_WEIGHTS = {("", ""): "standard", ("0.8", ""): "regularised"}
_SAME_STEPS = {"iwae_stl": "aisle_kl", "iwae_dreg": "aisle_chi2", "rws": "aisle_kl_norep"}
_PANEL = ("model", "optimiser", "weights", "D", "K")

RATE, PAPERS_RATE = "optimiser.rate", 1.0
AT_ROUNDING, AT_PAPERS_RATE = "at_rounding", "_at_papers_rate"  # a column, and a column's suffix


class Errors(NamedTuple):
    """One cell's side of a comparison."""

    medians: np.ndarray  # from `bootstrap_medians`
    at_rounding: bool


class VerdictCounts(NamedTuple):
    """How many comparisons have each verdict. Those at rounding level are counted apart."""

    holds: int
    fails: int
    undecided: int
    at_rounding: int

    @property
    def verdicts_text(self) -> str:
        return f"{self.holds} / {self.fails} / {self.undecided}"

    @property
    def rounding_text(self) -> str:
        return f" (+{self.at_rounding} at rounding level)" if self.at_rounding else ""


def compare_findings(runs: Runs) -> pd.DataFrame:
    """findings.csv: a row for each claim, panel and step whose two runs are both finished."""
    rows = []
    for study, title in titled(alike_except(_as_in_the_paper(runs), STUDY_KEYS), STUDY_KEYS):
        if int(study["replicates"].iloc[0]) < FEWEST_REPLICATES:
            continue
        cells = _by_coordinates(study.index)
        for step in study.index[0].errors:
            errors = {
                at: _errors(result, result.errors[step], step) for at, result in cells.items()
            }
            for claim in CLAIMS:
                named = {"settings": title or ALL_RUNS, "step": step, "claim": claim.label}
                rows += [
                    named | panel | _compare(errors[better], errors[worse], claim)
                    for panel, better, worse in _comparisons(claim, cells)
                ]
    return pd.DataFrame(rows)


def compare_tuned(tuning: Tuning) -> pd.DataFrame:
    """findings_tuned.csv: a row for each claim and panel, on the replicates that did not choose."""
    # The claims compare values of the study's own keys, so none is left if one of those is tuned.
    if not tuning.keys or any(matches(key, STUDY_KEYS) for key in tuning.keys):
        return pd.DataFrame()
    free, rows = (*STUDY_KEYS, *tuning.keys), []
    for study, title in titled(alike_except(_as_in_the_paper(tuning.finished), free), free):
        if len(halves(study.index[0])[1]) < FEWEST_REPLICATES:
            continue
        best = _by_coordinates(result for result in study.index if result in tuning.chosen.index)
        papers = _by_coordinates(_at_papers_rate(study.index) if tuning.keys == (RATE,) else ())
        tuned, untuned = _ranking_errors(best), _ranking_errors(papers)
        for claim in CLAIMS:
            for named, better, worse in _comparisons(claim, best):
                row = {"settings": title or ALL_RUNS, "claim": claim.label, **named}
                for side, at in (("better", better), ("worse", worse)):
                    row |= {f"{side} {key}": best[at].settings.get(key) for key in tuning.keys}
                row |= _compare(tuned[better], tuned[worse], claim)
                there = {"ratio": np.nan, "verdict": "", AT_ROUNDING: False}
                if better in untuned and worse in untuned:
                    found = _compare(untuned[better], untuned[worse], claim)
                    there = {name: found[name] for name in there}
                rows.append(row | {name + AT_PAPERS_RATE: value for name, value in there.items()})
    return pd.DataFrame(rows)


def bootstrap_medians(errors: np.ndarray) -> np.ndarray:
    """The median, then its resamples. Every cell resamples the same replicates, to stay paired."""
    return np.median(errors[_resamples(len(errors))], axis=1).clip(min=ERROR_FLOOR)


def judge(better: np.ndarray, worse: np.ndarray, strict: bool = True) -> dict[str, Any]:
    """The ratio worse / better of the median errors, its 95% interval, and the verdict."""
    with np.errstate(invalid="ignore"):
        ratios = np.where(worse == better, 1.0, worse / better)  # inf against inf is a tie
    low, high = np.quantile(ratios[1:], [0.025, 0.975], method="nearest")
    bar = 1 if strict else 1 / MARGIN
    if low > bar:
        verdict = HOLDS
    elif high < bar:
        verdict = FAILS
    else:
        verdict = UNDECIDED
    return {"ratio": ratios[0], "low": low, "high": high, "verdict": verdict}


def count_verdicts(comparisons: pd.DataFrame, suffix: str = "") -> VerdictCounts:
    rounded = comparisons[AT_ROUNDING + suffix]
    verdicts = comparisons["verdict" + suffix][~rounded]
    holds, fails, undecided = (int((verdicts == v).sum()) for v in (HOLDS, FAILS, UNDECIDED))
    return VerdictCounts(holds, fails, undecided, int(rounded.sum()))


def tally(comparisons: pd.DataFrame) -> pd.DataFrame:
    """For each claim, the count of panels under each verdict, for every setting and step."""
    groups = comparisons.groupby(["settings", "step", "claim"], sort=False)
    counts = groups[["verdict", AT_ROUNDING]].apply(_counts).unstack("claim", fill_value="")
    return counts[[claim.label for claim in CLAIMS if claim.label in counts]].reset_index()


def count_claims(comparisons: pd.DataFrame) -> dict[str, dict[str, VerdictCounts]]:
    """Count each claim's verdicts, by the setting and then by the claim's statement."""
    counts: dict[str, dict[str, VerdictCounts]] = {}
    if len(comparisons):
        for (settings, claim), panels in comparisons.groupby(["settings", "claim"], sort=False):
            counts.setdefault(settings, {})[STATEMENTS[claim]] = count_verdicts(panels)
    return counts


def survival(comparisons: pd.DataFrame) -> pd.DataFrame:
    """For each claim, the counts of both verdicts, and how many that held still do."""
    rows = []
    for (settings, claim), panels in comparisons.groupby(["settings", "claim"], sort=False):
        before = panels["verdict" + AT_PAPERS_RATE]
        held = panels[(before == HOLDS) & ~panels[AT_ROUNDING + AT_PAPERS_RATE]]
        was_run = (before != "").any()
        rows.append(
            {
                "settings": settings,
                "claim": claim,
                "at the paper's rate": _counts(panels, AT_PAPERS_RATE) if was_run else "",
                "tuned": _counts(panels),
                "survive": f"{count_verdicts(held).holds} of {len(held)}" if was_run else "",
                "statement": STATEMENTS[claim],
            }
        )
    return pd.DataFrame(rows)


def _errors(result: Result, values: np.ndarray, step: float = np.inf) -> Errors:
    return Errors(bootstrap_medians(values), has_reached_rounding(result, step))


def _ranking_errors(cells: dict[tuple, Result]) -> dict[tuple, Errors]:
    """Each cell's final errors, on the replicates that rank."""
    return {at: _errors(result, halves(result)[1]) for at, result in cells.items()}


def _compare(better: Errors, worse: Errors, claim: Claim) -> dict[str, Any]:
    """Judge a pair. It is at rounding level if even the higher error has been there."""
    higher = max(better, worse, key=lambda errors: errors.medians[0])
    return judge(better.medians, worse.medians, claim.strict) | {AT_ROUNDING: higher.at_rounding}


def _as_in_the_paper(runs: Runs) -> Runs:
    """The runs that the claims are about: with a set number of steps, no schedule or sampler."""
    keys = (BUDGET, "schedules.", "sampler.")
    others = [any(matches(k, keys) for k in r.settings) for r in runs.index]
    return runs.loc[[not other for other in others]]


def _counts(comparisons: pd.DataFrame, suffix: str = "") -> str:
    counts = count_verdicts(comparisons, suffix)
    return counts.verdicts_text + counts.rounding_text


def _comparisons(
    claim: Claim, cells: Collection[tuple]
) -> Iterator[tuple[dict[str, Any], tuple, tuple]]:
    """Each panel that has both its cells: its description, the better cell and the worse."""
    scope = EVERYWHERE | claim.scope
    for better, worse in claim.pairs:
        free = [key for key in _PANEL if key not in better]
        for values in product(*(scope[key] for key in free)):
            panel = dict(zip(free, values, strict=True))
            sides = [
                tuple((panel | s)[key] for key in (*_PANEL, "estimator")) for s in (better, worse)
            ]
            if all(side in cells for side in sides):
                named = {"panel": panel, "better": better, "worse": worse}
                yield {key: _describe(part) for key, part in named.items()}, sides[0], sides[1]


def _describe(settings: dict[str, Any]) -> str:
    return " ".join(f"{k}={v}" if k in ("K", "D") else str(v) for k, v in settings.items())


def _by_coordinates(results: Iterable[Result]) -> dict[tuple, Result]:
    """The runs by their place in the paper's grid. The paper's own name wins over an alias."""
    ordered = sorted(results, key=lambda r: r.settings.get("estimator.name") not in _SAME_STEPS)
    return {_coordinates(result): result for result in ordered}


def _coordinates(result: Result) -> tuple:
    get = result.settings.get
    model = _MODELS.get((get("model.variance", ""), get("model.correlation", "")))
    weights = _WEIGHTS.get((get("weights.ess_target", ""), get("weights.exponent", "")))
    if get("weights.regularise") == "proposal":
        weights = None
    estimator = _SAME_STEPS.get(get("estimator.name", ""), get("estimator.name"))
    return model, get("optimiser.name"), weights, result.D, result.K, estimator


@cache
def _resamples(replicates: int) -> np.ndarray:
    drawn = np.random.default_rng(0).integers(replicates, size=(RESAMPLES, replicates))
    return np.vstack([np.arange(replicates), drawn])


def _at_papers_rate(results: Iterable[Result]) -> list[Result]:
    """The runs with the paper's step sizes, i^(−1/2)."""
    decaying = (r for r in results if r.settings["optimiser.schedule"] == "inverse_sqrt")
    return [r for r in decaying if float(r.settings.get(RATE, PAPERS_RATE)) == PAPERS_RATE]
