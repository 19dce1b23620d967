"""Each item's response curves, from the best factor model of each table."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import seaborn as sns
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from aisle.data.tables.spreadsheets import as_written
from aisle.experiment.results.versions import DATA_DIGEST
from aisle.experiment.store.client import Store
from aisle.exports.tables import RESPONSES_FILE
from aisle.report.analysis.grouping import Runs, split
from aisle.report.analysis.scores import has_diverged
from aisle.report.figures.canvas import full_width, text_height, wrapped
from aisle.report.figures.looks import Picture

ACROSS, PANELS_IN_A_FIGURE, MOST_ITEMS, MOST_CURVES = 3, 15, 120, 11
MEANS = {"numeric": "mean", "count": "mean count"}


def response_figures(store: Store, finished: Runs) -> Iterator[Picture]:
    tables = finished.loc[[r.settings.get("data.source") == "table" for r in finished.index]]
    sound = tables.loc[[not has_diverged(result) for result in tables.index]]
    for group in split(sound, (DATA_DIGEST, "model._target_", "D")).values():
        runs = group.index
        rows = "validation" if "log_likelihood/validation" in runs[0].metrics else "train"
        scores = (f"log_likelihood/{rows}", f"bound/{rows}")
        score = scores[0] if all(scores[0] in r.metrics for r in runs) else scores[1]
        best = max(runs, key=lambda result: result.metrics[score])
        if RESPONSES_FILE not in store.file_sizes(best.run):
            continue
        with store.local_file(best.run, RESPONSES_FILE) as path:
            try:
                items = read_items(path)
            except (ValueError, KeyError):  # damaged; the next sweep mends it
                continue
        title = f"Response curves for {best.labels.get('data.path', 'the table')}, D = {best.D}"
        sentences = ["The probability of each answer, or a column's mean, against the factor."]
        if best.D > 1:
            sentences.append("It is the one that moves the item most, with the others at 0.")
        if len(runs) > 1:
            sentences.append(
                f"Of {len(runs)} runs, this is the one with the highest {score}: {best.run.name}."
            )
        if len(items) > MOST_ITEMS:
            sentences.append(f"The first {MOST_ITEMS} items are drawn.")
        sentences.append(f"The numbers are in {RESPONSES_FILE} of run {best.run.id}.")
        for start in range(0, min(len(items), MOST_ITEMS), PANELS_IN_A_FIGURE):
            figure = draw_responses(title, items[start : start + PANELS_IN_A_FIGURE])
            yield Picture("responses", title, " ".join(sentences), figure)


def read_items(path: Path) -> list[tuple[str, pd.DataFrame]]:
    """Each item's name and curves, from a run's file of response curves."""
    texts = dict.fromkeys(("column", "label"), as_written)
    return list(pd.read_csv(path, converters=texts, na_filter=False).groupby("column", sort=False))


def draw_responses(title: str, items: list[tuple[str, pd.DataFrame]]) -> Figure:
    across = 2 if len(items) in (1, 2, 4) else ACROSS
    down, title = math.ceil(len(items) / across), wrapped(title, full_width() - 0.8)
    height = 1.75 * down + text_height() * (1.5 + title.count("\n"))
    figure = Figure(figsize=(full_width(), height), layout="constrained")
    figure.suptitle(title, size="large")
    for place, (name, curves) in enumerate(items, 1):
        _panel(figure.add_subplot(down, across, place), name, curves)
    return figure


def _panel(axes: Axes, name: str, curves: pd.DataFrame) -> None:
    kind, factor = curves[["type", "factor"]].iloc[0]
    by_label = dict(list(curves.groupby("label", sort=False)))
    likeliest = sorted(by_label, key=lambda label: -by_label[label]["value"].max())[:MOST_CURVES]
    labels = [label for label in by_label if label in likeliest]
    colours = (
        list(colormaps["viridis"](np.linspace(0, 0.92, len(labels))))
        if kind == "ordinal"
        else [*sns.color_palette("colorblind"), "black"]
    )
    for label, colour in zip(labels, colours, strict=False):
        axes.plot(by_label[label]["z"], by_label[label]["value"], color=colour)
    axes.set(xlabel=factor, ylabel=MEANS.get(kind, "probability"), xlim=(-3, 3), xticks=[-2, 0, 2])
    axes.set_title(wrapped(_cut(name, 60), 1.7))
    if kind not in MEANS:
        axes.set(ylim=(0, 1), yticks=[0, 0.5, 1])
        axes.legend(
            axes.lines,
            [wrapped(_cut(label, 22), 0.8 if len(labels) < 8 else 2) for label in labels],
            title=f"{len(labels)} of {len(by_label)}" if len(labels) < len(by_label) else None,
            loc="center left",
            bbox_to_anchor=(1, 0.5),
            frameon=False,
            fontsize="small",
            title_fontsize="small",
            handlelength=0.9,
            handletextpad=0.4,
            labelspacing=0.2,
            borderaxespad=0.1,
        )


def _cut(text: str, most: int) -> str:
    """Shorten `text` in its middle, since names often differ only at their ends."""
    return text if len(text) <= most else f"{text[: most // 2]}…{text[1 - most // 2 :]}"
