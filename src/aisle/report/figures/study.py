"""The paper's figures: the error of b against the step, in a K × D grid of panels."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from aisle.experiment.results.collect import Result
from aisle.report.analysis.grouping import (
    K_SCHEDULE,
    OPTIMISER_KEYS,
    WEIGHT_KEYS,
    alike_except,
    counts_particles,
    describe,
    free_keys,
    method_keys,
    titled,
)
from aisle.report.analysis.tuning import Tuning
from aisle.report.figures.canvas import few_markers, full_width, log_x, log_y, new_figure, wrapped
from aisle.report.figures.lines import (
    Line,
    figure_groups,
    line_sets,
    runs_of,
)
from aisle.report.figures.looks import Picture, Styles
from aisle.report.figures.tuning import ERROR_LABEL, tuned_sentence, tuning_figures
from aisle.scores.history import ERROR_FLOOR

PANEL_KEYS = ("K", "D")
FIGURE_KEYS = (*PANEL_KEYS, *OPTIMISER_KEYS, *WEIGHT_KEYS)
MOST_SUBFIGURES, MOST_COLUMNS = 4, 6
# In inches: above, below and to the left of a sub-figure's panels, and for a line of its note.
ABOVE, BELOW, LEFT, NOTE_HEIGHT = 0.38, 0.42, 0.62, 0.125
TOLERANCE = 0.1  # for lines to overlap: about their width, on an axis of a few powers of ten

Curves = list[tuple[Line, Result]]  # those of one panel
Place = tuple[int | None, int]  # K and D; a K that belongs to a line has no panel of its own


@dataclass(frozen=True)
class Subfigure:
    name: str
    panels: dict[Place, Curves]


def study_figures(tuning: Tuning, styles: Styles) -> Iterator[Picture]:
    for group, setting, own in figure_groups(tuning, FIGURE_KEYS, always=("model",)):
        first = group.index[0].settings
        name = f"study-{first.get('model', 'model')}"
        title, caption = styles.title(name, setting), _caption(first, own, styles)
        if tuning.keys:
            caption += f" {tuned_sentence(tuning.keys)} The replicates that chose it are included."
        at_equal_particles = "K" in tuning.compared and counts_particles(group.index)
        scheduled = all(K_SCHEDULE in result.settings for result in group.index)
        by_K = not ("K" in own or at_equal_particles or scheduled)
        for lines in line_sets(group, styles, own, tuning.compared):
            varied = (*PANEL_KEYS, *method_keys(), *tuning.method_keys)
            parts = [
                Subfigure(styles.words.title(part.name), part.panels)
                for part in _subfigures(lines, own, varied, by_K)
            ]
            for start in range(0, len(parts), MOST_SUBFIGURES):
                figure = _figure(title, lines, parts[start : start + MOST_SUBFIGURES])
                yield Picture(name, title, caption, figure)
    yield from tuning_figures(tuning, styles)


def _caption(settings: dict[str, str], own: tuple[str, ...], styles: Styles) -> str:
    keys = [key for key in ("N", "batch_size", "optimiser.schedule", "dtype") if key not in own]
    shared = styles.words.setting(describe((key, settings[key]) for key in keys))
    return (
        f"The error of the proposal's mean, |b − b*|: the median over {settings['replicates']} "
        f"replicates, with the quartiles shaded; {shared}. "
        f"Each row has one y axis. Errors below {ERROR_FLOOR:g} are drawn at it. Lines overlap "
        f"if their medians are within {TOLERANCE:.0%} at every step."
    )


def _subfigures(
    lines: list[Line], own: tuple[str, ...], varied: tuple[str, ...], by_K: bool
) -> list[Subfigure]:
    line_of = {result: line for line in lines for result in line.runs.index}
    parts = alike_except(runs_of(lines), (*varied, *free_keys(own)))
    always = ("optimiser", "weights")
    # The paper's order: sga before adam, and standard before regularised.
    parts.sort(key=lambda part: [part.index[0].settings.get(k, "") for k in always], reverse=True)
    subfigures = []
    for part, name in titled(parts, (*varied, *own), always):
        panels: dict[Place, Curves] = defaultdict(list)
        for result in part.index:
            panels[result.K if by_K else None, result.D].append((line_of[result], result))
        subfigures.append(Subfigure(name, dict(sorted(panels.items()))))
    return subfigures


def _figure(title: str, lines: list[Line], parts: list[Subfigure]) -> Figure:
    places = [place for part in parts for place in part.panels]
    Ks = sorted({K for K, _ in places}, key=lambda K: K or 0)
    in_particles = counts_particles(runs_of(lines).index)
    Ds = sorted({D for _, D in places})
    whole = full_width()
    across = 2 if len(parts) > 1 and 2 * len(Ks) <= MOST_COLUMNS * whole / 7 else 1
    width = whole / across
    panel_width = (width - LEFT) / len(Ks)
    names = [wrapped(part.name, width - 0.8) for part in parts]
    notes = [_note(part, width) for part in parts]
    above = ABOVE + NOTE_HEIGHT * max(name.count("\n") for name in names)
    below = BELOW + NOTE_HEIGHT * max(len(note.splitlines()) for note in notes)
    part_height = above + len(Ds) * min(max(0.72 * panel_width, 1.1), 2.6) + below
    body = part_height * math.ceil(len(parts) / across)
    figure = new_figure(title, lines, body)
    height, narrow = figure.get_figheight(), panel_width < 1.6

    for index, (part, name, note) in enumerate(zip(parts, names, notes, strict=True)):
        left, top = index % across * width + LEFT, body - index // across * part_height
        right, bottom = left - LEFT + width - 0.14, top - part_height + below
        middle = (left + right) / 2 / whole
        figure.text(middle, (top - 0.04) / height, name, ha="center", va="top", weight="bold")
        figure.text(
            (left - LEFT + 0.15) / whole,
            (bottom - BELOW + 0.05) / height,
            note,
            va="top",
            size="small",
        )
        box = {"left": left / whole, "right": right / whole, "wspace": 0.12, "hspace": 0.24}
        box |= {"top": (top - above) / height, "bottom": bottom / height}
        grid = figure.add_gridspec(len(Ds), len(Ks), **box)
        for row, D in enumerate(Ds):
            panels = [figure.add_subplot(grid[row, column]) for column in range(len(Ks))]
            for axes, K in zip(panels, Ks, strict=True):
                _panel(axes, part.panels.get((K, D), []), narrow, in_particles)
                place = f"K = {K}, D = {D}" if K else f"D = {D}"
                axes.set_title(place, y=1, size="small" if narrow else "medium")
                axes.set(xlabel="particles" if in_particles else "step", ylabel=ERROR_LABEL)
            log_y(*panels)
            for axes in panels:
                axes.label_outer()
    return figure


def _panel(axes: Axes, curves: Curves, narrow: bool, in_particles: bool) -> None:
    if not curves:
        axes.text(0.5, 0.5, "no finished run", ha="center", color="0.5", transform=axes.transAxes)
        axes.set_xticks([])
        return
    for index, (line, result) in enumerate(curves):
        steps = (result.particles if in_particles else result.steps)[1:]  # a log axis has no step 0
        low, median, high = _errors(result)
        marked = few_markers(index, len(curves)) if np.isfinite(median).sum() > 1 else None
        width, size = (0.9, 2.5) if narrow else (1.2, 3.5)
        axes.plot(steps, median, markevery=marked, linewidth=width, markersize=size, **line.style)
        colour = line.style["color"]
        axes.fill_between(steps, low, high, where=np.isfinite(high), color=colour, alpha=0.13, lw=0)
    log_x(axes, [10**i for i in range(len(str(steps[-1])))])
    if narrow:
        axes.get_xticklabels()[0].set_visible(False)  # it would touch its neighbour's last
    axes.margins(x=0)
    if diverged := sum(int(result.metrics.get("diverged", 0)) for _, result in curves):
        text = f"{diverged} diverged"
        axes.text(0.03, 0.04, text, color="firebrick", size="small", transform=axes.transAxes)


def _errors(result: Result) -> np.ndarray:
    """The quartiles of b_error after step 0, no lower than the floor."""
    return np.maximum(result.curves["b_error"][:, 1:], ERROR_FLOOR)


def _note(part: Subfigure, width: float) -> str:
    """A sentence for each set of lines that lie on top of each other. Empty if all are apart."""
    places = defaultdict(list)
    for place, curves in part.panels.items():
        for names in _overlapping({line.name: _errors(result)[1] for line, result in curves}):
            places[names].append(place)
    sentences = (
        f"{_listed(names, 'and')} overlap {_name_places(own, list(part.panels))}."
        for names, own in places.items()
    )
    return "\n".join(wrapped(sentence, 1.25 * width) for sentence in sentences)  # a smaller type


def _overlapping(curves: dict[str, np.ndarray]) -> list[tuple[str, ...]]:
    """The sets of names whose curves are all close to each other."""

    def close(a: np.ndarray, b: np.ndarray) -> bool:
        return a.shape == b.shape and np.isfinite(a).any() and np.allclose(a, b, TOLERANCE, 0)

    sets: list[list[str]] = []
    for name, curve in curves.items():
        if joined := next((s for s in sets if all(close(curve, curves[n]) for n in s)), None):
            joined.append(name)
        else:
            sets.append([name])
    return [tuple(names) for names in sets if len(names) > 1]


def _name_places(places: list[Place], every: list[Place]) -> str:
    """Panels in words, as in "at K = 1 or 10, and at K = 100 with D = 2"."""
    if places == every:
        return "in every panel"
    Ks_of_Ds = defaultdict[tuple, list[int]](list)
    for K in dict.fromkeys(K for K, _ in places):
        Ds, all_Ds = (tuple(D for k, D in some if k == K) for some in (places, every))
        Ks_of_Ds[() if Ds == all_Ds else Ds] += [K] if K else []
    parts = (
        " with ".join(f"{key}\xa0=\xa0{_listed(own, 'or')}" for key, own in named.items() if own)
        for named in ({"K": Ks, "D": Ds} for Ds, Ks in Ks_of_Ds.items())
    )
    return "at " + ", and at ".join(parts)


def _listed(items: Sequence[object], last_joint: str) -> str:
    *others, last = map(str, items)
    return f"{', '.join(others)} {last_joint} {last}" if others else last
