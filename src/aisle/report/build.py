"""Write an experiment's report: figures, tables and one self-contained page."""

import base64
import gc
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd

from aisle.experiment.results.collect import Gap, Result, collect
from aisle.experiment.results.summary import LEADING, headline_metrics, summary_table
from aisle.experiment.store.client import Store
from aisle.experiment.store.names import shortened
from aisle.experiment.store.records import Experiment
from aisle.report.fit_figures import fit_figures
from aisle.report.grouping import group_by, telling_keys
from aisle.report.paper.claims import CLAIMS
from aisle.report.paper.findings import compare_findings, tally
from aisle.report.snr_figures import slope_table, snr_figures
from aisle.report.study_figures import study_figures
from aisle.report.style import Styles, theme
from aisle.spreadsheets import write_csv

FIGURES = {"study": study_figures, "fit": fit_figures, "snr": snr_figures}


@dataclass(frozen=True)
class Report:
    page: Path
    finished: int
    diverged: int
    gaps: list[Gap]
    tally: pd.DataFrame | None


def write_report(store: Store, experiment: Experiment, folder: Path, ui: str) -> Report:
    """`ui` is the address of the MLflow UI that the page links to."""
    results, gaps = collect(store, experiment)
    by_task = group_by(results, lambda result: result.settings["task"])
    folder.mkdir(parents=True, exist_ok=True)

    summary = summary_table(results)
    comparisons = compare_findings(by_task.get("study", []))
    slopes = slope_table(by_task.get("snr", []))
    write_csv(summary, folder / "summary.csv")
    for table, name in ((comparisons, "findings.csv"), (slopes, "slopes.csv")):
        if len(table):
            write_csv(table, folder / name)
    counts = tally(comparisons) if len(comparisons) else None

    diverged = [result for result in results if result.metrics.get("diverged")]
    shown = [name for name in LEADING if name in summary]
    varying = telling_keys([result.settings for result in results])
    shown += [key for key in varying if key not in shown]
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters["entry"] = _entry_text
    page = environment.get_template("page.html").stream(
        experiment=experiment,
        link=f"{ui.rstrip('/')}/#/experiments/{experiment.id}",
        figures=_write_figures(by_task, folder),
        gaps=gaps,
        gap_counts=Counter(gap.kind for gap in gaps),
        diverged=diverged,
        tally=counts,
        claims=_final_comparisons(comparisons),
        slopes=slopes,
        runs=summary[[*shown, *headline_metrics(list(summary)), "run_id"]],
    )
    page.dump(str(folder / "index.html"), encoding="utf-8")
    return Report(folder / "index.html", len(results), len(diverged), gaps, counts)


def file_name(text: str) -> str:
    return re.sub(r"[^\w-]+", "_", text)[:80]


def _write_figures(by_task: dict[str, list[Result]], folder: Path) -> list[dict[str, str]]:
    written, styles, used = [], Styles(), Counter[str]()
    with theme():
        for task, results in by_task.items():
            for picture in FIGURES[task](results, styles):
                name = file_name(picture.name)
                used[name] += 1
                name += f"-{used[name]}" if used[name] > 1 else ""
                picture.figure.savefig(folder / f"{name}.png", dpi=110)
                picture.figure.savefig(folder / f"{name}.pdf", metadata={"CreationDate": None})
                image = base64.b64encode((folder / f"{name}.png").read_bytes()).decode()
                text = {"name": name, "title": picture.title, "caption": picture.caption}
                written.append({**text, "image": image})
                gc.collect()  # figures are full of cycles, and would pile up
    return written


def _final_comparisons(comparisons: pd.DataFrame) -> list[tuple[Any, pd.DataFrame]]:
    if not len(comparisons):
        return []
    last = comparisons["step"] == comparisons.groupby("settings")["step"].transform("max")
    final = comparisons[last].drop(columns="step")
    if final["settings"].nunique() == 1:
        final = final.drop(columns="settings")
    tables = [(claim, final[final["claim"] == claim.label]) for claim in CLAIMS]
    return [(claim, table.drop(columns="claim")) for claim, table in tables if len(table)]


def _entry_text(value: Any) -> str:
    if pd.isna(value):
        return ""
    return (
        f"{value:.{5 if abs(value) >= 1 else 3}g}"
        if isinstance(value, float)
        else shortened(str(value), 200)
    )
