"""Compare estimators across K and seeds, for models fitted to data."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from aisle.experiment.config.scheduled import CURVE_PREFIX, PARTICLES
from aisle.experiment.results.collect import Result
from aisle.experiment.store.formats import CLOCKS, CPU_SECONDS, SECONDS
from aisle.experiment.store.scores import CORRECTED, TIGHT
from aisle.report.analysis.grouping import K_SCHEDULE, Runs, counts_particles
from aisle.report.analysis.scores import (
    IN_NATS,
    LIKELIHOOD,
    has_diverged,
)
from aisle.report.analysis.tuning import Tuning
from aisle.report.figures.canvas import (
    NAME_WIDTH,
    PARTICLES_LABEL,
    axis_label,
    few_markers,
    log_x,
    new_panels,
    scored_with,
    stem_and_split,
    wrapped,
)
from aisle.report.figures.gradients import gradient_figures
from aisle.report.figures.lines import (
    Line,
    figure_groups,
    line_sets,
    mean_and_error,
    mean_curve,
    runs_of,
    seeds_sentence,
)
from aisle.report.figures.looks import Picture, Styles
from aisle.report.figures.tuning import tuned_sentence, tuning_figures
from aisle.report.words import SPLITS

FIGURE_KEYS = ("K", "seed")
MOST_PANELS = 8
# A figure takes the first clock that all its runs have. A busy machine slows only the last.
CLOCK_LABELS = {CPU_SECONDS: "training CPU time (s)", SECONDS: "training wall time (s)"}

Panel = Callable[[Axes], None]

SKIPPED_SHARE = 0.05  # the first steps would set the scale


def fit_figures(tuning: Tuning, styles: Styles) -> Iterator[Picture]:
    for group, setting, own in figure_groups(tuning, FIGURE_KEYS, always=("model", "data")):
        scores = [tuning.scores[result] for result in group.index]
        kept = [r for r, score in zip(group.index, scores, strict=True) if not score.loses(r)]
        name = scores[0].name if scores[0].name in (TIGHT, CORRECTED) else LIKELIHOOD
        is_tight = name != LIKELIHOOD and all(
            score.name in (TIGHT, CORRECTED) and tuning.scores[r].ranks in r.metrics
            for r, score in zip(group.index, scores, strict=True)
            if r in kept
        )
        if any(score.name == CORRECTED for score in scores):
            name = CORRECTED
        sound = group.loc[kept if is_tight else [not has_diverged(r) for r in group.index]]
        if sound.empty:
            continue
        model = group.index[0].settings.get("model", "custom")
        ending = [tuned_sentence(tuning.keys), _diverged_sentence(group, sound, styles)]
        for lines in line_sets(sound, styles, own, tuning.compared):
            runs = list(runs_of(lines).index)
            # A tuned or compared K belongs to its line, and is no axis.
            Ks = [] if "K" in (*own, *tuning.compared) else sorted({result.K for result in runs})
            caption = " ".join(filter(None, [*_caption_sentences(lines), *ending]))
            final = "tight score" if is_tight else "lower bound on the log-likelihood"
            what = f"The final {final}, and the K-particle bound during training."
            if not Ks and len({result.K for result in runs}) > 1:
                what += " Each bound uses its line's own K, so a higher one need not be better."
            title = styles.title(f"fit-{model}", setting)
            figure = _scores(title, lines, runs, Ks, name if is_tight else LIKELIHOOD)
            yield Picture(f"fit-{model}", title, f"{what} {caption}", figure)
            others = list(_other_panels(lines, runs, Ks))
            for start in range(0, len(others), MOST_PANELS):
                what = "The other metrics, at the end and during training, less the constant ones."
                title = styles.title(f"metrics-{model}", setting)
                figure = _draw(title, lines, others[start : start + MOST_PANELS])
                yield Picture(f"metrics-{model}", title, f"{what} {caption}", figure)
    yield from tuning_figures(tuning, styles)
    yield from gradient_figures(tuning, styles)


def _diverged_sentence(group: Runs, sound: Runs, styles: Styles) -> str:
    lost = [result.estimator for result in group.index if result not in sound.index]
    names = ", ".join(map(styles.words.method, sorted(set(lost))))
    return f"Diverged runs are left out: {len(lost)} of {len(group)} ({names})." if lost else ""


def _caption_sentences(lines: list[Line]) -> Iterator[str]:
    points = [runs.index for line in lines for _, runs in line.runs.groupby("K")]
    yield seeds_sentence(map(len, points), "bars and bands")
    unit = "particles" if counts_particles(runs_of(lines).index) else "steps"
    yield f"Curves leave out the first {SKIPPED_SHARE:.0%} of the {unit}."
    if any(len({result.steps[-1] for result in runs}) > 1 for runs in points):
        yield "A seed that stopped early stays in its mean, at its last value."


def _scores(title: str, lines: list[Line], runs: list[Result], Ks: list[int], score: str) -> Figure:
    """The figure of final log-likelihoods, and of the bound during training."""

    def held(*names: str) -> list[str]:
        # A report scores the validation rows of only some runs.
        having = all if score == CORRECTED else any
        return [name for name in names if having(name in result.metrics for result in runs)]

    finals = held(*(f"{score}/{split}" for split in reversed(SPLITS)))[:2]
    bound = held("bound/validation", "bound/train")[0]
    clock = next((name for name in CLOCK_LABELS if all(name in r.curves for r in runs)), None)
    panels: list[Panel | None] = [
        partial(_final_panel, lines=lines, metric=m, Ks=Ks, named=m == finals[0]) for m in finals
    ]
    if clock and len(finals) == 1:
        panels.append(None)  # steps and seconds stay side by side
    for K in Ks or (None,):
        curve = partial(_curve_panel, lines=lines, metric=bound, K=K)
        panels += [curve, partial(curve, clock=clock)] if clock else [curve]
    return _draw(title, lines, panels)


def _other_panels(lines: list[Line], runs: list[Result], Ks: list[int]) -> Iterator[Panel]:
    """For each other metric, panels of its final values and of its curves at the largest K."""
    curves = dict.fromkeys(n for r in runs for n in r.curves if n not in (*CLOCKS, PARTICLES))
    tested = sorted({name for result in runs for name in result.metrics if name.endswith("/test")})
    names = [name for name in (*tested, *curves) if stem_and_split(name)[0] not in IN_NATS]
    names = [name for name in names if not name.endswith("_se")]
    K = Ks[-1] if Ks else None
    for stem in dict.fromkeys(stem_and_split(name)[0] for name in names):
        alike = [name for name in names if stem_and_split(name)[0] == stem]
        final = max(alike, key=lambda name: list(SPLITS).index(stem_and_split(name)[1]))
        finals = (result.metrics[final] for result in runs if final in result.metrics)
        if _varies(finals) and not stem.startswith(CURVE_PREFIX):
            yield partial(_final_panel, lines=lines, metric=final, Ks=Ks)
        for name in alike:
            drawn = [r.curves[name] for r in runs if name in r.curves and K in (None, r.K)]
            if any(map(_varies, drawn)):
                yield partial(_curve_panel, lines=lines, metric=name, K=K)


def _draw(title: str, lines: list[Line], panels: list[Panel] | list[Panel | None]) -> Figure:
    rows = len(lines) * max(len(wrapped(line.name, NAME_WIDTH).splitlines()) for line in lines)
    figure, places = new_panels(title, lines, len(panels), height=max(2.15, 0.9 + 0.13 * rows))
    for axes, panel in zip(places, panels, strict=True):
        if panel:
            panel(axes)
        else:
            axes.remove()
    return figure


def _rows_of(metric: str) -> str:
    return f"{SPLITS[stem_and_split(metric)[1]]} rows"


def _varies(values: Iterable[float]) -> bool:
    finite = [value for value in values if math.isfinite(value)]
    return bool(finite) and not math.isclose(min(finite), max(finite), rel_tol=1e-6)


def _final_panel(
    axes: Axes, lines: Sequence[Line], metric: str, Ks: Sequence[int], named: bool = True
) -> None:
    """Draw final values: against K if there are several, or else in a row for each line."""
    how = scored_with(metric, runs_of(lines).index)
    at_K = f", K = {Ks[0]}" if metric == "ess" and len(Ks) == 1 else ""
    axes.set_title(f"Final, on {_rows_of(metric)}{at_K}{how}")
    for index, line in enumerate(lines):
        if len(Ks) > 1:
            by_K = dict(list(line.runs.groupby(lambda result: result.K)))
            mean, error = np.transpose([_final(runs, metric) for runs in by_K.values()])
            aside = (Ks[-1] / Ks[0]) ** (0.008 * (index - (len(lines) - 1) / 2))
            axes.errorbar(aside * np.array(list(by_K)), mean, error, **line.style)
        else:
            mean, error = _final(line.runs, metric)
            axes.errorbar(mean, index, xerr=error, **line.style)
    if len(Ks) > 1:
        log_x(axes, Ks)
        is_scheduled = K_SCHEDULE in lines[0].runs.index[0].settings
        label = "particles K" if is_scheduled else "particles K in training"
        axes.set(xlabel=label, ylabel=axis_label(metric))
    else:
        axes.set_yticks(range(len(lines)), [wrapped(line.name, NAME_WIDTH) for line in lines])
        axes.set(ylim=(len(lines) - 0.5, -0.5), xlabel=axis_label(metric))
        axes.locator_params(axis="x", nbins=4)
        axes.tick_params(labelleft=named)


def _curve_panel(
    axes: Axes, lines: Sequence[Line], metric: str, K: int | None, clock: str | None = None
) -> None:
    """Draw mean curves of the runs with this `K`, or of all; against the `clock`, if given."""
    shown = [
        [r for r in line.runs.index if K in (None, r.K) and metric in r.curves] for line in lines
    ]
    in_particles = counts_particles(runs_of(lines).index)
    work = {r: r.particles if in_particles else r.steps for runs in shown for r in runs}
    start = SKIPPED_SHARE * min((done[-1] for done in work.values()), default=0)
    for index, (line, runs) in enumerate(zip(lines, shown, strict=True)):
        if not runs:
            continue
        curves = []
        for result in runs:
            x, late = result.curves[clock] if clock else work[result], work[result] >= start
            curves.append((x[late], result.curves[metric][late]))
        x, mean, error = mean_curve(curves)
        marked = few_markers(index, len(lines)) if np.isfinite(mean).sum() > 1 else None
        axes.plot(x, mean, markevery=marked, **line.style)
        axes.fill_between(x, mean - error, mean + error, color=line.style["color"], alpha=0.2, lw=0)
    unit = PARTICLES_LABEL if in_particles else "step"
    axes.set(xlabel=CLOCK_LABELS[clock] if clock else unit, ylabel=axis_label(metric))
    where = f"On {_rows_of(metric)}" + (f", K = {K}" if K else "")
    axes.set_title("As scheduled" if metric.startswith(CURVE_PREFIX) else where)
    axes.locator_params(axis="x", nbins=5)


def _final(runs: Runs, metric: str) -> tuple[np.ndarray, np.ndarray]:
    return mean_and_error([result.metrics.get(metric, math.nan) for result in runs.index])
