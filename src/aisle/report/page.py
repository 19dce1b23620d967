"""Fill the template of a report's page. Its styles, script and figures are all inside it."""

from pathlib import Path
from typing import Any

import jinja2
import pandas as pd

from aisle.experiment.results.collect import Result
from aisle.experiment.results.frames import LEADING, headline_metrics
from aisle.experiment.store.records import run_page, runs_page, shortened
from aisle.report.analysis.grouping import tabulate, telling_keys
from aisle.report.analysis.verdicts import FAILS, HOLDS, UNDECIDED
from aisle.report.paper.claims import CLAIMS, Claim
from aisle.report.paper.findings import AT_ROUNDING, VerdictCounts, count_verdicts

HEADINGS = {
    "better": "claimed better",
    "worse": "claimed worse",
    AT_ROUNDING: "at rounding level",
}
VERDICT_CLASSES = {HOLDS: "h", FAILS: "d", UNDECIDED: "u"}  # in page.css


def write_page(path: Path, **parts: Any) -> None:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent / "template"),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters |= {"entry": _entry_text, "heading": _heading, "by_claim": _by_claim}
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
    hidden = ["claim"]
    if comparisons["settings"].nunique() == 1:
        hidden.append("settings")
    tables = [(claim, comparisons[comparisons["claim"] == claim.label]) for claim in CLAIMS]
    return [(claim, count_verdicts(t), t.drop(columns=hidden)) for claim, t in tables if len(t)]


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
