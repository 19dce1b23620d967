"""The validation score against each tuned key, with the chosen values marked."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.axes import Axes

from aisle.experiment.results.collect import Result
from aisle.report.analysis.grouping import LINE_KEYS, alike_except
from aisle.report.analysis.tuning import (
    Tuning,
    free_keys,
    is_lost,
    is_study,
    repeat_keys,
    validation_score,
)
from aisle.report.figures.canvas import log_x, log_y, new_panels, wrapped
from aisle.report.figures.fit import axis_label
from aisle.report.figures.lines import (
    Line,
    by_size,
    by_values,
    legible_sets,
    lines_of,
    mean_and_error,
    seeds_sentence,
    titles,
)
from aisle.report.figures.style import Picture, Styles

ERROR_LABEL = "mean |b − b*|"
MOST_PANELS = 12
MOST_TICKS = 7


def tuned_sentence(keys: Sequence[str]) -> str:
    if not keys:
        return ""
    return f"Each estimator has its own best {' and '.join(keys)} in each setting."


def tuning_figures(tuning: Tuning, styles: Styles) -> Iterator[Picture]:
    if not tuning.keys:
        return
    study, chosen = is_study(tuning.tried[0]), {result.run.id for result in tuning.chosen}
    by_panel = [key for key in (("D", "K") if study else ("K",)) if key not in tuning.keys]
    free = (*by_panel, *LINE_KEYS, *repeat_keys(tuning.tried[0]), *free_keys(tuning.keys))
    groups = alike_except([*tuning.tried, *tuning.failed], free)
    always = ("model", "optimiser", "weights") if study else ("model", "data")
    names = titles(
        groups, (*by_panel, *LINE_KEYS, *repeat_keys(groups[0][0]), *tuning.keys), always
    )
    for group, title in zip(groups, names, strict=True):
        if not any(result.run.id in chosen for result in group):
            continue
        for key in tuning.keys:
            others = [other for other in tuning.keys if other != key]
            runs = [result for result in group if key in result.settings]
            for lines in legible_sets(lines_of(runs, styles, tuning.keys)) if runs else ():
                lines = [Line(line.name, line.name, line.style, line.results) for line in lines]
                yield from _pictures(title, lines, key, others, by_panel, chosen)


def _pictures(
    title: str,
    lines: list[Line],
    key: str,
    others: list[str],
    by_panel: list[str],
    chosen: set[str],
) -> Iterator[Picture]:
    runs = [result for line in lines for result in line.results]
    study, values = is_study(runs[0]), sorted({r.settings[key] for r in runs}, key=by_size)
    criterion = next((result.criterion for result in runs if result.criterion), "bound")
    places = sorted(by_values(runs, by_panel), key=lambda place: [*map(by_size, place)])
    cells = [by_values(line.results, by_panel) for line in lines]
    across = min(len({result.K for result in runs}), 3) if study and "K" in by_panel else 2
    for start in range(0, len(places), MOST_PANELS):
        shown = places[start : start + MOST_PANELS]
        figure, panels = new_panels(title, lines, len(shown), max(across, 2), height=2.2)
        for axes, place in zip(panels, shown, strict=True):
            positions = _x_axis(axes, values)
            axes.set_ymargin(0.12)  # room for the crosses
            for index, (line, cell) in enumerate(zip(lines, cells, strict=True)):
                profile = _through_the_best(cell.get(place, []), others, chosen)
                by_value = {
                    positions[v]: seeds for (v,), seeds in by_values(profile, [key]).items()
                }
                _line(
                    axes,
                    dict(sorted(by_value.items())),
                    line,
                    chosen,
                    4 * (index - (len(lines) - 1) / 2),
                )
            where = [f"{k} = {value}" for k, value in zip(by_panel, place, strict=True)][::-1]
            axes.set_title(", ".join(where if study else ["On validation rows", *where]))
            axes.set(xlabel=key, ylabel=ERROR_LABEL if study else axis_label(criterion))
        if study:
            for D in {place[0] for place in shown}:
                log_y(*(axes for axes, place in zip(panels, shown, strict=True) if place[0] == D))
        model = runs[0].settings.get("model", "custom")
        yield Picture(f"tuning-{model}-{key}", title, _caption(lines, key, others), figure)


def _caption(lines: list[Line], key: str, others: list[str]) -> str:
    if is_study(lines[0].results[0]):
        score = "It is the median final b_error over the half of the replicates that chooses."
    else:
        points = [runs for line in lines for runs in alike_except(line.results, ["seed"])]
        counts = [count for runs in points if (count := sum(not is_lost(r) for r in runs))]
        score = seeds_sentence(counts or [1], "bars")
    held = f" Each line keeps its best {' and '.join(others)}." if others else ""
    return (
        f"The validation score against {key}. {score} A ring marks the chosen value. A cross at "
        f"the foot marks a value at which a run failed or diverged; that run is not drawn.{held}"
    )


def _through_the_best(runs: list[Result], others: list[str], chosen: set[str]) -> list[Result]:
    """The runs in which the other tuned keys have their chosen values."""
    slices = by_values(runs, others).values()
    return next((part for part in slices if any(r.run.id in chosen for r in part)), runs)


def _line(
    axes: Axes, by_value: dict[float, list[Result]], line: Line, chosen: set[str], aside: float
) -> None:
    if not by_value:
        return
    means, errors, colour = [], [], line.style["color"]
    for x, runs in by_value.items():
        found = (math.nan if is_lost(result) else validation_score(result) for result in runs)
        scores = [score for score in found if math.isfinite(score)]
        mean, error = mean_and_error(scores or [math.nan])
        means.append(mean)
        errors.append(error)
        if scores and any(result.run.id in chosen for result in runs):
            axes.plot(x, mean, "o", color=colour, markersize=9, markerfacecolor="none", mew=1)
        if len(scores) < len(runs):
            foot = ("data", "axes fraction")
            cross = axes.annotate("×", (x, 0), (aside, 0), foot, "offset points", color=colour)
            cross.set(ha="center", va="bottom", weight="bold")
    axes.errorbar(list(by_value), means, errors, **line.style)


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
