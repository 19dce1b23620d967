"""A fitted model's gradients against K: each run's own, and several estimators' at one run."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np
from matplotlib.axes import Axes

from aisle.experiment.results.collect import Result
from aisle.experiment.store.scores import SNR_BY_K
from aisle.report.analysis.grouping import describe
from aisle.report.analysis.tuning import Tuning
from aisle.report.figures.canvas import log_x, log_y, new_panels, wrapped
from aisle.report.figures.lines import (
    Line,
    figure_groups,
    line_sets,
    mean_and_error,
    runs_of,
    seeds_sentence,
)
from aisle.report.figures.looks import Picture, Styles

PARTS = {"phi": "The proposal's gradient", "theta": "The model's gradient"}
STATISTICS = {"snr": "signal-to-noise ratio", "variance": "variance", "bias": "relative bias"}
MOST_CHECKPOINTS = 6


def gradient_figures(tuning: Tuning, styles: Styles) -> Iterator[Picture]:
    yield from _at_each_runs_end(tuning, styles)
    scored = [result for result in tuning.finished.index if "K" in result.score_options("snr")]
    for result in scored[:MOST_CHECKPOINTS]:
        picture = _at_one_checkpoint(result, tuning, styles)
        if len(scored) > MOST_CHECKPOINTS:
            rest = f" Only {MOST_CHECKPOINTS} of {len(scored)} such runs are drawn; use `--where`."
            picture = replace(picture, caption=picture.caption + rest)
        yield picture


def _at_each_runs_end(tuning: Tuning, styles: Styles) -> Iterator[Picture]:
    for group, setting, own in figure_groups(tuning, ("K", "seed"), always=("model", "data")):
        scored = group.loc[
            [any(m.startswith("gradients/") for m in r.metrics) for r in group.index]
        ]
        if not len(scored):
            continue
        name = f"gradients-{group.index[0].settings.get('model', 'custom')}"
        for lines in line_sets(scored, styles, own, tuning.compared):
            runs, title = runs_of(lines).index, styles.title(name, setting)
            panels = [
                (metric, PARTS[part], STATISTICS[statistic])
                for statistic, part in product(STATISTICS, PARTS)
                for metric in [f"gradients/{part}_{statistic}"]
                if any(result.metrics.get(metric, math.nan) > 0 for result in runs)
            ]
            figure, places = new_panels(title, lines, len(panels))
            for axes, (metric, part, statistic) in zip(places, panels, strict=True):
                for line in lines:
                    _draw_means(axes, line, metric)
                log_x(axes, (result.K for result in runs))
                log_y(axes)
                axes.set(title=part, xlabel="particles K", ylabel=statistic)
            seeds = (len(at_K) for line in lines for _, at_K in line.runs.groupby("K"))
            caption = "Each run's gradient, at its own final parameters. " + seeds_sentence(
                seeds, "bars"
            )
            yield Picture(name, title, caption, figure)


def _draw_means(axes: Axes, line: Line, metric: str) -> None:
    """Draw a metric's mean over seeds against K, with one standard error."""
    by_K = dict(list(line.runs.groupby(lambda result: result.K)))
    values = ([r.metrics.get(metric, math.nan) for r in runs.index] for runs in by_K.values())
    means, errors = np.transpose([mean_and_error(seeds) for seeds in values])
    axes.errorbar(list(by_K), means, errors, **line.style)


def _at_one_checkpoint(result: Result, tuning: Tuning, styles: Styles) -> Picture:
    record, metrics = result.score_options("snr"), result.metrics
    Ks = sorted(set(map(int, record["K"].split(","))))
    names = [name.rpartition(".")[2] for name in record["estimators"].split(",")]
    names = [n for n in names if any(m.startswith(f"{SNR_BY_K}/{n}/") for m in metrics)]
    words = styles.words.distinct_methods(names)
    lines = [Line(w, w, styles.line(n), tuning.finished) for n, w in zip(names, words, strict=True)]
    parts = [p for p in PARTS if any(m.startswith(SNR_BY_K) and p + "_snr" in m for m in metrics)]
    name = f"snr-{result.settings.get('model', 'custom')}"
    title = styles.title(
        name, describe((k, result.settings[k]) for k in ("model", "data") if k in result.settings)
    )
    figure, places = new_panels(title, lines, len(parts), height=2.4)
    for axes, part in zip(places, parts, strict=True):
        for estimator, line in zip(names, lines, strict=True):
            keys = [f"{SNR_BY_K}/{estimator}/{K}/{part}_snr" for K in Ks]
            values = np.array([metrics.get(key, math.nan) for key in keys])
            errors = np.array([metrics.get(f"{key}_se", math.nan) for key in keys])
            is_clear = values > 2 * errors
            axes.errorbar(Ks, np.where(is_clear, values, math.nan), errors, **line.style)
            bounds = np.where(is_clear, math.nan, values + 2 * errors)
            axes.plot(Ks, bounds, "v", color=line.style["color"], markerfacecolor="none", mew=0.7)
        log_x(axes, Ks)
        log_y(axes)
        axes.set(title=wrapped(PARTS[part], 3), xlabel="particles K", ylabel=STATISTICS["snr"])
    caption = (
        "Every estimator is measured at the final parameters, weighting and β of one run, which "
        f"{styles.words.method(result.estimator)} trained with K = {result.K} and seed "
        f"{result.settings['seed']}. Bars are one standard error. A hollow triangle is an upper "
        "bound, where the ratio cannot be told from zero."
    )
    return Picture(name, title, caption, figure)
