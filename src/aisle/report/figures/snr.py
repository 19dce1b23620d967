"""Signal-to-noise ratio, variance and bias against K, or against D."""

from collections.abc import Iterator
from itertools import product

from matplotlib.axes import Axes

from aisle.experiment.results.collect import Result
from aisle.report.analysis.grouping import (
    WEIGHT_KEYS,
    Runs,
    alike_except,
    titled,
)
from aisle.report.analysis.slopes import (
    ROW_KEYS,
    SMALLEST_K,
    STATISTICS,
    axis_of,
    fit_slope,
    is_resolved,
    measured,
)
from aisle.report.analysis.tuning import Tuning
from aisle.report.figures.canvas import log_x, log_y, new_panels, wrapped
from aisle.report.figures.lines import Line, line_sets, runs_of
from aisle.report.figures.looks import Picture, Styles

FIGURE_KEYS = (*ROW_KEYS, *WEIGHT_KEYS)
AXIS_LABELS = {"snr": "signal / noise", "variance": "variance"}
CAPTION = (
    "The proposal's gradient at one point near the optimum. Bars are 95% intervals over its "
    "draws. A hollow triangle is an upper bound, where the estimate is within three standard "
    "errors of zero. "
    "The numbers are the slopes{}, with their 95% intervals."
)
SLOPES = {"K": f" for K ≥ {SMALLEST_K}", "D": ""}
X_LABELS = {"K": "particles K", "D": "dimensions D"}


def snr_figures(tuning: Tuning, styles: Styles) -> Iterator[Picture]:
    """Draw every finished run. These have no validation score, and so are never tuned."""
    axis = axis_of(tuning.finished)
    figure_keys, row_keys = (*FIGURE_KEYS, axis), (*ROW_KEYS, axis)
    for group, setting in titled(alike_except(tuning.finished, figure_keys), figure_keys):
        usual = filter(None, [f"The gradient against {axis}", styles.words.setting(setting)])
        title = styles.style.titles.get("snr", ", ".join(usual))
        for lines in line_sets(group, styles):
            parts = titled(alike_except(runs_of(lines), row_keys), row_keys, always=("weights",))
            panels = list(product(measured(group), parts))
            height = max(2, 0.6 + 0.135 * len(lines))
            figure, places = new_panels(title, lines, len(panels), height=height)
            for axes, (statistic, (part, name)) in zip(places, panels, strict=True):
                _panel(axes, lines, part, statistic, axis)
                axes.set_title(
                    f"{STATISTICS[statistic]}\n{wrapped(styles.words.setting(name), 2.6)}"
                )
            yield Picture("snr", title, CAPTION.format(SLOPES[axis]), figure)


def _panel(axes: Axes, lines: list[Line], runs: Runs, name: str, axis: str) -> None:
    def size(result: Result) -> int:
        return int(result.settings[axis])

    for position, line in enumerate(lines):
        results = sorted((r for r in line.runs.index if r in runs.index), key=size)
        if not results:
            continue
        clear, colour = [r for r in results if is_resolved(r, name)], line.style["color"]
        values, errors = ([r.metrics[key] for r in clear] for key in (name, f"{name}_se"))
        axes.errorbar(list(map(size, clear)), values, [1.96 * e for e in errors], **line.style)
        for r in results:
            bound = r.metrics[name] + 2 * r.metrics[f"{name}_se"]
            if not is_resolved(r, name) and bound > 0:
                axes.plot(size(r), bound, "v", color=colour, markerfacecolor="none", mew=0.7)
        slope = fit_slope(results, name, axis)
        text = f"{slope.value:+.2f} ± {slope.high - slope.value:.2f}" if slope else "unresolved"
        axes.annotate(
            f"{text}   ",  # the layout leaves too little room at the edge
            (1, 1),
            (3, -9 * position),
            "axes fraction",
            "offset points",
            color=colour,
            size="small",
            va="top",
        )
    log_x(axes, (size(r) for line in lines for r in line.runs.index))
    log_y(axes)
    axes.set(xlabel=X_LABELS[axis], ylabel=AXIS_LABELS.get(name, "relative bias"))
