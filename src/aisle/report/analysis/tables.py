"""Rankings as rows for a program, as text for a reader, and as LaTeX."""

import math
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import pandas as pd

from aisle.experiment.results.collect import Result
from aisle.experiment.store.scores import CORRECTED, TIGHT
from aisle.report.analysis.ranking import INTERVAL, Ranking
from aisle.report.analysis.scores import BOUND, IN_NATS, LIKELIHOOD, STUDY_SCORE, TIGHT_COMMAND

# Those of ranking.csv that follow the method and its setting.
COLUMNS = ["mean", "se", "seeds", "rank", "score", "se_over", "row_se", "validation", *INTERVAL]
COLUMNS += ["notes", "better", "chosen_by", "slack", "score_se", "warnings"]
# The columns that are shown where they have a number: their headings, and what they mean.
EXTRAS = {
    "row_se": (
        "SE over rows",
        "The SE over rows is one run's error from its finite sample of rows.",
    ),
    "score_se": ("scorer's SE", "The scorer's SE is the error that one run's score gives itself."),
    "slack": ("slack", "The slack is how far a check put the likelihood above the bound."),
}
_ESCAPES = str.maketrans(
    {character: f"\\{character}" for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "\n": " ", "\r": " "}
    | {"±": r"$\pm$", "−": "$-$", "…": r"\dots{}", "χ": r"$\chi$", "²": "$^2$", "α": r"$\alpha$"}
    | {"†": r"$^\dagger$", "‡": r"$^\ddagger$", "°": r"$^\circ$"}
)
_LATEX_TABLE = r"""\begin{center}\footnotesize\setlength{\tabcolsep}{4pt}
%s\end{center}
{\footnotesize\raggedright
%s}
"""


@dataclass(frozen=True)
class ShownRanking:
    """A ranking as text."""

    title: str
    score: str
    explanation: str  # how the numbers came about
    warnings: list[str]
    table: pd.DataFrame
    notes: list[str]  # one for each row of the table
    runs: list[list[Result]]  # those behind each row
    differences: pd.DataFrame

    @property
    def footnotes(self) -> list[str]:
        named = zip(self.table["estimator"], self.notes, strict=True)
        return [f"{name}: {note}" for name, note in named if note]


def ranking_table(rankings: Sequence[Ranking]) -> pd.DataFrame:
    """ranking.csv: a row for each method in each setting."""
    if not rankings:
        return pd.DataFrame()
    names = [key for r in rankings for key in r.keys]
    names += [key for r in rankings for key in _setting(r)]
    table = pd.concat(
        [
            r.entries.assign(**_setting(r), se_over=f"{r.unit}s", **score_columns(r))
            for r in rankings
        ],
        ignore_index=True,
    )
    table = table.reindex(columns=["estimator", *dict.fromkeys(names), *COLUMNS])
    return table.assign(notes=table["notes"].map(" ".join))


def difference_table(rankings: Sequence[Ranking]) -> pd.DataFrame:
    """differences.csv: a row for each pair of methods in each setting."""
    return pd.DataFrame(
        dict.fromkeys(("estimator", "minus")) | _setting(ranking) | pair
        for ranking in rankings
        for pair in ranking.differences.to_dict("records")
    )


def score_columns(ranking: Ranking) -> dict[str, str]:
    """What a table's row says of the score that ranked it."""
    score, warnings = ranking.score, " ".join(ranking.warnings)
    better = "higher" if score.sign > 0 else "lower"
    return {
        "score": score.ranks,
        "better": better,
        "chosen_by": score.chooses,
        "warnings": warnings,
    }


def shown(ranking: Ranking) -> ShownRanking:
    entries, pairs = ranking.entries, ranking.differences
    text, units = partial(_text, places=_decimal_places(entries)), f"{ranking.unit}s"

    def intervals(rows: pd.DataFrame) -> list[str]:
        texts = rows[INTERVAL].map(text).to_numpy()
        return [f"{mean} [{low}, {high}]" if low else mean for mean, low, high in texts]

    table = (
        entries.reindex(columns=["rank", "estimator", *ranking.keys]).astype("string").fillna("")
    )
    table["mean ± SE"] = means(ranking)
    table[units], table["minus the best"] = entries["seeds"].astype(str), intervals(entries)
    for name in _extras(ranking):
        table[EXTRAS[name][0]] = entries[name].map(text)
    pairs = pairs.assign(difference=intervals(pairs)).drop(columns=["low", "high"])
    return ShownRanking(
        ranking.title,
        ranking.score.ranks,
        _explanation(ranking),
        ranking.warnings,
        table,
        list(entries["notes"].map(" ".join)),
        [sorted(runs, key=lambda run: int(run.settings["seed"])) for runs in entries["chosen"]],
        pairs.rename(columns={"pairs": units}),
    )


def means(ranking: Ranking) -> list[str]:
    """Each method's mean with its standard error. It is empty for one that has no score."""
    text = partial(_text, places=_decimal_places(ranking.entries))
    pairs = ranking.entries[["mean", "se"]].map(text).to_numpy()
    return [f"{mean} ± {se}" if se else mean for mean, se in pairs]


