"""Compare estimators across K and seeds, for models fitted to data."""

import math
from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from aisle.experiment.results.collect import Result
from aisle.report.grouping import LINE_KEYS, alike_except, distinguish, group_by, line_labels
from aisle.report.style import Picture, Styles, log_x

FIGURE_KEYS = ("K", "seed", *LINE_KEYS)
ACROSS = 3
CAPTION = (
    "Final values against K, then the K-particle bound during training, in nats per row. "
    "Each dot and each curve is one seed; lines across K join the seeds' means."
)


def fit_figures(results: list[Result], styles: Styles) -> Iterator[Picture]:
    groups = alike_except(results, FIGURE_KEYS)
    titles = distinguish(groups, FIGURE_KEYS, always=("model", "data"))
    for group, title in zip(groups, titles, strict=True):
        model = group[0].settings.get("model", "custom")
        if sound := [result for result in group if not result.metrics["diverged"]]:
            lost = f" Diverged runs are left out: {len(group) - len(sound)} of {len(group)}."
            caption = CAPTION + (lost if len(sound) < len(group) else "")
            yield Picture(f"fit-{model}", title, caption, _figure(sound, styles, title))


def _figure(group: list[Result], styles: Styles, title: str) -> Figure:
    labels, first = line_labels(group), group[0]
    likelihood = "log_likelihood/" + ("test" if "log_likelihood/test" in first.metrics else "train")
    bound = "bound/validation" if "bound/validation" in first.curves else "bound/train"
    finals = [likelihood, *(name for name in first.curves if not name.startswith("bound/"))]
    Ks = sorted({result.K for result in group})
    down = math.ceil((len(finals) + len(Ks)) / ACROSS)
    height = 2.8 * down + 0.8
    figure = Figure(figsize=(3.5 * ACROSS, height), layout="constrained")
    figure.set_layout_engine("constrained", rect=(0, 0, 1, 1 - 0.8 / height))
    figure.text(0.5, 1 - 0.1 / height, title, ha="center", va="top", size=12, wrap=True)
    styles.legend(figure, labels.values(), 1 - 0.35 / height)

    lines = group_by(group, lambda result: labels[result.run.id])
    for index, name in enumerate(finals):
        axes = figure.add_subplot(down, ACROSS, index + 1)
        for label in styles.order(lines):
            _against_K(axes, lines[label], name, styles.line(label))
        log_x(axes, Ks)
        axes.set(xlabel="K", title=name)
        axes.ticklabel_format(axis="y", useOffset=False)
    for index, K in enumerate(Ks, len(finals)):
        axes = figure.add_subplot(down, ACROSS, index + 1)
        for result in (result for result in group if result.K == K):
            late = result.steps >= result.steps[-1] // 20  # the first steps would set the scale
            style = styles.line(labels[result.run.id])
            axes.plot(result.steps[late], result.curves[bound][late], **style)
        axes.set(xlabel="step", title=f"{bound}, K = {K}")
        axes.ticklabel_format(useOffset=False)
        axes.locator_params(axis="x", nbins=5)
    return figure


def _against_K(axes: Axes, results: list[Result], name: str, style: dict) -> None:
    by_K = sorted(group_by(results, lambda result: result.K).items())
    values = {K: [result.metrics.get(name, math.nan) for result in runs] for K, runs in by_K}
    axes.plot(list(values), [np.mean(seeds) for seeds in values.values()], **style)
    for K, seeds in values.items():
        axes.plot([K] * len(seeds), seeds, "o", color=style["color"], markersize=4, alpha=0.8)
