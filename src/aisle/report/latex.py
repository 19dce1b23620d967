"""Rankings as booktabs tables, to be placed in a float of the author's own."""

import re
from collections.abc import Iterable, Sequence

from aisle.report.ranking_tables import ShownRanking

_ESCAPES = str.maketrans(
    {character: f"\\{character}" for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "\n": " ", "\r": " "}
    | {"±": r"$\pm$", "−": "$-$", "…": r"\dots{}"}
)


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
