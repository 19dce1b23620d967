"""One look for every figure, and one colour for each estimator."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, cast

import matplotlib as mpl
import numpy as np
import seaborn as sns
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullLocator

PALETTE = sns.color_palette("colorblind")
DASHES: list[Any] = ["-", (0, (4, 1.5)), (0, (1, 1)), (0, (5, 1, 1, 1)), (0, (8, 2))]

# Places in the palette. Estimators that coincide at K = 1 differ in their dashes too.
PLACES = {
    "iwae": (7, 0),
    "aisle_kl": (0, 0),
    "aisle_chi2": (9, 1),
    "aisle_kl_norep": (3, 0),
    "aisle_chi2_norep": (1, 1),
    "rws_dreg": (2, 0),
    "iwae_stl": (0, 2),
    "iwae_dreg": (9, 3),
    "rws": (3, 2),
    "vimco": (4, 0),
    "reinforce": (5, 0),
}
SPARE_COLOURS = (6, 8, 4, 5, 2, 1)


@dataclass(frozen=True)
class Picture:
    name: str
    title: str
    caption: str
    figure: Figure


class Styles:
    """Line styles for a whole report, so that a label looks the same in each of its figures."""

    def __init__(self) -> None:
        self._places = dict(PLACES)

    def line(self, label: str) -> dict[str, Any]:
        if label not in self._places:
            lap, spare = divmod(len(self._places) - len(PLACES), len(SPARE_COLOURS))
            self._places[label] = (SPARE_COLOURS[spare], (4 - lap) % len(DASHES))
        colour, dash = self._places[label]
        return {"color": PALETTE[colour], "linestyle": DASHES[dash], "linewidth": 1.5}

    def order(self, labels: Iterable[str]) -> list[str]:
        known = list(PLACES)
        return sorted(set(labels), key=lambda s: (known.index(s) if s in known else len(known), s))

    def legend(self, figure: Figure, labels: Iterable[str], top: float) -> None:
        ordered = self.order(labels)
        handles = [Line2D([], [], **self.line(label)) for label in ordered]
        across = max(1, int(figure.get_figwidth() / (0.55 + 0.07 * max(map(len, ordered)))))
        place = {"loc": "upper center", "bbox_to_anchor": (0.5, top), "ncols": across}
        figure.legend(handles, ordered, frameon=False, columnspacing=1.2, **cast(Any, place))


@contextmanager
def theme() -> Iterator[None]:
    # A user's label with dollar signs is text, not a formula.
    own: Any = {"text.parse_math": False, "grid.color": "0.92", "pdf.fonttype": 42}
    with mpl.rc_context({**sns.axes_style("whitegrid"), **sns.plotting_context("paper"), **own}):
        yield


def log_y(axes: Axes) -> None:
    if not any(np.isfinite(line.get_ydata(orig=False)).any() for line in axes.lines):
        axes.set_ylim(0.1, 10)
    axes.set_yscale("log")
    low, high = axes.get_ylim()
    subs = (1,) if high / low > 100 else (1, 2, 5) if high / low > 4 else range(1, 10)
    axes.yaxis.set_major_locator(LogLocator(subs=tuple(subs), numticks=6))
    axes.yaxis.set_minor_locator(NullLocator())
    axes.yaxis.set_major_formatter(lambda y, _: f"{y:g}".replace("e-0", "e-"))


def log_x(axes: Axes, ticks: Iterable[int]) -> None:
    axes.set_xscale("log")
    ordered = sorted(set(ticks))
    axes.set_xticks(ordered, [f"{t // 1000}k" if t % 1000 == 0 else str(t) for t in ordered])
    axes.xaxis.set_minor_locator(NullLocator())