def latex_tables(rankings: Sequence[ShownRanking]) -> str:
    """ranking.tex: booktabs tables, to be placed in a float of the author's own."""
    tables = (
        latex_table(r.table, "rl", [f"{r.title}. {r.explanation}", *r.warnings, *r.footnotes])
        for r in rankings
    )
    return "% Needs \\usepackage{booktabs}.\n" + "\n\\bigskip\n".join(tables)


def latex_table(
    table: pd.DataFrame, first: str, notes: Iterable[str], bold: Collection[tuple[int, int]] = ()
) -> str:
    """A table of text above its notes. `first` aligns the first columns; the rest go right."""
    # The columns are numbered, since Styler needs unique labels and display names may repeat.
    styler = pd.DataFrame(table.to_numpy()).style.hide(axis="index").format(_latex_cell)
    styler.format_index(lambda column: _latex_cell(table.columns[column]), axis="columns")
    for cell in bold:
        styler.set_properties(cell, **{r"bfseries\boldmath": "--wrap"})
    tabular = styler.to_latex(column_format=first.ljust(len(table.columns), "r"), hrules=True)
    paragraphs = "".join(f"{escaped(note)}\\par\n" for note in notes)
    return _LATEX_TABLE % (tabular, paragraphs)


def escaped(text: str) -> str:
    """Make text safe for LaTeX. Styler's own escaping misses the notes, <, ± and ligatures."""
    text = text.replace(TIGHT_COMMAND, TIGHT_COMMAND.strip("`"))
    return re.sub(r"([-`'!?,])(?=[-`',])", r"\1{}", text.translate(_ESCAPES))  # no ligatures


def _setting(ranking: Ranking) -> dict[str, str]:
    """The setting's columns. `estimator` names the method, even one that has no estimator."""
    return {
        "setting.estimator" if key == "estimator" else key: value
        for key, value in ranking.setting.items()
    }


def _extras(ranking: Ranking) -> list[str]:
    return [name for name in EXTRAS if ranking.entries[name].notna().any()]


def _explanation(ranking: Ranking) -> str:
    score, unit = ranking.score, ranking.unit
    tuned = f"Each method's {' and '.join(ranking.keys)} was chosen by the"
    better = f"{score_columns(ranking)['better']} is better."
    said = []
    if unit == "replicate":
        if score.chooses:
            half = "the first half of the replicates"
            said.append(f"{tuned} median final {score.chooses} of {half}.")
        where = " on the second half," if score.chooses else ""
        final = "" if score.ranks == STUDY_SCORE else "the final "
        said.append(f"Ranked{where} by the mean of {final}{score.ranks}; {better}")
    else:
        if score.chooses:
            said.append(f"{tuned} mean {score.chooses}.")
        if score.chooses.startswith(f"{BOUND}/") and score.name != BOUND:
            lacked = f"{score.name}/validation"
            said.append(f"That is the bound at the training K, since some runs lack {lacked}.")
        nats = ", in nats per row" if score.name in IN_NATS else ""
        said += [f"Ranked by the mean {score.ranks}{nats}; {better}", *_about_score(ranking)]
    said.append(
        f"The standard error (SE) after ± is over {unit}s. Differences are paired by {unit}, with "
        "95% Student-t intervals that are not adjusted for the number of comparisons."
    )
    return " ".join([*said, *(EXTRAS[name][1] for name in _extras(ranking))])


def _about_score(ranking: Ranking) -> Iterator[str]:
    score = ranking.score
    if score.name == LIKELIHOOD:
        yield "That is a lower bound, from each run's own proposal."
    if score.name in (TIGHT, CORRECTED):
        methods = {str(r.score_options("tight").get("method", "")) for r in ranking.runs.index}
        how = ", ".join(sorted(methods - {""}))
        if score.name == TIGHT:
            yield f"That is the tight score ({how}), in place of each run's own bound."
        else:
            yield (
                "That is each run's bound on all the rows, plus how far its tight score "
                f"({how}) lies above the bound on some of them."
            )
    if score.chooses == score.ranks:
        yield "That one number both chose and ranked, so the scores are optimistic."
    elif score.ranks.endswith("/train") and score.name in IN_NATS:
        yield "These rows helped to make the fits, so the scores are optimistic."


def _decimal_places(entries: pd.DataFrame) -> int:
    """How many places show two digits of the smallest error or margin."""
    errors = [*entries["se"], *(entries["high"] - entries["difference"])]
    smallest = min((error for error in errors if error > 0), default=0.01)
    return min(5, max(0, 1 - math.floor(math.log10(smallest))))


def _text(value: float, places: int) -> str:
    return "" if math.isnan(value) else f"{value:.{places}f}".replace("-", "−")


def _latex_cell(text: str) -> str:
    if text.startswith(("[", "*")):  # the end of the row before would take it as an argument
        return "{}" + escaped(text)
    return escaped(text)
