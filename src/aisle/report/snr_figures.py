"""Signal-to-noise ratio, variance and bias against K."""

from collections.abc import Iterator
from functools import partial

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from aisle.experiment.results.collect import Result
from aisle.report.grouping import (
    LINE_KEYS,
    WEIGHT_KEYS,
    alike_except,
    distinguish,
    group_by,
    line_labels,
)
from aisle.report.slopes import SMALLEST_K, STATISTICS, fit_slope, is_resolved, no_decay_verdict
from aisle.report.style import Picture, Styles, log_x, log_y

ROW_KEYS = ("K", *LINE_KEYS)
FIGURE_KEYS = (*ROW_KEYS, *WEIGHT_KEYS)
CAPTION = (
    "The φ-gradient at one point near the optimum. Bars are 95% intervals. A hollow triangle is an "
    "upper bound, where the estimate is within three standard errors of zero. The numbers are the "
    f"slopes for K ≥ {SMALLEST_K}, with their 95% intervals."
)


def snr_figures(results: list[Result], styles: Styles) -> Iterator[Picture]:
    groups = alike_except(results, FIGURE_KEYS)
    for group, difference in zip(groups, distinguish(groups, FIGURE_KEYS), strict=True):
        title = ", ".join(filter(None, ["The gradient against K", difference]))
        rows, labels = alike_except(group, ROW_KEYS), line_labels(group)
        height = 3.6 * len(rows) + 0.8
        figure = Figure(figsize=(16, height))
        figure.set_layout_engine("constrained", rect=(0, 0, 1, 1 - 0.75 / height))
        figure.text(0.5, 1 - 0.1 / height, title, ha="center", va="top", size=12)
        styles.legend(figure, labels.values(), 1 - 0.35 / height)
        grid = figure.subplots(len(rows), len(STATISTICS), squeeze=False)
        names = distinguish(rows, ROW_KEYS, always=("weights",))
        for row, row_name, panels in zip(rows, names, grid, strict=True):
            lines = group_by(row, partial(_label, labels))
            panels[0].set_ylabel(row_name)
            for axes, name in zip(panels, STATISTICS, strict=True):
                _panel(axes, lines, name, styles)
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


def _panel(axes: Axes, lines: dict[str, list[Result]], name: str, styles: Styles) -> None:
    for position, label in enumerate(styles.order(lines)):
        style, results = styles.line(label), sorted(lines[label], key=lambda result: result.K)
        clear = [r for r in results if is_resolved(r, name)]
        values, errors = ([r.metrics[key] for r in clear] for key in (name, f"{name}_se"))
        axes.errorbar([r.K for r in clear], values, [1.96 * e for e in errors], marker=".", **style)
        for r in results:
            bound = r.metrics[name] + 2 * r.metrics[f"{name}_se"]
            if not is_resolved(r, name) and bound > 0:
                axes.plot(r.K, bound, "v", color=style["color"], markerfacecolor="none")
        slope = fit_slope(results, name)
        text = f"{slope.value:+.2f} ± {slope.high - slope.value:.2f}" if slope else "unresolved"
        axes.text(
            1.02, 0.95 - 0.07 * position, text, color=style["color"], transform=axes.transAxes
        )
    log_x(axes, (r.K for results in lines.values() for r in results))
    log_y(axes)
    axes.set(xlabel="K", title=STATISTICS[name])
