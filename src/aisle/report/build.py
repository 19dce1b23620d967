"""Write a report: figures, tables and one self-contained page."""

import base64
import gc
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from aisle.data.tables.spreadsheets import write_csv
from aisle.errors import InputError, describe_error
from aisle.experiment.results.collect import Gap, Result, collect, failures
from aisle.experiment.results.filters import Condition, check_known
from aisle.experiment.results.frames import summary_table
from aisle.experiment.store.client import Store
from aisle.experiment.store.location import StoreLocation
from aisle.experiment.store.records import Experiment, shortened
from aisle.report.analysis.doubts import needs
from aisle.report.analysis.grouping import COMPARED, tabulate
from aisle.report.analysis.overview import Overview, overview
from aisle.report.analysis.ranking import Ranking, rank
from aisle.report.analysis.scores import has_diverged, metric_names
from aisle.report.analysis.slopes import slope_table
from aisle.report.analysis.tables import (
    ShownRanking,
    difference_table,
    ranking_table,
    shown,
)
from aisle.report.analysis.tuning import Tuning, tune
from aisle.report.figures.fit import fit_figures
from aisle.report.figures.looks import Picture, Styles, theme
from aisle.report.figures.overview import overview_figures
from aisle.report.figures.responses import response_figures
from aisle.report.figures.snr import snr_figures
from aisle.report.figures.study import study_figures
from aisle.report.latex import latex_files
from aisle.report.page import shown_runs, write_page
from aisle.report.paper.findings import (
    VerdictCounts,
    compare_findings,
    compare_tuned,
    count_claims,
    survival,
    tally,
)
from aisle.report.reproduce import script, versions
from aisle.report.style import Style

FIGURES = {"study": study_figures, "fit": fit_figures, "snr": snr_figures}
PRINT_DPI, PAGE_DPI = 300, 110
FILES = {
    "summary.csv": "each run's settings and final metrics",
    "ranking.csv": "each method's rank and score in each setting",
    "ranking.tex": "the rankings as LaTeX tables",
    "differences.csv": "the paired difference between each two methods",
    "overview.csv": "each method's score on each problem",
    "overview.tex": "the same as one LaTeX table",
    "tables.tex": "all those tables with their captions, ready for a paper",
    "findings.csv": "each comparison that tests one of the paper's claims",
    "findings_tuned.csv": "the same, with every cell at its own best value",
    "slopes.csv": "the slopes against K",
    "reproduce.sh": "the commands that make this report again",
    "versions.txt": "the versions of the packages behind it",
}


@dataclass(frozen=True)
class ReportOptions:
    """What aisle-report was asked for. docs/report.md explains the options."""

    experiments: Sequence[Experiment]
    folder: Path
    ui: str  # the address of the MLflow UI that the page links to
    tuned: Sequence[str] = ()
    where: Sequence[Condition] = ()
    all_versions: bool = False
    compared: Sequence[str] = ()
    score: str = ""
    direction: str = ""
    names: Mapping[str, str] = field(default_factory=dict)
    style: Style = field(default_factory=Style)
    arguments: Sequence[str] = ()  # as they were typed
    heading: str = ""  # in place of the experiments' names

    @property
    def title(self) -> str:
        return self.heading or " + ".join(experiment.name for experiment in self.experiments)


@dataclass(frozen=True)
class Report:
    page: Path
    finished: int
    diverged: int
    gaps: list[Gap]
    rankings: list[ShownRanking]
    verdicts: dict[str, dict[str, VerdictCounts]]  # by setting and claim; tuned, if the report is
    omissions: list[str]  # why the report is incomplete


