"""The plot that a run keeps of its own curves."""

import zlib
from contextlib import AbstractContextManager
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from aisle.scores.history import ERROR_FLOOR, History, quartiles, stacked

CURVES_PLOT, DPI = "curves.png", 110


def plain_style() -> AbstractContextManager:
    """Use matplotlib's defaults and not matplotlibrc, and read no name as a formula."""
    from matplotlib.style import context  # a sweep with nothing left to train draws nothing

    return context({"text.parse_math": False}, after_reset=True)


def plot_curves(history: History, names: list[str], path: Path, label: str, log: bool) -> None:
    """Plot each metric's median over the replicates, in a band between its quartiles."""
    with plain_style():
        _plot(history, names, path, label, log)


def _plot(history: History, names: list[str], path: Path, label: str, log: bool) -> None:
    from matplotlib.image import imsave

    curves = [quartiles(stacked(history, name)) for name in names]
    curves = [values.clip(min=ERROR_FLOOR) if log else values for values in curves]
    log = log and any(np.isfinite(median).any() for _, median, _ in curves)
    axes, background = _axes(tuple(names), label, log)
    for band in list(axes.collections):
        band.remove()
    for line, (_, median, _) in zip(axes.lines, curves, strict=True):
        line.set_data(list(history), median)
    axes.relim()
    for line, (low, _, high) in zip(axes.lines, curves, strict=True):
        axes.fill_between(list(history), low, high, color=line.get_color(), alpha=0.2, linewidth=0)
    axes.autoscale_view()
    canvas = axes.figure.canvas
    canvas.restore_region(background)
    axes.figure.draw_artist(axes)
    imsave(path, canvas.buffer_rgba(), dpi=DPI, pil_kwargs={"compress_type": zlib.Z_RLE})


@cache  # a sweep's plots differ only in their curves and ticks
def _axes(names: tuple[str, ...], label: str, log: bool) -> tuple[Any, Any]:
    """Empty axes, and a picture of their legend and labels on which to draw them."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    canvas = FigureCanvasAgg(figure := Figure(figsize=(6, 4), dpi=DPI))
    axes = figure.add_axes((0.14, 0.13, 0.82, 0.78), xlabel="step", ylabel=label)
    for name in names:
        axes.plot([], [], label=name)
    if log:
        axes.set_yscale("log")
        axes.minorticks_off()
        axes.yaxis.set_major_formatter("{x:g}")
    # Fixed places spare a search, and measuring every tick's label.
    key = axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=len(names), frameon=False)
    axes.xaxis.set_label_coords(0.5, -0.09)
    axes.yaxis.set_label_coords(-0.125, 0.5)
    axes.set_title("", y=1)
    for fixed in (figure.patch, key, axes.xaxis.label, axes.yaxis.label):
        figure.draw_artist(fixed)
        fixed.set_visible(False)
    return axes, canvas.copy_from_bbox(figure.bbox)
