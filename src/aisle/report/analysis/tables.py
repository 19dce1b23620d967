"""Rankings as rows for a program, as text for a reader, and as LaTeX."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import pandas as pd

from aisle.report.analysis.grouping import describe
from aisle.report.analysis.ranking import FIT_SCORES, INTERVAL, STUDY_SCORE, Ranking
from aisle.report.analysis.tuning import BOUND, LIKELIHOOD

NUMBERS = ("mean", "se", "seeds", "rank", "score", "se_over", "row_se", "validation", *INTERVAL)
_ESCAPES = str.maketrans(
    {character: f"\\{character}" for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "\n": " ", "\r": " "}
    | {"±": r"$\pm$", "−": "$-$", "…": r"\dots{}"}
)


@dataclass(frozen=True)
class ShownRanking:
    """A ranking as text."""

    title: str
    explanation: str  # how the numbers came about
    table: pd.DataFrame
    notes: list[str]  # one for each row of the table
    differences: pd.DataFrame

    @property
    def footnotes(self) -> list[str]:
        named = zip(self.table["estimator"], self.notes, strict=True)
        return [f"{name}: {note}" for name, note in named if note]


def ranking_table(rankings: Sequence[Ranking]) -> pd.DataFrame:
    """ranking.csv: a row for each method in each setting."""
    if not rankings:
        return pd.DataFrame()
    names = [key for r in rankings for key in r.keys] + [key for r in rankings for key in r.setting]
    table = pd.concat(
        [r.entries.assign(**r.setting, score=r.score, se_over=f"{r.unit}s") for r in rankings],
        ignore_index=True,
    )
    table = table.reindex(columns=["estimator", *dict.fromkeys(names), *NUMBERS, "notes"])
    return table.assign(notes=table["notes"].map(" ".join))


def difference_table(rankings: Sequence[Ranking]) -> pd.DataFrame:
    """differences.csv: a row for each pair of methods in each setting."""
    return pd.DataFrame(
        dict.fromkeys(("estimator", "minus")) | ranking.setting | pair
        for ranking in rankings
        for pair in ranking.differences.to_dict("records")
    )


def shown(ranking: Ranking) -> ShownRanking:
    entries, pairs = ranking.entries, ranking.differences
    places, units = _decimal_places(entries), f"{ranking.unit}s"

    def text(value: float) -> str:
        return "" if math.isnan(value) else f"{value:.{places}f}".replace("-", "−")

    def intervals(rows: pd.DataFrame) -> list[str]:
        texts = rows[INTERVAL].map(text).to_numpy()
        return [f"{mean} [{low}, {high}]" if low else mean for mean, low, high in texts]

    table = (
        entries.reindex(columns=["rank", "estimator", *ranking.keys]).astype("string").fillna("")
    )
    means = entries[["mean", "se"]].map(text).to_numpy()
    table["mean ± SE"] = [f"{mean} ± {se}" if se else mean for mean, se in means]
    table[units], table["minus the best"] = entries["seeds"].astype(str), intervals(entries)
    if ranking.score != STUDY_SCORE:
        table["SE over rows"] = entries["row_se"].map(text)
    pairs = pairs.assign(difference=intervals(pairs)).drop(columns=["low", "high"])
    return ShownRanking(
        describe(ranking.setting.items()),
        _explanation(ranking),
        table,
        list(entries["notes"].map(" ".join)),
        pairs.rename(columns={"pairs": units}),
    )


def latex_tables(rankings: Sequence[ShownRanking]) -> str:
    """ranking.tex: booktabs tables, to be placed in a float of the author's own."""
    return "% Needs \\usepackage{booktabs}.\n" + "\n\\bigskip\n".join(map(_latex_table, rankings))


def escaped(text: str) -> str:
    return re.sub(r"([-`'!?,])(?=[-`',])", r"\1{}", text.translate(_ESCAPES))  # no ligatures


def _explanation(ranking: Ranking) -> str:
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


def _decimal_places(entries: pd.DataFrame) -> int:
    """How many places show two digits of the smallest error or margin."""
    errors = [*entries["se"], *(entries["high"] - entries["difference"])]
    smallest = min((error for error in errors if error > 0), default=0.01)
    return min(5, max(0, 1 - math.floor(math.log10(smallest))))


def _latex_table(ranking: ShownRanking) -> str:
    table = ranking.table
    lines = [
        r"\begin{center}\footnotesize\setlength{\tabcolsep}{4pt}",
        rf"\begin{{tabular}}{{rl{'r' * (len(table.columns) - 2)}}}",
        r"\toprule",
        _latex_row(table.columns),
        r"\midrule",
        *map(_latex_row, table.itertuples(index=False)),
        r"\bottomrule",
        r"\end{tabular}",
        r"\end{center}",
        r"{\footnotesize\raggedright",
        *(
            rf"{escaped(text)}\par"
            for text in (f"{ranking.title}. {ranking.explanation}", *ranking.footnotes)
        ),
        "}",
    ]
    return "\n".join(lines) + "\n"


def _latex_row(cells: Iterable[str]) -> str:
    return " & ".join(map(escaped, cells)) + r" \\"
