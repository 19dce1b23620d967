"""aisle-report: figures, tables and a page from an experiment's runs."""

import argparse
from collections import Counter
from pathlib import Path

from aisle.cli.failure import short_errors
from aisle.errors import InputError
from aisle.experiment.store.location import StoreLocation

GAPS_PRINTED = 10


def main() -> None:
    parser = argparse.ArgumentParser(prog="aisle-report", description="Report on an experiment.")
    parser.add_argument("--experiment", metavar="NAME", help="default: the one last run")
    parser.add_argument("--out", type=Path, metavar="DIR", help="default: report/NAME")
    parser.add_argument("--ui", metavar="URL", help="the MLflow UI that the page links to")
    arguments = parser.parse_args()
    with short_errors():
        location = StoreLocation.find()
        location.check(must_exist=True)
        # Imported late, so that --help and a missing store answer at once.
        from aisle.experiment.results.collect import choose_experiment
        from aisle.experiment.store.client import Store
        from aisle.report.build import file_name, write_report

        store = Store(location)
        experiment = choose_experiment(store, arguments.experiment)
        folder = arguments.out or Path("report") / file_name(experiment.name)
        if folder.is_file():
            raise InputError(f"--out must be a folder, and {folder} is a file.")
        ui = arguments.ui or (str(location) if location.is_server else "http://127.0.0.1:5000")
        report = write_report(store, experiment, folder, ui)

    counts = {"finished": report.finished, **Counter(gap.kind for gap in report.gaps)}
    print(f"Experiment {experiment.name!r}: {', '.join(f'{n} {s}' for s, n in counts.items())}.")
    for gap in report.gaps[:GAPS_PRINTED]:
        print(f"  {gap.kind}: {gap.label} {gap.detail}".rstrip())
    if len(report.gaps) > GAPS_PRINTED:
        print(f"  and {len(report.gaps) - GAPS_PRINTED} more, which the page lists")
    if report.diverged:
        print(f"  {report.diverged} of the finished runs have divergence; the page lists them")
    if report.tally is not None:
        print("The paper's findings, in panels that hold / do not hold / are undecided:")
        for settings, rows in report.tally.groupby("settings", sort=False):
            panels = rows.drop(columns="settings").replace(" / ", "/", regex=True)
            print(f"{settings}\n{panels.to_string(index=False)}")
    print(report.page.resolve())
