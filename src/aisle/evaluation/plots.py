"""The plot that a run keeps of its own curves."""

from pathlib import Path

import numpy as np

from aisle.evaluation.history import History, stacked
from aisle.evaluation.quartiles import ERROR_FLOOR, quartiles


def plot_curves(history: History, names: list[str], folder: Path, label: str, log: bool) -> None:
    from matplotlib.figure import Figure  # a sweep with nothing left to train draws nothing

    figure = Figure(figsize=(6, 4))
    axes = figure.add_axes((0.14, 0.13, 0.82, 0.83))
    for name in names:
        values = quartiles(stacked(history, name))
        low, median, high = values.clip(min=ERROR_FLOOR) if log else values
        (line,) = axes.plot(list(history), median, label=name)
        axes.fill_between(list(history), low, high, color=line.get_color(), alpha=0.2, linewidth=0)
    if log and any(np.isfinite(line.get_ydata()).any() for line in axes.lines):
        axes.set_yscale("log")
        axes.minorticks_off()
        axes.yaxis.set_major_formatter("{x:g}")
    axes.set(xlabel="step", ylabel=label)
    axes.legend(loc="best")
    figure.savefig(folder / "curves.png", dpi=110)
