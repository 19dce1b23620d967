"""Compare estimators across K and seeds, for models fitted to data."""

from collections.abc import Callable, Iterator
from functools import partial

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from aisle.experiment.results.collect import Result
from aisle.report.canvas import new_panels
from aisle.report.fit_panels import (
    SECONDS,
    SKIPPED_SHARE,
    SPLITS,
    curve_panel,
    final_panel,
    stem_and_split,
    varies,
)
from aisle.report.grouping import LINE_KEYS, group_by
from aisle.report.lines import Line, figure_groups, legible_sets, lines_of, own_keys, titles
from aisle.report.seeds import seeds_sentence
from aisle.report.style import Picture, Styles, estimator_name
from aisle.report.tuning import Tuning
from aisle.report.tuning_figures import tuned_sentence, tuning_figures

FIGURE_KEYS = ("K", "seed", *LINE_KEYS)
SCORES = ("log_likelihood", "bound")
MOST_PANELS = 8

Panel = Callable[[Axes], None]


def fit_figures(results: list[Result], styles: Styles, tuning: Tuning) -> Iterator[Picture]:
    groups = figure_groups(tuning.chosen, FIGURE_KEYS, tuning.keys)
    names = titles(groups, (*FIGURE_KEYS, *tuning.keys), always=("model", "data"))
    for group, title in zip(groups, names, strict=True):
        if not (sound := [result for result in group if not result.metrics["diverged"]]):
            continue
        model = group[0].settings.get("model", "custom")
        own = own_keys(group, tuning.keys)
        ending = [tuned_sentence(tuning.keys), _diverged_sentence(group)]
        for lines in legible_sets(lines_of(sound, styles, own)):
            runs = [result for line in lines for result in line.results]
            # A tuned K belongs to its line, and is no axis.
            Ks = [] if "K" in own else sorted({result.K for result in runs})
            caption = " ".join(filter(None, [*_method(lines), *ending]))
            what = "The final log-likelihood, and the K-particle bound during training."
            yield Picture(
                f"fit-{model}", title, f"{what} {caption}", _scores(title, lines, runs, Ks)
            )
            others = list(_other_panels(lines, runs, Ks))
            for start in range(0, len(others), MOST_PANELS):
                what = "The other metrics, at the end and during training, less the constant ones."
                figure = _draw(title, lines, others[start : start + MOST_PANELS])
                yield Picture(f"metrics-{model}", title, f"{what} {caption}", figure)
    yield from tuning_figures(tuning, styles)


def _diverged_sentence(group: list[Result]) -> str:
    lost = [r.settings.get("estimator", "custom") for r in group if r.metrics["diverged"]]
    names = ", ".join(map(estimator_name, sorted(set(lost))))
    return f"Diverged runs are left out: {len(lost)} of {len(group)} ({names})." if lost else ""


def _method(lines: list[Line]) -> Iterator[str]:
    points = [runs for line in lines for runs in group_by(line.results, lambda r: r.K).values()]
    yield seeds_sentence(map(len, points), "bars and bands")
    yield f"Curves leave out the first {SKIPPED_SHARE:.0%} of the steps."
    if any(len({result.steps[-1] for result in runs}) > 1 for runs in points):
        yield "A seed that stopped early stays in its mean, at its last value."


def _scores(title: str, lines: list[Line], runs: list[Result], Ks: list[int]) -> Figure:
    def held(*names: str) -> list[str]:
        return [name for name in names if any(name in result.metrics for result in runs)]

    finals = held("log_likelihood/test", "log_likelihood/validation", "log_likelihood/train")[:2]
    bound = held("bound/validation", "bound/train")[0]
    timed = all(SECONDS in result.curves for result in runs)
    panels: list[Panel | None] = [
        partial(final_panel, lines=lines, metric=m, Ks=Ks, named=m == finals[0]) for m in finals
    ]
    if timed and len(finals) == 1:
        panels.append(None)  # steps and seconds stay side by side
    for K in Ks or (None,):
        curve = partial(curve_panel, lines=lines, metric=bound, K=K)
        panels += [curve, partial(curve, timed=True)] if timed else [curve]
    return _draw(title, lines, panels)


def _other_panels(lines: list[Line], runs: list[Result], Ks: list[int]) -> Iterator[Panel]:
    """For each metric, its final values and its curves at the largest K."""
    curves = dict.fromkeys(name for result in runs for name in result.curves if name != SECONDS)
    tested = sorted({name for result in runs for name in result.metrics if name.endswith("/test")})
    names = [name for name in (*tested, *curves) if stem_and_split(name)[0] not in SCORES]
    K = Ks[-1] if Ks else None
    for stem in dict.fromkeys(stem_and_split(name)[0] for name in names):
        alike = [name for name in names if stem_and_split(name)[0] == stem]
        final = max(alike, key=lambda name: list(SPLITS).index(stem_and_split(name)[1]))
        if varies(result.metrics[final] for result in runs if final in result.metrics):
            yield partial(final_panel, lines=lines, metric=final, Ks=Ks)
        for name in alike:
            drawn = [r.curves[name] for r in runs if name in r.curves and K in (None, r.K)]
            if any(map(varies, drawn)):
                yield partial(curve_panel, lines=lines, metric=name, K=K)


def _draw(title: str, lines: list[Line], panels: list[Panel] | list[Panel | None]) -> Figure:
    figure, places = new_panels(title, lines, len(panels), height=max(2.15, 0.19 * len(lines)))
    for axes, panel in zip(places, panels, strict=True):
        if panel:
            panel(axes)
        else:
            axes.remove()
    return figure
