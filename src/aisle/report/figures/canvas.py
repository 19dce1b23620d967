"""A figure as wide as a paper's text, with its title and legend, and the look of its axes."""

import math
import re
import textwrap
from collections.abc import Iterable, Sequence

import numpy as np
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.cbook import is_math_text
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.lines import Line2D
from matplotlib.textpath import text_to_path
from matplotlib.ticker import LogLocator, NullLocator

from aisle.experiment.results.collect import Result
from aisle.experiment.store.scores import CORRECTED, TIGHT
from aisle.report.analysis.scores import IN_NATS, LIKELIHOOD, split_of, without_split
from aisle.report.figures.lines import Line
from aisle.report.words import MATH, METRICS
from aisle.scores.tight import EXACT

HANDLE_WIDTH, NAME_WIDTH = 0.6, 1.7  # in inches
NARROW = 4.5  # a figure for one column has its panels one above another
LOG_TICKS = {100: (1,), 4: (1, 2, 5), 2: (1, 2, 3, 4, 6, 8)}  # by the least span of an axis
PARTICLES_LABEL = "particles drawn for a row"


def full_width() -> float:
    return float(rcParams["figure.figsize"][0])


def text_height() -> float:
    """Of a line, in inches."""
    return 0.0206 * float(rcParams["font.size"])


def new_figure(title: str, lines: Sequence[Line], body_height: float) -> Figure:
    """A figure with its title and legend, and `body_height` inches below them for panels."""
    width = full_width()
    title, labels = wrapped(title, 0.88 * width), [wrapped(line.label, width - 1) for line in lines]
    widest = max(map(_inches, "\n".join(labels).splitlines()))
    rows = math.ceil(len(lines) / max(int(width / (HANDLE_WIDTH + widest)), 1))
    title_height = text_height() * (1.4 + title.count("\n") if title else 0.3)
    legend_height = text_height() * (0.7 + rows + "".join(labels).count("\n"))
    height = body_height + title_height + legend_height
    figure = Figure(figsize=(width, height))
    figure.text(0.5, 1 - 0.07 / height, title, ha="center", va="top", size="large")
    figure.legend(
        [Line2D([], [], **line.style) for line in lines],
        labels,
        loc="upper center",
        bbox_to_anchor=(0.5, 1 - title_height / height),
        ncols=math.ceil(len(lines) / rows),
        frameon=False,
        handlelength=3.2,
        columnspacing=1,
        borderaxespad=0,
    )
    return figure


def new_panels(
    title: str, lines: Sequence[Line], count: int, across: int = 2, height: float = 2.0
) -> tuple[Figure, list[Axes]]:
    """A figure with `count` empty panels, each `height` inches high."""
    if count == 1:
        across, height = 1, 1.3 * height
    across = 1 if full_width() < NARROW else min(across, count)
    down = math.ceil(count / across)
    figure = new_figure(title, lines, down * height)
    top = down * height / figure.get_figheight()
    side = 0.15 if across == 1 and full_width() >= NARROW else 0
    figure.set_layout_engine("constrained", rect=(side, 0, 1 - 2 * side, top), wspace=0.05)
    grid = figure.add_gridspec(down, across)
    return figure, [figure.add_subplot(grid[index]) for index in range(count)]


def wrapped(text: str, inches: float) -> str:
    """Text in lines of this width. No formula is broken, and no dollar sign starts one."""
    letters = max(6, int(inches / (0.0085 * rcParams["font.size"])))
    formulas = re.findall(f"{MATH}(.*?){MATH}", text)
    text = re.sub(f"{MATH}.*?{MATH}", MATH, text.replace(" = ", "\xa0=\xa0"))
    text = textwrap.fill(text, letters, break_on_hyphens=False).replace("\xa0", " ")
    if rcParams["text.parse_math"]:
        text = text.replace("$", r"\$")
    return re.sub(MATH, lambda _: f"${formulas.pop(0)}$", text)


def _inches(line: str) -> float:
    is_math = rcParams["text.parse_math"] and is_math_text(line)
    return float(
        text_to_path.get_text_width_height_descent(line, FontProperties(), is_math)[0] / 72
    )


def stem_and_split(metric: str) -> tuple[str, str]:
    """Part a metric's name from its split. One that names no split is measured on training rows."""
    stem = without_split(metric)
    return stem, "train" if stem == metric else split_of(metric)


def axis_label(metric: str) -> str:
    stem = stem_and_split(metric)[0]
    return wrapped(METRICS.get(stem, stem), 1.7) + ("\n(nats per row)" if stem in IN_NATS else "")


def scored_with(metric: str, results: Iterable[Result]) -> str:
    """How a likelihood was found, as the last line of a panel's title. Empty for other metrics."""
    stem, ways = stem_and_split(metric)[0], set()
    for result in results:
        if stem == LIKELIHOOD and (K := result.settings.get("evaluation_K")):
            ways.add(f"scored with K = {K}")
        elif stem in (TIGHT, CORRECTED) and (method := result.score_options("tight").get("method")):
            ways.add("computed exactly" if method in EXACT else f"scored by {method}")
    return "".join(f"\n{way}" for way in sorted(ways))


def few_markers(index: int, count: int) -> tuple[float, float]:
    """`markevery` for one of several curves, staggered so that no marker hides another."""
    return 0.3 * (index + 0.5) / count, 0.3


def log_y(*panels: Axes) -> None:
    """Give the panels one logarithmic y axis."""
    first, *others = panels
    for axes in others:
        axes.sharey(first)
    drawn = [np.asarray(line.get_ydata(), float) for axes in panels for line in axes.lines]
    if not any(np.isfinite(values).any() for values in drawn):
        first.set_ylim(0.1, 10)
    first.set_yscale("log")
    first.autoscale_view(scalex=False)
    low, high = first.get_ylim()
    subs = next((own for span, own in LOG_TICKS.items() if high / low > span), range(1, 10))
    first.yaxis.set_major_locator(LogLocator(subs=tuple(subs), numticks=6))
    first.yaxis.set_minor_locator(NullLocator())
    first.yaxis.set_major_formatter(lambda y, _: f"{y:g}".replace("e-0", "e-"))


def log_x(axes: Axes, ticks: Iterable[float]) -> None:
    axes.set_xscale("log")
    ordered = sorted(set(ticks))
    axes.set_xticks(ordered, [f"{t / 1000:g}k" if t % 1000 == 0 else f"{t:g}" for t in ordered])
    axes.xaxis.set_minor_locator(NullLocator())
    if len(ordered) == 1:
        axes.set_xlim(ordered[0] / 2, ordered[0] * 2)
