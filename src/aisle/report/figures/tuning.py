"""The validation score against each tuned key, with the chosen values marked."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes

from aisle.report.analysis.grouping import (
    UNSET,
    Runs,
    alike_except,
    free_keys,
    split,
    titled,
)
from aisle.report.analysis.scores import STUDY_ERROR, STUDY_SCORE, is_study
from aisle.report.analysis.tuning import Tuning, repeat_keys
from aisle.report.figures.canvas import (
    axis_label,
    log_x,
    log_y,
    new_panels,
    scored_with,
    stem_and_split,
    wrapped,
)
from aisle.report.figures.lines import (
    Line,
    by_size,
    line_sets,
    mean_and_error,
    runs_of,
    seeds_sentence,
    split_by_size,
    values_of,
)
from aisle.report.figures.looks import Picture, Styles
from aisle.report.words import SPLITS, key_words

ERROR_LABEL = "error of the mean"
MOST_PANELS = 12
MOST_TICKS = 7


def tuned_sentence(keys: Sequence[str]) -> str:
    if not keys:
        return ""
    return f"Each method has its own best {' and '.join(map(key_words, keys))} in each setting."


def tuning_figures(tuning: Tuning, styles: Styles) -> Iterator[Picture]:
    if not tuning.keys:
        return
    first = tuning.runs.index[0]
    study = is_study(first)
    own = (*tuning.keys, *tuning.compared)
    by_panel = [key for key in (("D", "K") if study else ("K",)) if key not in own]
    varied = (*by_panel, *tuning.method_keys, *repeat_keys(first))
    groups = alike_except(tuning.runs, (*varied, *free_keys(tuning.keys)))
    always = ("model", "optimiser", "weights") if study else ("model", "data")
    for group, setting in titled(groups, (*varied, *tuning.keys), always):
        for key in tuning.keys:
            if tuning.has_chosen(group) and values_of(group, key):
                for lines in line_sets(
                    group[group[key] != UNSET], styles, tuning.keys, tuning.compared
                ):
                    lines = [replace(line, label=line.name) for line in lines]
                    name = f"tuning-{group.index[0].settings.get('model', 'custom')}-{key}"
                    name = name.replace(".", "_")
                    yield from _pictures(
                        name, styles.title(name, setting), lines, key, by_panel, tuning
                    )


def _pictures(
    name: str, title: str, lines: list[Line], key: str, by_panel: list[str], tuning: Tuning
) -> Iterator[Picture]:
    """The score against one tuned `key`, in a panel for each value of the keys `by_panel`."""
    runs, others = runs_of(lines), [other for other in tuning.keys if other != key]
    study, parts = is_study(runs.index[0]), split_by_size(runs, by_panel)
    places = list(parts)
    by_place = [split(line.runs, by_panel) for line in lines]
    across = 3 if study and "K" in by_panel and runs["K"].nunique() > 2 else 2
    for start in range(0, len(places), MOST_PANELS):
        shown = places[start : start + MOST_PANELS]
        figure, panels = new_panels(title, lines, len(shown), across, height=2.2)
        for axes, place in zip(panels, shown, strict=True):
            positions = _x_axis(axes, values_of(runs, key))
            axes.set_ymargin(0.12)  # room for the crosses
            for index, (line, own) in enumerate(zip(lines, by_place, strict=True)):
                if place in own:
                    # The line passes through the chosen values of the other tuned keys.
                    slices = split(own[place], others).values()
                    drawn = next(filter(tuning.has_chosen, slices), own[place])
                    aside = 4 * (index - (len(lines) - 1) / 2)
                    _line(axes, drawn.groupby(drawn[key].map(positions)), line, tuning, aside)
            where = [f"{k} = {value}" for k, value in zip(by_panel, place, strict=True)][::-1]
            metric = tuning.scores[parts[place].index[0]].chooses
            how = scored_with(metric, parts[place].index)
            if not study:
                trained = [f"trained with {K}" if how else K for K in where]
                where = [f"On {SPLITS[stem_and_split(metric)[1]]} rows", *trained]
            axes.set_title(", ".join(where) + how)
            axes.set(
                xlabel=key_words(key),
                ylabel=ERROR_LABEL if metric == STUDY_ERROR else axis_label(metric),
            )
        if all(tuning.scores[result].ranks == STUDY_SCORE for result in runs.index):
            for D in {place[0] for place in shown}:
                log_y(*(axes for axes, place in zip(panels, shown, strict=True) if place[0] == D))
        yield Picture(name, title, _caption(runs, key, others, tuning), figure)


def _caption(runs: Runs, key: str, others: list[str], tuning: Tuning) -> str:
    if is_study(runs.index[0]):
        score = "It is the median final value over the half of the replicates that chooses."
    else:
        points = alike_except(
            runs.loc[[not tuning.scores[r].loses(r) for r in runs.index]], ["seed"]
        )
        score = seeds_sentence([*map(len, points)] or [1], "bars")
    held = f" Each line keeps its best {' and '.join(map(key_words, others))}." if others else ""
    return (
        f"The score that chooses, against the {key_words(key)}. {score} A ring marks the chosen "
        "value. A cross at the foot marks a value at which a run failed or diverged; that run is "
        f"not drawn.{held}"
    )


def _line(
    axes: Axes, by_value: Iterable[tuple[float, Runs]], line: Line, tuning: Tuning, aside: float
) -> None:
    """Draw one method's scores, its ring, and its crosses, which are moved `aside` by points."""
    points, colour = [], line.style["color"]
    for x, runs in by_value:
        chooser = tuning.scores[runs.index[0]]
        found = (chooser.choosing(r) for r in runs.index if not chooser.loses(r))
        scores = [score for score in found if math.isfinite(score)]
        mean, error = mean_and_error(scores or [math.nan])
        points.append((x, mean, error))
        if scores and tuning.has_chosen(runs):
            axes.plot(x, mean, "o", color=colour, markersize=9, markerfacecolor="none", mew=1)
        if len(scores) < len(runs):
            foot = ("data", "axes fraction")
            cross = axes.annotate("×", (x, 0), (aside, 0), foot, "offset points", color=colour)
            cross.set(ha="center", va="bottom", weight="bold")
    axes.errorbar(*np.array(points).T, **line.style)


def _x_axis(axes: Axes, values: list[str]) -> dict[str, float]:
    """Lay out the axis, and return each value's place on it."""
    places = np.array([by_size(value)[0] for value in values])
    logarithmic = False
    if not np.isfinite(places).all():
        places = np.arange(len(values), dtype=float)
        axes.set_xticks(places, [wrapped(value, 2.5 / len(values)) for value in values])
    elif logarithmic := 0 < 8 * places[0] <= places[-1]:
        log_x(axes, places[:: math.ceil(len(places) / MOST_TICKS)])
    elif len(places) <= MOST_TICKS:
        axes.set_xticks(places, values)
    # Set here, since a value whose runs all diverged has no point to widen the axis.
    low, high = np.log(places[[0, -1]]) if logarithmic else places[[0, -1]]
    limits = np.array([low, high]) + 0.08 * (high - low or 1) * np.array([-1, 1])
    axes.set_xlim(*(np.exp(limits) if logarithmic else limits))
    return dict(zip(values, places, strict=True))
