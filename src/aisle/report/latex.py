"""Rankings and the overview as LaTeX tables, which fit a page and need only booktabs."""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import pandas as pd

from aisle.report.analysis.overview import Overview
from aisle.report.analysis.tables import EXTRAS, ShownRanking
from aisle.report.words import MATH

# In letters of the tables' type: the narrowest common page, a name, a heading, and a column's gap.
PAGE, LONGEST_NAME, LEAST_HEADING, GAP = 72, 26, 10, 2
PAGE_ROWS, HEADING_ROWS = 28, 4  # which leaves room for a long caption
_GREEK = "alpha beta gamma delta epsilon eta theta kappa lambda mu nu pi rho sigma tau phi chi psi"
_SIGNS = dict(zip("αβγδεηθκλμνπρστφχψ", _GREEK.split(), strict=True))
_SIGNS |= {"‖": "|", "≤": "le", "≥": "ge", "×": "times"}
_ESCAPES = str.maketrans(
    {character: f"\\{character}" for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "\n": " ", "\r": " "}
    | {"±": r"$\pm$", "−": "$-$", "…": r"\dots{}", "²": "$^2$", "₁": "$_1$", "₀": "$_0$"}
    | {sign: f"$\\{name}$" for sign, name in _SIGNS.items()}
    | {"†": r"$^\dagger$", "‡": r"$^\ddagger$", "°": r"$^\circ$"}
)
_NEEDS = "% Needs \\usepackage{booktabs}.\n"
_CENTRED = "\\begin{center}\\footnotesize\\setlength{\\tabcolsep}{4pt}\n%s\\end{center}\n"
_FLOAT = "\\begin{table}[htbp]\n\\caption{%s}\n\\label{tab:%s}\n%s\\end{table}\n"


def latex_files(rankings: Sequence[ShownRanking], joined: Overview) -> dict[str, str]:
    """The text of overview.tex, ranking.tex and tables.tex. Only the last has its own floats."""
    each = [(_tabulars(_for_a_paper(ranking)), escaped(ranking.caption)) for ranking in rankings]
    named = {}
    if len(each) > 1:
        pages = enumerate(_by_page(joined), 1)
        named = {f"overview-{number}": _with_caption(page) for number, page in pages}
    named |= {f"ranking-{number}": table for number, table in enumerate(each, 1)}
    floats = [_FLOAT % (caption, label, body) for label, (body, caption) in named.items()]
    # LaTeX holds only so many floats at once.
    floats[9::10] = [table + "\\clearpage\n" for table in floats[9::10]]

    def with_notes(body: str, caption: str) -> str:
        return f"{body}{{\\footnotesize\\raggedright\n{caption}\\par}}\n"

    return {
        "overview.tex": _NEEDS + with_notes(*_with_caption(joined)),
        "ranking.tex": _NEEDS + "\n\\bigskip\n".join(with_notes(*table) for table in each),
        "tables.tex": _NEEDS + "\n".join(floats),
    }


def escaped(text: str) -> str:
    """Make text safe for LaTeX. Styler's own escaping misses captions, <, ± and ligatures."""
    parts = re.sub(r"`([\w -]+)`", r"\1", text).split(MATH)
    parts[::2] = (
        re.sub(r"([-`'!?,])(?=[-`',])", r"\1{}", part.translate(_ESCAPES)) for part in parts[::2]
    )
    return "$".join(parts)


def _with_caption(joined: Overview) -> tuple[str, str]:
    return _tabulars(joined.table(), joined.best()), escaped(" ".join(joined.notes()))


def _by_page(joined: Overview) -> Iterator[Overview]:
    """The overview in parts, since a float cannot run on to a second page."""
    tabulars = max(1, PAGE_ROWS // (len(joined.methods) + HEADING_ROWS))
    size = 2 * tabulars  # each has room for at least two problems
    for start in range(0, len(joined.problems), size):
        yield replace(joined, problems=joined.problems[start : start + size])


def _for_a_paper(ranking: ShownRanking) -> pd.DataFrame:
    """The ranking without the columns that its caption covers."""
    left_out = ["seeds", "replicates", *(heading for heading, _ in EXTRAS.values())]
    table = ranking.table.drop(columns=left_out, errors="ignore")
    return table[["method", *table.columns.drop("method")]]


def _tabulars(table: pd.DataFrame, bold: Collection[tuple[int, int]] = ()) -> str:
    """The table, in as many parts as make each fit. Each part repeats the first column."""
    cells, headings = table.to_numpy(), list(table.columns)
    widths = [
        min(
            LONGEST_NAME + (6 if index else 0),
            max(*map(_length, column), min(_length(heading), LEAST_HEADING)),
        )
        for index, (heading, column) in enumerate(zip(headings, cells.T, strict=True))
    ]
    parts = []
    for columns in _fitting(widths):
        texts = [[_cell(row[i], widths[i], i) for i in columns] for row in cells]
        styler = pd.DataFrame(texts).style.hide(axis="index")
        styler.format_index(
            lambda at, c=columns: _cell(headings[c[at]], widths[c[at]], c[at], "b"), axis="columns"
        )
        for row, column in bold:
            if column in columns:
                styler.set_properties(
                    (row, columns.index(column)), **{r"bfseries\boldmath": "--wrap"}
                )
        parts.append(styler.to_latex(column_format="l".ljust(len(columns), "r"), hrules=True))
    return _CENTRED % "\\par\\medskip\n".join(parts)


def _fitting(widths: list[int]) -> Iterator[list[int]]:
    columns = [0]
    for index in range(1, len(widths)):
        if len(columns) > 1 and sum(widths[i] + GAP for i in (*columns, index)) > PAGE:
            yield columns
            columns = [0]
        columns.append(index)
    yield columns


def _length(text: str) -> int:
    """About how many digits' width the text takes."""
    text = re.sub(r"\\[a-zA-Z]+", "x", text.replace(MATH, ""))
    return round(
        len(text)
        + sum(0.5 for c in text if c.isupper() or c in "±−")
        - 0.4 * sum(map(text.count, " .,[]"))
    )


def _cell(text: str, width: int, column: int, anchor: str = "t") -> str:
    if _length(text) > width:
        words = re.sub(r"(\\_|/|\.(?=[a-z]))", r"\1\\allowbreak{}", escaped(text))
        content = f"\\ragged{'left' if column else 'right'}\\hspace{{0pt}}{words}\\strut"
        return f"\\parbox[{anchor}]{{{0.55 * width:.1f}em}}{{{content}}}"
    # The end of the row before would take these as its argument.
    return "{}" + escaped(text) if text.startswith(("[", "*")) else escaped(text)
