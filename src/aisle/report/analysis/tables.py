"""Rankings as rows for a program, as text for a reader, and as LaTeX."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import pandas as pd

from aisle.experiment.store.records import shortened
from aisle.report.analysis.grouping import LONGEST_SHOWN
from aisle.report.analysis.ranking import FIT_SCORES, STUDY_SCORE, Difference, Ranking
from aisle.report.analysis.tuning import BOUND, LIKELIHOOD

_ESCAPES = str.maketrans(
    {character: f"\\{character}" for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "\n": " ", "\r": " "}
    | {"±": r"$\pm$", "−": "$-$", "…": r"\dots{}"}
)


@dataclass(frozen=True)
class ShownRanking:
    """`method` says how the numbers came about. `notes` has a list for each row of `table`."""

    title: str
    method: str
    table: pd.DataFrame
    notes: list[list[str]]
    differences: pd.DataFrame


def ranking_table(rankings: Sequence[Ranking]) -> pd.DataFrame:
    keys = dict.fromkeys(key for ranking in rankings for key in ranking.keys)
    settings = dict.fromkeys(key for ranking in rankings for key in ranking.setting)
    rows = []
    for ranking in rankings:
        for entry in ranking.entries:
            gap = ranking.from_best(entry)
            row = {"estimator": entry.estimator, **keys, **settings, **ranking.setting}
            rows.append(
                row
                | entry.values
                | {"mean": entry.mean, "se": entry.se, "seeds": len(entry.scores)}
                | {"rank": entry.rank, "score": ranking.score, "se_over": f"{ranking.unit}s"}
                | {"row_se": entry.row_se, "validation": entry.validation}
                | _interval(gap)
                | {"notes": " ".join(entry.notes)}
            )
    return pd.DataFrame(rows).astype({"rank": "Int64"}) if rows else pd.DataFrame()


def difference_table(rankings: Sequence[Ranking]) -> pd.DataFrame:
    return pd.DataFrame(
        {"estimator": gap.first, "minus": gap.second, **ranking.setting, **_interval(gap)}
        | {"pairs": gap.pairs, "verdict": gap.verdict}
        for ranking in rankings
        for gap in ranking.differences
    )


def shown(ranking: Ranking) -> ShownRanking:
    places, units = _decimal_places(ranking), f"{ranking.unit}s"

    def text(value: float) -> str:
        return "" if math.isnan(value) else f"{value:.{places}f}".replace("-", "−")

    def interval(gap: Difference | None) -> str:
        if gap is None:
            return ""
        return text(gap.mean) + (f" [{text(gap.low)}, {text(gap.high)}]" if gap.pairs > 1 else "")

    rows = [
        {"rank": str(entry.rank or ""), "estimator": entry.estimator}
        | {key: entry.values.get(key, "") for key in ranking.keys}
        | {"mean ± SE": " ± ".join(filter(None, (text(entry.mean), text(entry.se))))}
        | {units: str(len(entry.scores)), "minus the best": interval(ranking.from_best(entry))}
        | ({} if ranking.score == STUDY_SCORE else {"SE over rows": text(entry.row_se)})
        for entry in ranking.entries
    ]
    pairs = pd.DataFrame(
        {"estimator": gap.first, "minus": gap.second, "difference": interval(gap)}
        | {units: str(gap.pairs), "verdict": gap.verdict}
        for gap in ranking.differences
    )
    title = ", ".join(f"{k}={shortened(v, LONGEST_SHOWN)}" for k, v in ranking.setting.items())
    notes = [entry.notes for entry in ranking.entries]
    return ShownRanking(title, _method(ranking), pd.DataFrame(rows), notes, pairs)


def _method(ranking: Ranking) -> str:
    tuned, unit = f"Each estimator's {' and '.join(ranking.keys)}", ranking.unit
    if ranking.score == STUDY_SCORE:
        said = [
            f"{tuned} was chosen by the median final b_error of the first half of the replicates.",
            "Ranked on the second half, by the mean of log10 b_error; lower is better.",
        ]
    else:
        said = [f"{tuned} was chosen by the mean {ranking.criterion}."] * bool(ranking.criterion)
        if ranking.criterion == BOUND:
            said.append(f"That is the bound at the training K, since some runs lack {LIKELIHOOD}.")
        said.append(f"Ranked by the mean {ranking.score}, in nats per row; higher is better.")
        if ranking.score != FIT_SCORES[0]:
            reused = ranking.keys or ranking.score != LIKELIHOOD
            hopeful = ", and these rows helped to make the fits, so the scores are optimistic"
            said.append(f"There is no test split{hopeful if reused else ''}.")
    said.append(
        f"The standard error (SE) after ± is over {unit}s. Differences are paired by {unit}, with "
        "95% Student-t intervals that are not adjusted for the number of comparisons."
    )
    if ranking.score != STUDY_SCORE:
        said.append("The SE over rows is one run's error from its finite sample of rows.")
    return " ".join(said)


def _interval(gap: Difference | None) -> dict[str, float]:
    values = (gap.mean, gap.low, gap.high) if gap else (math.nan,) * 3
    return dict(zip(("difference", "low", "high"), values, strict=True))


def _decimal_places(ranking: Ranking) -> int:
    """Enough for two digits of the smallest error or margin."""
    errors = [entry.se for entry in ranking.entries]
    errors += [gap.high - gap.mean for e in ranking.entries if (gap := ranking.from_best(e))]
    smallest = min((error for error in errors if error > 0), default=0.01)
    return min(5, max(0, 1 - math.floor(math.log10(smallest))))


def latex_tables(rankings: Sequence[ShownRanking]) -> str:
    return "% Needs \\usepackage{booktabs}.\n" + "\n\\bigskip\n".join(map(_table, rankings))


def escaped(text: str) -> str:
    return re.sub(r"([-`'!?,])(?=[-`',])", r"\1{}", text.translate(_ESCAPES))  # no ligatures


def _table(ranking: ShownRanking) -> str:
    table = ranking.table
    notes = [
        f"{name}: {' '.join(own)}"
        for name, own in zip(table["estimator"], ranking.notes, strict=True)
        if own
    ]
    lines = [
        r"\begin{center}\footnotesize\setlength{\tabcolsep}{4pt}",
        rf"\begin{{tabular}}{{rl{'r' * (len(table.columns) - 2)}}}",
        r"\toprule",
        _row(table.columns),
        r"\midrule",
        *map(_row, table.itertuples(index=False)),
        r"\bottomrule",
        r"\end{tabular}",
        r"\end{center}",
        r"{\footnotesize\raggedright",
        *(rf"{escaped(text)}\par" for text in (f"{ranking.title}. {ranking.method}", *notes)),
        "}",
    ]
    return "\n".join(lines) + "\n"


def _row(cells: Iterable[str]) -> str:
    return " & ".join(map(escaped, cells)) + r" \\"
