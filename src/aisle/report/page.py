"""Fill the template of a report's page. Its styles, script and figures are all inside it."""

import base64
import io
import re
from functools import cache, partial
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd
from markupsafe import Markup, escape
from matplotlib.mathtext import math_to_image

from aisle.experiment.results.collect import Result
from aisle.experiment.results.frames import LEADING, headline_metrics
from aisle.experiment.store.records import run_page, runs_page, shortened
from aisle.report.analysis.grouping import tabulate, telling_keys
from aisle.report.analysis.verdicts import FAILS, HOLDS, UNDECIDED
from aisle.report.paper.claims import CLAIMS, Claim
from aisle.report.paper.findings import AT_ROUNDING, VerdictCounts, count_verdicts
from aisle.report.words import MATH, Words, plain

HEADINGS = {
    "better": "claimed better",
    "worse": "claimed worse",
    AT_ROUNDING: "at rounding level",
}
VERDICT_CLASSES = {HOLDS: "h", FAILS: "d", UNDECIDED: "u"}  # in page.css


def write_page(path: Path, words: Words, **parts: Any) -> None:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent / "template"),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters |= {"heading": _heading, "by_claim": _by_claim}
    environment.filters |= {"rich": _rich, "cell": partial(_cell, words), "untested": _untested}
    environment.globals |= {"words": words, "plain": plain}
    environment.globals |= {"run_page": run_page, "runs_page": runs_page}
    environment.globals["verdict_classes"] = VERDICT_CLASSES
    environment.get_template("page.html").stream(parts).dump(str(path), encoding="utf-8")


def shown_runs(summary: pd.DataFrame, results: list[Result]) -> pd.DataFrame:
    """The columns of the summary that the page shows."""
    leading = [name for name in LEADING if name in summary]
    tags = [name for name in summary if name.startswith("tags.")]
    settings = dict.fromkeys([*leading, *telling_keys(tabulate(results))])
    return summary[[*settings, *tags, *headline_metrics(list(summary)), "run_id"]]


def _by_claim(comparisons: pd.DataFrame) -> list[tuple[Claim, VerdictCounts, pd.DataFrame]]:
    """Each claim that was tested, with the counts of its verdicts and its comparisons."""
    if not len(comparisons):
        return []
    hidden = ["claim"]
    if comparisons["settings"].nunique() == 1:
        hidden.append("settings")
    tables = [(claim, comparisons[comparisons["claim"] == claim.label]) for claim in CLAIMS]
    return [(claim, count_verdicts(t), t.drop(columns=hidden)) for claim, t in tables if len(t)]


def _untested(comparisons: pd.DataFrame) -> list[Claim]:
    return [claim for claim in CLAIMS if claim.label not in set(comparisons.get("claim", ()))]


def _rich(text: str) -> Markup:
    """Text with its `code` marked, and a style's mathematics drawn."""
    parts: list[Any] = str(text).split(MATH)
    parts[::2] = (
        re.sub(r"`([^`]+)`", r"<code>\1</code>", str(escape(part))) for part in parts[::2]
    )
    parts[1::2] = map(_formula, parts[1::2])
    return Markup("".join(parts))


@cache
def _formula(source: str) -> str:
    math_to_image(f"${source}$", image := io.BytesIO(), format="svg")
    data = base64.b64encode(image.getvalue()).decode()
    return f'<img class="formula" alt="{escape(source)}" src="data:image/svg+xml;base64,{data}">'


def _cell(words: Words, value: Any, column: str) -> Markup:
    """An entry of a table, with a method under its one name."""
    if isinstance(value, str) and column in ("estimator", "better", "worse"):
        value = words.method(value) if column == "estimator" else words.within(value)
    return _rich(_entry_text(value))


def _heading(column: str) -> str:
    first, space, rest = column.partition(" ")
    return HEADINGS.get(first, first.replace("_", " ")) + space + rest


def _entry_text(value: Any) -> str:
    if pd.isna(value):
        return ""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.{5 if abs(value) >= 1 else 3}g}"
    return shortened(str(value), 200)
