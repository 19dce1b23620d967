"""Judge the claims with each cell at its own best value, beside their verdicts at the paper's."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from aisle.experiment.results.collect import Result
from aisle.report.grouping import alike_except, distinguish, matches
from aisle.report.paper.claims import CLAIMS, STATEMENTS
from aisle.report.paper.findings import (
    FEWEST_REPLICATES,
    STUDY_KEYS,
    bootstrap_medians,
    by_coordinates,
    comparisons_of,
    count_verdicts,
    judge,
)
from aisle.report.tuning import Tuning, halves

RATE, PAPERS_RATE = "optimiser.rate", 1.0
AT_PAPERS_RATE = "verdict_at_papers_rate"


def compare_tuned(tuning: Tuning) -> pd.DataFrame:
    """One row for each claim and panel, on the replicates that had no part in the choice."""
    # The claims compare values of the study's own keys, so none is left if one of those is tuned.
    if not tuning.keys or any(matches(key, STUDY_KEYS) for key in tuning.keys):
        return pd.DataFrame()
    free, chosen = (*STUDY_KEYS, *tuning.keys), {result.run.id for result in tuning.chosen}
    studies, rows = alike_except(tuning.tried, free), []
    for study, difference in zip(studies, distinguish(studies, free), strict=True):
        if len(halves(study[0])[1]) < FEWEST_REPLICATES:
            continue
        best = by_coordinates(result for result in study if result.run.id in chosen)
        papers = by_coordinates(_at_papers_rate(study) if tuning.keys == (RATE,) else ())
        tuned, untuned = _medians(best), _medians(papers)
        for claim in CLAIMS:
            for named, better, worse in comparisons_of(claim, best):
                row = {"settings": difference or "all runs", "claim": claim.label, **named}
                for side, at in (("better", better), ("worse", worse)):
                    row |= {f"{side} {key}": best[at].settings.get(key) for key in tuning.keys}
                row |= judge(tuned[better], tuned[worse], claim.strict)
                there: dict = {}
                if better in untuned and worse in untuned:
                    there = judge(untuned[better], untuned[worse], claim.strict)
                row["ratio_at_papers_rate"] = there.get("ratio", np.nan)
                rows.append(row | {AT_PAPERS_RATE: there.get("verdict", "")})
    return pd.DataFrame(rows)


def survival(comparisons: pd.DataFrame) -> pd.DataFrame:
    """For each claim, the counts of both verdicts, and how many that held still do."""
    rows = []
    for (settings, claim), panels in comparisons.groupby(["settings", "claim"], sort=False):
        before, after = panels[AT_PAPERS_RATE], panels["verdict"]
        held, was_run = after[before == "holds"], (before != "").any()
        rows.append(
            {
                "settings": settings,
                "claim": claim,
                "at the paper's rate": count_verdicts(before) if was_run else "",
                "tuned": count_verdicts(after),
                "survive": f"{(held == 'holds').sum()} of {len(held)}" if was_run else "",
                "statement": STATEMENTS[claim],
            }
        )
    return pd.DataFrame(rows)


def _at_papers_rate(results: Iterable[Result]) -> list[Result]:
    """The paper's steps are i^(−1/2)."""
    decaying = (r for r in results if r.settings["optimiser.schedule"] == "inverse_sqrt")
    return [r for r in decaying if float(r.settings.get(RATE, PAPERS_RATE)) == PAPERS_RATE]


def _medians(cells: dict[tuple, Result]) -> dict[tuple, np.ndarray]:
    return {at: bootstrap_medians(halves(result)[1]) for at, result in cells.items()}
