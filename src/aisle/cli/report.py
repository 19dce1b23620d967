"""aisle-report: figures, tables and a page from the runs of one experiment or several."""

import argparse
import sys
import textwrap
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING

from aisle.cli.failure import short_errors
from aisle.cli.ui import ui_address
from aisle.errors import InputError
from aisle.experiment.store.address import without_secrets
from aisle.experiment.store.location import StoreLocation
from aisle.report.words import plain
from aisle.system.console import forgiving_output

if TYPE_CHECKING:
    from aisle.report.build import Report

GAPS_PRINTED = 10
RANKINGS_PRINTED = 4


@forgiving_output()
def main() -> None:
    parser = argparse.ArgumentParser(prog="aisle-report", description="Report on an experiment.")
    several: dict = {"nargs": "+", "action": "extend", "default": []}
    parser.add_argument("--experiment", metavar="NAME", help="default: the one last run", **several)
    parser.add_argument("--out", type=Path, metavar="DIR", help="default: report/NAME")
    parser.add_argument("--ui", metavar="URL", help="the MLflow UI that the page links to")
    parser.add_argument(
        "--tune",
        metavar="KEY",
        help="rank each method at its best value of these settings, chosen on validation",
        **several,
    )
    parser.add_argument(
        "--where",
        metavar="KEY=A,B",
        help="keep the runs that have one of these values of a setting, or of tags.NAME",
        **several,
    )
    parser.add_argument(
        "--all-versions", action="store_true", help="keep runs of your earlier code and data"
    )
    parser.add_argument(
        "--compare",
        metavar="KEY",
        help="the keys that make a method; default: estimator",
        **several,
    )
    parser.add_argument(
        "--score", metavar="METRIC", default="", help="tune and rank by this metric"
    )
    parser.add_argument(
        "--direction", choices=("higher", "lower"), default="", help="which --score is better"
    )
    parser.add_argument(
        "--name",
        nargs=2,
        action="append",
        default=[],
        metavar=("OLD", "NEW"),
        help="a display name for a method, a problem or a value; repeat it for each",
    )
    parser.add_argument(
        "--style", type=Path, metavar="FILE", help="names, colours, titles and sizes"
    )
    arguments = parser.parse_args()
    if arguments.direction and not arguments.score:
        parser.error("--direction needs --score.")
    with short_errors():
        location = StoreLocation.find()
        location.check(must_exist=True)
        # Imported late, so that --help and a missing store answer at once.
        from aisle.experiment.results.collect import choose_experiment
        from aisle.experiment.results.filters import Condition
        from aisle.report.build import ReportOptions, joint_folder, write_report
        from aisle.report.style import Style, read_style

        style = read_style(arguments.style) if arguments.style else Style()
        where = [Condition.parse(written) for written in arguments.where]
        store = location.open()
        names = arguments.experiment or [None]
        experiments = list(dict.fromkeys(choose_experiment(store, name) for name in names))
        folder = arguments.out or joint_folder(experiments, store.experiments())
        if folder.is_file():
            raise InputError(f"--out must be a folder, and {folder} is a file.")
        given = arguments.ui or ui_address(location)
        ui = f"http://127.0.0.1:{given}" if given.isdecimal() else without_secrets(given)
        implied = [] if arguments.experiment else [f"--experiment={experiments[0].name}"]
        options = ReportOptions(
            experiments,
            folder,
            ui,
            tuned=_keys(arguments.tune),
            where=where,
            all_versions=arguments.all_versions,
            compared=_keys(arguments.compare),
            score=arguments.score,
            direction=arguments.direction,
            names=dict(arguments.name),
            style=style,
            arguments=[
                *implied,
                *(word.replace(given, without_secrets(given)) for word in sys.argv[1:]),
            ],
        )
        report = write_report(location, options)

    _print_runs(options.title, report)
    _print_rankings(report)
    _print_findings(report)
    print(report.page.resolve())
    if report.omissions:
        sys.exit("\n  ".join(["The report is incomplete:", *report.omissions]))


def _keys(words: list[str]) -> list[str]:
    return list(dict.fromkeys(key for word in words for key in word.split(",") if key))


def _print_runs(name: str, report: "Report") -> None:
    counts = {"finished": report.finished, **Counter(gap.kind for gap in report.gaps)}
    print(f"Experiment {name!r}: {', '.join(f'{n} {s}' for s, n in counts.items())}.")
    if "outdated" in counts:
        print("  Runs of your earlier code or data are left out; --all-versions includes them.")
    gaps = [gap for gap in report.gaps if gap.kind != "outdated"]
    gaps.sort(key=lambda gap: gap.kind != "unreadable")  # these set the exit status
    for gap in gaps[:GAPS_PRINTED]:
        print(f"  {gap.kind}: {gap.label} {gap.detail}".partition("\n")[0].rstrip())
    if len(gaps) > GAPS_PRINTED:
        print(f"  and {len(gaps) - GAPS_PRINTED} more, which the page lists")
    if report.diverged:
        print(f"  {report.diverged} of the finished runs have divergence; the page lists them")


def _print_rankings(report: "Report") -> None:
    if len(report.rankings) > RANKINGS_PRINTED:
        print(f"The page and ranking.csv rank the estimators in {len(report.rankings)} settings.")
        scores = Counter(ranking.score for ranking in report.rankings)
        print(
            "  Ranked by " + ", and by ".join(f"{name} in {n}" for name, n in scores.items()) + "."
        )
        warnings = Counter(warning for ranking in report.rankings for warning in ranking.warnings)
        for warning, n in warnings.items():
            print(f"  In {n} of them: {warning}")
        return
    for ranking in report.rankings:
        print(plain(f"\n{ranking.title}\n{ranking.table.to_string(index=False)}"))
        for footnote in (*ranking.warnings, *ranking.footnotes):
            print(plain(f"  {footnote}"))
    for explanation in dict.fromkeys(ranking.explanation for ranking in report.rankings):
        print(textwrap.fill(explanation, 100))


def _print_findings(report: "Report") -> None:
    from aisle.report.paper.findings import ALL_RUNS

    if report.verdicts:
        print("The paper's claims at the last step. Each count is of the comparisons that hold,")
        print("that do not hold, and that are undecided.")
    for settings, claims in report.verdicts.items():
        if settings != ALL_RUNS:
            print(settings)
        for statement, counts in claims.items():
            print(plain(f"{counts.verdicts_text:>14}  {statement}{counts.rounding_text}"))