class Omissions(list[str]):
    """Why a report is incomplete. A part that fails is named here, and the rest is written."""

    @contextmanager
    def attempt(self, part: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self.append(f"{part} could not be made. {describe_error(error)}")


@dataclass(frozen=True)
class Analysis:
    """The runs that a report shows, tuned and ranked."""

    results: list[Result]  # the finished ones
    gaps: list[Gap]
    tunings: list[Tuning]  # each of one task, with figures of its own
    rankings: list[Ranking]
    commands: Callable[[], str]  # gives reproduce.sh
    omissions: Omissions = field(default_factory=Omissions)
    notes: Sequence[str] = ()  # for the top of the page

    def of_task(self, task: str) -> list[Tuning]:
        return [tuning for tuning in self.tunings if tuning.task == task]


def write_report(location: StoreLocation, options: ReportOptions) -> Report:
    store, where = location.open(), options.where
    results, gaps = _gather(store, options)
    if where and not results and any(gap.kind == "outdated" for gap in gaps):
        raise InputError("--where leaves only runs of earlier code or data. Add --all-versions.")
    failed = failures(gaps)
    options = replace(options, compared=_with_each_schedule(options.compared, results))
    tuned = partial(_tunings, results, failed, options)
    tunings, unscored, omissions = tuned(), {}, Omissions()
    if "fit" in tunings and needs(tunings["fit"], ()):
        from aisle.report.settle import settle  # only now, since scoring imports much

        fits = list(tunings["fit"].finished.index)
        unscored = settle(store, fits, lambda given_up: needs(tuned()["fit"], given_up))
        tunings = tuned()
    if unreadable := sum(gap.kind == "unreadable" for gap in gaps):
        omissions.append(
            f"{unreadable} of the finished runs could not be read, and no table or figure has them."
        )
    rankings: list[Ranking] = []
    for task, tuning in tunings.items():
        with omissions.attempt(f"The ranking of task={task}"):
            rankings += rank(tuning, unscored)
    parts = {
        experiment.name: [r for r in (*results, *failed) if r.run.experiment_id == experiment.id]
        for experiment in options.experiments
    }
    commands = partial(script, store, parts, where, options.arguments)
    analysis = Analysis(results, gaps, list(tunings.values()), rankings, commands, omissions)
    return write_analysis(store, options, analysis)


def write_analysis(store: Store, options: ReportOptions, analysis: Analysis) -> Report:
    """Write the page, the tables and the figures."""
    folder, results, gaps = options.folder, analysis.results, analysis.gaps
    rankings, omissions = analysis.rankings, analysis.omissions
    summary = summary_table(results)
    names = {experiment.id: experiment.name for experiment in options.experiments}
    stored = {result.run.id: result.run for result in results}
    if len(names) > 1:
        summary["tracking.experiment"] = [
            names.get(stored[id].experiment_id) for id in summary.run_id
        ]
    styles = Styles(replace(options.style, names={**options.style.names, **options.names}))
    shown_rankings = [shown(ranking, styles.words) for ranking in rankings]
    compared = options.compared or COMPARED
    joined = overview(rankings, compared, styles.words, options.names) if rankings else None
    slopes = comparisons = tuned_comparisons = pd.DataFrame()
    if snr := analysis.of_task("snr"):
        with omissions.attempt("The slopes against K"):
            slopes = pd.concat([slope_table(tuning.finished) for tuning in snr])
    if studies := analysis.of_task("study"):
        with omissions.attempt("The paper's findings"):
            comparisons = pd.concat([compare_findings(study.finished) for study in studies])
            tuned_comparisons = pd.concat(map(compare_tuned, studies))
    final = _at_last_step(comparisons)
    tables = {
        "ranking.csv": ranking_table(rankings),
        "overview.csv": joined.numbers() if joined else pd.DataFrame(),
        "differences.csv": difference_table(rankings),
        "findings.csv": comparisons,
        "findings_tuned.csv": tuned_comparisons,
        "slopes.csv": slopes,
    }
    folder.mkdir(parents=True, exist_ok=True)
    # An earlier report's file must not pass for this one's.
    for name in (*FILES, "overview.pdf", "overview.png"):
        (folder / name).unlink(missing_ok=True)
    write_csv(summary, folder / "summary.csv")
    for name, table in tables.items():
        if len(table):
            write_csv(table, folder / name)
    if joined:
        for name, text in latex_files(shown_rankings, joined).items():
            (folder / name).write_text(text, encoding="utf-8")
    with omissions.attempt("The commands and versions"):
        (folder / "reproduce.sh").write_text(analysis.commands(), encoding="utf-8")
        (folder / "versions.txt").write_text(versions([r.run for r in results]), encoding="utf-8")

    diverged = [result for result in results if has_diverged(result)]
    pictures = _pictures(store, analysis.tunings, joined, styles, omissions)
    figures = _write_figures(pictures, styles.style, folder, omissions)
    path = folder / "index.html"
    write_page(
        path,
        styles.words,
        is_study=bool(studies),
        options=options,
        store=store.location,
        stored=stored,
        notes=[*analysis.notes, *styles.clashes()],
        overview=joined,
        rankings=shown_rankings,
        figures=figures,
        omissions=omissions,
        gaps=gaps,
        gap_counts=Counter(gap.kind for gap in gaps),
        diverged=diverged,
        comparisons=final,
        tally=tally(comparisons) if len(comparisons) else None,
        tuned_comparisons=tuned_comparisons,
        survival=survival(tuned_comparisons) if len(tuned_comparisons) else None,
        slopes=slopes,
        runs=shown_runs(summary, results),
        files={name: content for name, content in FILES.items() if (folder / name).exists()},
    )
    verdicts = count_claims(tuned_comparisons if len(tuned_comparisons) else final)
    verdicts = {
        styles.words.title(title): {styles.words.within(s): n for s, n in own.items()}
        for title, own in verdicts.items()
    }
    return Report(path, len(results), len(diverged), gaps, shown_rankings, verdicts, omissions)


def joint_folder(chosen: Sequence[Experiment], experiments: Sequence[Experiment]) -> Path:
    """The default folder for a report on one experiment or several."""
    names = [default_folder(experiment, experiments).name for experiment in chosen]
    return Path("report", shortened("+".join(names), 120))


def default_folder(experiment: Experiment, experiments: Iterable[Experiment]) -> Path:
    """An experiment's folder. If names clash, all but the oldest add their id."""
    name = _file_name(experiment.name)
    ids = [other.id for other in (experiment, *experiments) if _file_name(other.name) == name]
    is_first = experiment.id == min(ids, key=lambda id: (len(id), id))
    return Path("report", name if is_first else f"{name}.{_file_name(experiment.id)}")


def _gather(store: Store, options: ReportOptions) -> tuple[list[Result], list[Gap]]:
    """The experiments' results and gaps. A cell that several have counts once, at its fullest."""
    results: dict[frozenset, Result] = {}
    gaps: list[Gap] = []
    for experiment in options.experiments:
        found, lacking = collect(store, experiment, options.where, options.all_versions)
        gaps += lacking
        for result in found:
            cell = frozenset(result.settings.items())
            if cell not in results or len(result.metrics) > len(results[cell].metrics):
                results[cell] = result
    return list(results.values()), gaps


def _with_each_schedule(keys: Sequence[str], results: list[Result]) -> list[str]:
    """The keys, with `schedules` replaced by every schedule that a run has."""
    own = {key for result in results for key in result.settings if key.startswith("schedules.")}
    spelled_out = {"schedules": sorted(own - {"schedules.source_digest"})}
    return list(dict.fromkeys(k for key in keys for k in spelled_out.get(key) or [key]))


def _tunings(
    results: list[Result], failed: list[Result], options: ReportOptions
) -> dict[str, Tuning]:
    """Tune the runs of each task that has a finished one."""
    tasks = dict.fromkeys(result.settings["task"] for result in results)
    for flag, keys in (("--tune", options.tuned), ("--compare", options.compared)):
        if keys and not tasks.keys() & {"fit", "study"}:
            raise InputError(
                f"{flag} needs finished fits or runs of the Gaussian study, and has none."
            )
        for key in keys:
            check_known(flag, key, set().union(*(result.settings for result in results)))
    if options.score:
        check_known("--score", options.score, set().union(*map(metric_names, results)))
    runs = tabulate([*results, *failed])
    asked = options.tuned, options.compared, options.score, options.direction
    return {task: tune(runs[runs["task"] == task], *asked) for task in tasks}


def _write_figures(
    pictures: Iterable[Picture], style: Style, folder: Path, omissions: Omissions
) -> list[dict[str, str]]:
    """Save every figure, and return what the page needs of each."""
    written, used = [], Counter[str]()
    with theme(style):
        for picture in pictures:
            name = _file_name(picture.name)
            used[name] += 1
            if used[name] > 1:
                name += f"-{used[name]}"
            with omissions.attempt(f"The figure {name} ({picture.title})"):
                text = {"name": name, "title": picture.title, "caption": picture.caption}
                written.append({**text, "image": _save(picture.figure, folder, name)})
            gc.collect()  # figures are full of cycles, and would pile up
    return written


def _pictures(
    store: Store,
    tunings: list[Tuning],
    joined: Overview | None,
    styles: Styles,
    omissions: Omissions,
) -> Iterator[Picture]:
    if joined:
        with omissions.attempt("The figure of methods and problems"):
            yield from overview_figures(joined, styles)
    for tuning in tunings:
        with omissions.attempt(f"Some figures of task={tuning.task}"):
            yield from FIGURES[tuning.task](tuning, styles)
        with omissions.attempt("Some response curves"):
            yield from response_figures(store, tuning.finished)


def _save(figure: Figure, folder: Path, name: str) -> str:
    """Save the figure as PNG and PDF, and return a lighter PNG in base64, for the page."""
    png = folder / f"{name}.png"
    figure.savefig(png, dpi=PAGE_DPI)
    image = base64.b64encode(png.read_bytes()).decode()
    figure.set_layout_engine("none")  # it is laid out by now
    figure.savefig(png, dpi=PRINT_DPI)
    figure.savefig(folder / f"{name}.pdf", metadata={"CreationDate": None})
    return image


def _at_last_step(comparisons: pd.DataFrame) -> pd.DataFrame:
    if not len(comparisons):
        return comparisons
    last = comparisons["step"] == comparisons.groupby("settings")["step"].transform("max")
    return comparisons[last].drop(columns="step")


def _file_name(text: str) -> str:
    return re.sub(r"[^\w-]+", "_", text)[:80]
