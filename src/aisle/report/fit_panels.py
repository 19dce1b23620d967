"""The two kinds of panel for fits: a final value as intervals, and a curve with its band."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
from matplotlib.axes import Axes

from aisle.experiment.results.collect import Result
from aisle.experiment.store.formats import SECONDS
from aisle.report.canvas import few_markers, log_x, wrapped
from aisle.report.grouping import group_by
from aisle.report.lines import Line
from aisle.report.seeds import mean_and_error, mean_curve

SPLITS = {"train": "training", "validation": "validation", "test": "test"}
QUANTITIES = {
    "log_likelihood": "log-likelihood (nats per row)",
    "bound": "bound (nats per row)",
    "ess": "ESS (particles)",
    "active_units": "active units (count)",
}
SKIPPED_SHARE = 0.05  # the first steps would set the scale


def stem_and_split(metric: str) -> tuple[str, str]:
    """A metric that names no split is measured on training rows."""
    stem, _, split = metric.rpartition("/")
    return (stem, split) if stem and split in SPLITS else (metric, "train")


def axis_label(metric: str) -> str:
    stem = stem_and_split(metric)[0]
    return QUANTITIES.get(stem) or wrapped(stem, 1.6)


def rows_of(metric: str) -> str:
    return f"{SPLITS[stem_and_split(metric)[1]]} rows"


def varies(values: Iterable[float]) -> bool:
    finite = [value for value in values if math.isfinite(value)]
    return bool(finite) and not math.isclose(min(finite), max(finite), rel_tol=1e-6)


def final_panel(
    axes: Axes, lines: Sequence[Line], metric: str, Ks: Sequence[int], named: bool = True
) -> None:
    """Against K if there are several `Ks`; otherwise each line has a row, perhaps `named`."""
    axes.set_title(f"Final, on {rows_of(metric)}")
    for index, line in enumerate(lines):
        if len(Ks) > 1:
            by_K = dict(sorted(group_by(line.results, lambda result: result.K).items()))
            mean, error = np.transpose([_final(runs, metric) for runs in by_K.values()])
            aside = (Ks[-1] / Ks[0]) ** (0.008 * (index - (len(lines) - 1) / 2))
            axes.errorbar(aside * np.array(list(by_K)), mean, error, **line.style)
        else:
            mean, error = _final(line.results, metric)
            axes.errorbar(mean, index, xerr=error, **line.style)
    if len(Ks) > 1:
        log_x(axes, Ks)
        axes.set(xlabel="particles K", ylabel=axis_label(metric))
    else:
        axes.set_yticks(range(len(lines)), [wrapped(line.name, 1.7) for line in lines])
        axes.set(ylim=(len(lines) - 0.5, -0.5), xlabel=axis_label(metric))
        axes.locator_params(axis="x", nbins=4)
        axes.tick_params(labelleft=named)


def curve_panel(
    axes: Axes, lines: Sequence[Line], metric: str, K: int | None, timed: bool = False
) -> None:
    """The runs with this `K`, or all if it is None; against seconds if `timed`."""
    shown = [[r for r in line.results if K in (None, r.K) and metric in r.curves] for line in lines]
    start = SKIPPED_SHARE * min((r.steps[-1] for runs in shown for r in runs), default=0)
    for index, (line, runs) in enumerate(zip(lines, shown, strict=True)):
        if not runs or (timed and any(SECONDS not in r.curves for r in runs)):
            continue
        curves = []
        for result in runs:
            x, late = result.curves[SECONDS] if timed else result.steps, result.steps >= start
            curves.append((x[late], result.curves[metric][late]))
        x, mean, error = mean_curve(curves)
        marked = few_markers(index, len(lines)) if np.isfinite(mean).sum() > 1 else None
        axes.plot(x, mean, markevery=marked, **line.style)
        axes.fill_between(x, mean - error, mean + error, color=line.style["color"], alpha=0.2, lw=0)
    axes.set(xlabel="training time (s)" if timed else "step", ylabel=axis_label(metric))
    axes.set_title(f"On {rows_of(metric)}" + (f", K = {K}" if K else ""))
    axes.locator_params(axis="x", nbins=5)


def _final(results: list[Result], metric: str) -> tuple[np.ndarray, np.ndarray]:
    return mean_and_error([result.metrics.get(metric, math.nan) for result in results])
