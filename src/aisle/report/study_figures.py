"""The paper's figures: the error of b against the step, in a K × D grid of panels."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from aisle.evaluation.quartiles import ERROR_FLOOR
from aisle.experiment.results.collect import Result
from aisle.report.grouping import (
    LINE_KEYS,
    OPTIMISER_KEYS,
    WEIGHT_KEYS,
    alike_except,
    distinguish,
    group_by,
    line_labels,
)
from aisle.report.style import Picture, Styles, log_x, log_y

PANEL_KEYS = ("K", "D", *LINE_KEYS)
FIGURE_KEYS = (*PANEL_KEYS, *OPTIMISER_KEYS, *WEIGHT_KEYS)
MOST_SUBFIGURES = 4
PANEL_WIDTH, PANEL_HEIGHT, HEADER_HEIGHT = 2.5, 1.9, 0.9


def study_figures(results: list[Result], styles: Styles) -> Iterator[Picture]:
    groups = alike_except(results, FIGURE_KEYS)
    titles = distinguish(groups, FIGURE_KEYS, always=("model",))
    for group, title in zip(groups, titles, strict=True):
        first = group[0].settings
        parts = alike_except(group, PANEL_KEYS)
        parts.sort(key=lambda part: [part[0].settings.get(k, "") for k in ("optimiser", "weights")])
        parts.reverse()  # the paper's order: sga before adam, and standard before regularised
        names = distinguish(parts, PANEL_KEYS, always=("optimiser", "weights"))
        model = first.get("model", "model")
        caption = (
            f"Median b_error over {first['replicates']} replicates, with the quartiles shaded. "
            f"N = {first['N']}; batch size {first['batch_size']}; {first['optimiser.schedule']} "
            f"schedule; dtype {first['dtype']}. Errors below {ERROR_FLOOR:g} are drawn at it."
        )
        for start in range(0, len(parts), MOST_SUBFIGURES):
            chosen = slice(start, start + MOST_SUBFIGURES)
            figure = _figure(parts[chosen], names[chosen], line_labels(group), styles, title)
            yield Picture(f"study-{model}", title, caption, figure)


def _figure(
    parts: list[list[Result]], names: list[str], labels: dict[str, str], styles: Styles, title: str
) -> Figure:
    runs = [result for part in parts for result in part]
    Ks, Ds = sorted({r.K for r in runs}), sorted({r.D for r in runs})
    across, down = min(len(parts), 2), (len(parts) + 1) // 2
    part_width = max(PANEL_WIDTH * len(Ks), 7.5 / across) + 0.3
    part_height = max(PANEL_HEIGHT * len(Ds), 2.6) + 1.0
    width, height = across * part_width, down * part_height + HEADER_HEIGHT
    figure = Figure(figsize=(width, height))
    figure.text(0.5, 1 - 0.12 / height, title, ha="center", va="top", size=12, wrap=True)
    styles.legend(figure, (labels[r.run.id] for r in runs), 1 - 0.35 / height)

    for index, (part, name) in enumerate(zip(parts, names, strict=True)):
        left, top = index % 2 * part_width, height - HEADER_HEIGHT - index // 2 * part_height
        figure.text(
            (left + part_width / 2) / width, (top - 0.2) / height, name, ha="center", weight="bold"
        )
        box = {"left": (left + 0.8) / width, "right": (left + part_width - 0.15) / width}
        box |= {"top": (top - 0.5) / height, "bottom": (top - part_height + 0.55) / height}
        grid = figure.add_gridspec(len(Ds), len(Ks), wspace=0.3, hspace=0.38, **box)
        cells = group_by(part, lambda r: (r.D, r.K))
        for row, D in enumerate(Ds):
            for column, K in enumerate(Ks):
                axes = figure.add_subplot(grid[row, column])
                _panel(axes, cells.get((D, K), []), labels, styles)
                axes.set_title(f"K = {K}, D = {D}", y=1, pad=3)
                axes.set(ylabel="" if column else "b_error", xlabel="step" if Ds[-1] == D else "")
    return figure


def _panel(axes: Axes, results: list[Result], labels: dict[str, str], styles: Styles) -> None:
    if not results:
        axes.text(0.5, 0.5, "no finished run", ha="center", color="0.5", transform=axes.transAxes)
        axes.set(xticks=[], yticks=[])
        return
    by_label = {labels[result.run.id]: result for result in results}
    for label in styles.order(by_label):
        result, style = by_label[label], styles.line(label)
        steps = result.steps[1:]  # a log axis has no step 0
        low, median, high = result.curves["b_error"][:, 1:].clip(min=ERROR_FLOOR)
        axes.plot(steps, median, marker="o" if len(steps) == 1 else "", **style)
        finite = np.isfinite(high)
        axes.fill_between(steps, low, high, where=finite, color=style["color"], alpha=0.15, lw=0)
    log_x(axes, [10**i for i in range(len(str(steps[-1])))])
    log_y(axes)
    axes.margins(x=0)
    if diverged := sum(int(result.metrics.get("diverged", 0)) for result in results):
        axes.text(0.03, 0.04, f"{diverged} diverged", color="firebrick", transform=axes.transAxes)
