"""The figure of methods and problems: a panel for each problem, and a row for each method."""

import math
from collections.abc import Iterator

from matplotlib.figure import Figure

from aisle.report.analysis.overview import DOUBTED, LOST, Overview
from aisle.report.analysis.tables import score_columns
from aisle.report.figures.canvas import (
    NAME_WIDTH,
    NARROW,
    axis_label,
    full_width,
    scored_with,
    wrapped,
)
from aisle.report.figures.looks import Picture, Styles
from aisle.report.words import SPLITS

MOST_PROBLEMS, ACROSS = 24, 3
ROW_HEIGHT, MARGIN_HEIGHT = 0.15, 1.3  # in inches
CAPTION = (
    "Each method's mean in each problem, with one standard error either way. Each panel has its "
    f"own scale. A ring marks the first rank, and {DOUBTED} a method whose tuning or rank is "
    "undecided."
)


def overview_figures(overview: Overview, styles: Styles) -> Iterator[Picture]:
    if not 0 < (count := len(overview.problems)) <= MOST_PROBLEMS:
        return
    names = [wrapped(name, NAME_WIDTH) for name in overview.methods]
    width = full_width()
    down = count if width < NARROW else math.ceil(count / ACROSS)
    across = math.ceil(count / down)
    row_height = ROW_HEIGHT * (1.3 + max(name.count("\n") for name in names))
    figure = Figure((width, down * (MARGIN_HEIGHT + row_height * len(names))))
    figure.set_layout_engine("constrained", w_pad=0.1)
    for index, problem in enumerate(overview.problems):
        axes, ranking = figure.add_subplot(down, across, index + 1), problem.ranking
        for row, entry in zip(problem.rows, ranking.entries.to_dict("records"), strict=True):
            look, mean = styles.look(entry["chosen"][0].estimator), entry["mean"]
            axes.errorbar(mean, row, xerr=entry["se"], color=look.colour, marker=look.marker)
            if entry["rank"] is not None and entry["rank"] == 1:
                axes.plot(mean, row, "o", color="0.2", markersize=9, mfc="none", mew=0.8)
            note = LOST if math.isnan(mean) else ""
            if entry["doubted"]:
                note += DOUBTED
            if note:
                axes.text(0.02, row, note, va="center", transform=axes.get_yaxis_transform())
        score, better = ranking.score.ranks, score_columns(ranking)["better"]
        how = scored_with(score, ranking.runs.index)
        axes.set_title(wrapped(problem.name, (width - NAME_WIDTH / 2) / across - 0.3) + how)
        split = score.removeprefix(ranking.score.name).removeprefix("/")
        rows = f"{SPLITS[split]} rows; " if split else ""
        axes.set_xlabel(f"{axis_label(score)}\n{rows}{better} is better")
        axes.set_yticks(range(len(names)), names)
        axes.set(ylim=(len(names) - 0.5, -0.5), xmargin=0.15)
        axes.locator_params(axis="x", nbins=4)
        axes.tick_params(labelleft=index % across == 0)
    if title := styles.style.titles.get("overview"):
        figure.suptitle(wrapped(title, width - 0.8))
    yield Picture("overview", "Methods and problems", CAPTION, figure)
