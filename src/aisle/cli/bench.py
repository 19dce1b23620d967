"""aisle-bench: run methods on the standard suite, and report them among the stored results."""

import argparse
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from aisle.cli.failure import short_errors
from aisle.cli.ui import ui_address
from aisle.errors import IncompleteSweep
from aisle.experiment.store.location import StoreLocation
from aisle.system.console import forgiving_output

if TYPE_CHECKING:
    from aisle.report.build import Report


@forgiving_output()
def main() -> None:
    about = "Tune and rank a method on the standard suite, among the built-in ones."
    parser = argparse.ArgumentParser(prog="aisle-bench", description=about)
    several: dict = {"nargs": "+", "action": "extend", "default": []}
    parser.add_argument(
        "methods",
        nargs="*",
        metavar="ESTIMATOR",
        help="a name in conf/estimator, or FILE.OBJECT; add @SAMPLER for a sampler, and write "
        "NAME=PATH_FORM,SCORE_FORM for one method in two forms",
    )
    parser.add_argument("--quick", action="store_true", help="short runs, for a rough answer")
    parser.add_argument("--tracks", metavar="NAME", help="default: all", **several)
    parser.add_argument("--images", type=Path, metavar="DIR", help="the folder that holds MNIST")
    parser.add_argument(
        "--out",
        type=Path,
        metavar="DIR",
        dest="folder",
        default=Path("report/bench"),
        help="default: %(default)s",
    )
    parser.add_argument(
        "--add",
        type=Path,
        metavar="FILE",
        dest="added",
        help="a colleague's results.json",
        **several,
    )
    parser.add_argument("--config-dir", type=Path, metavar="DIR", help="default: ./conf")
    arguments = parser.parse_args()
    if not (arguments.methods or arguments.added):
        parser.error("Name an estimator, or a results file with --add.")
    with short_errors():
        (location := StoreLocation.find()).check()
        # Imported late, so that --help answers at once.
        from aisle.bench.command import BenchOptions, bench

        try:
            report, notes = bench(
                BenchOptions(**vars(arguments)), ui_address(location), sys.argv[1:]
            )
        except IncompleteSweep as error:
            sys.exit(f"Error: {error}\nThe same command continues.")

    _print_standings(report)
    print(*notes, report.page.resolve(), sep="\n")
    if report.omissions:
        sys.exit("\n  ".join(["The report is incomplete:", *report.omissions]))


def _print_standings(report: "Report") -> None:
    for ranking in report.rankings:
        columns = [name for name in ranking.table if "SE" not in name or name.startswith("mean")]
        print(f"\n{ranking.title} ({ranking.score})")
        print(ranking.table[columns].to_string(index=False))
    print("\nThe page says which methods cannot be told apart, and what qualifies each rank.")
