"""aisle-score: add scores to finished runs, with no training."""

import argparse
import sys
from dataclasses import fields

from aisle.cli.failure import short_errors
from aisle.errors import IncompleteSweep
from aisle.experiment.scoring.options import SCORES, WORDS, Options
from aisle.experiment.store.location import StoreLocation
from aisle.system.console import forgiving_output


@forgiving_output()
def main() -> None:
    parser = argparse.ArgumentParser(prog="aisle-score", description="Add scores to finished runs.")
    choices = f"{', '.join(SCORES)}, or your own FILE.FUNCTION"
    parser.add_argument("scores", nargs="+", metavar="SCORE", help=choices)
    parser.add_argument("--experiment", metavar="NAME", help="default: the one last run")
    parser.add_argument(
        "--where",
        metavar="KEY=A,B",
        nargs="+",
        action="extend",
        default=[],
        help="score the runs that have one of these values of a setting, or of tags.NAME",
    )
    for option in fields(Options):
        parser.add_argument(
            f"--{option.name.replace('_', '-')}",
            type=str if option.name in WORDS else int,
            default=option.default,
            help=option.metadata["help"] + (" (default: %(default)s)" if option.default else ""),
        )
    parser.add_argument("--force", action="store_true", help="score again what is done")
    parser.add_argument("--config-dir", metavar="DIR", help="as it was given to aisle-train")
    arguments = vars(parser.parse_args())
    with short_errors():
        StoreLocation.find().check(must_exist=True)
        # Imported late, so that --help and a missing store answer at once.
        from aisle.experiment.scoring.command import score

        try:
            score(*arguments.pop("scores"), **arguments)
        except IncompleteSweep as error:
            sys.exit(str(error))
