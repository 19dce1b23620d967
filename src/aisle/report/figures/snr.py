"""Signal-to-noise ratio, variance and bias against K."""

from collections.abc import Iterator
from functools import partial
from itertools import product

import pandas as pd
from matplotlib.axes import Axes

from aisle.experiment.results.collect import Result
from aisle.report.analysis.grouping import (
    LINE_KEYS,
    WEIGHT_KEYS,
    alike_except,
    distinguish,
    group_by,
    line_labels,
)
from aisle.report.analysis.slopes import (
    SMALLEST_K,
    STATISTICS,
    fit_slope,
    is_resolved,
    no_decay_verdict,
)
from aisle.report.analysis.tuning import Tuning
from aisle.report.figures.canvas import log_x, log_y, new_panels, wrapped
from aisle.report.figures.lines import Line, legible_sets, lines_of
from aisle.report.figures.style import Picture, Styles

ROW_KEYS = ("K", *LINE_KEYS)
FIGURE_KEYS = (*ROW_KEYS, *WEIGHT_KEYS)
AXIS_LABELS = {"snr": "signal / noise", "variance": "variance"}
CAPTION = (
    "The φ-gradient at one point near the optimum. Bars are 95% intervals over its draws. "
    "A hollow triangle is an "
    "upper bound, where the estimate is within three standard errors of zero. The numbers are the "
    f"slopes for K ≥ {SMALLEST_K}, with their 95% intervals."
)


def snr_figures(results: list[Result], styles: Styles, tuning: Tuning) -> Iterator[Picture]:
    """Every run is drawn, since these have no validation score to be tuned by."""
    groups = alike_except(results, FIGURE_KEYS)
    for group, difference in zip(groups, distinguish(groups, FIGURE_KEYS), strict=True):
        title = ", ".join(filter(None, ["The gradient against K", difference]))
        for lines in legible_sets(lines_of(group, styles)):
            parts = alike_except((result for line in lines for result in line.results), ROW_KEYS)
            names = distinguish(parts, ROW_KEYS, always=("weights",))
            panels = list(product(STATISTICS, zip(parts, names, strict=True)))
            height = max(2, 0.6 + 0.135 * len(lines))
            figure, places = new_panels(title, lines, len(panels), height=height)
            for axes, (statistic, (part, name)) in zip(places, panels, strict=True):
                _panel(axes, lines, {result.run.id for result in part}, statistic)
                axes.set_title(f"{STATISTICS[statistic]}\n{wrapped(name, 2.6)}")
            yield Picture("snr", title, CAPTION, figure)


def slope_table(results: list[Result]) -> pd.DataFrame:
    rows, labels = [], line_labels(results)
    groups = alike_except(results, ROW_KEYS)
    for group, difference in zip(groups, distinguish(groups, ROW_KEYS), strict=True):
        for label, line in group_by(group, partial(_label, labels)).items():
            slopes = {name: fit_slope(line, name) for name in STATISTICS}
            row: dict[str, object] = {"settings": difference, "estimator": label}
            for name, slope in slopes.items():
                row[name] = slope and slope.value
                row[f"{name}_margin"] = slope and slope.high - slope.value
            rows.append(row | {"snr does not decay": no_decay_verdict(slopes["snr"])})
    return pd.DataFrame(rows)


def _label(labels: dict[str, str], result: Result) -> str:
    return labels[result.run.id]


def _panel(axes: Axes, lines: list[Line], ids: set[str], name: str) -> None:
    for position, line in enumerate(lines):
        results = sorted((r for r in line.results if r.run.id in ids), key=lambda r: r.K)
        if not results:
            continue
        clear, colour = [r for r in results if is_resolved(r, name)], line.style["color"]
        values, errors = ([r.metrics[key] for r in clear] for key in (name, f"{name}_se"))
        axes.errorbar([r.K for r in clear], values, [1.96 * e for e in errors], **line.style)
        for r in results:
            bound = r.metrics[name] + 2 * r.metrics[f"{name}_se"]
            if not is_resolved(r, name) and bound > 0:
                axes.plot(r.K, bound, "v", color=colour, markerfacecolor="none", mew=0.7)
        slope = fit_slope(results, name)
        text = f"{slope.value:+.2f} ± {slope.high - slope.value:.2f}" if slope else "unresolved"
        axes.annotate(
            text,
            (1, 1),
            (3, -9 * position),
            "axes fraction",
            "offset points",
            color=colour,
            size=7,
            va="top",
        )
    log_x(axes, (r.K for line in lines for r in line.results))
    log_y(axes)
    axes.set(xlabel="particles K", ylabel=AXIS_LABELS.get(name, "relative bias"))
