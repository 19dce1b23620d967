"""Run built-in methods on the suite, and store their results in the package.

    python scripts/write_baselines.py --images DIR [--quick] [METHOD...]

Run it in a scratch folder, where its runs are kept, so that it can be stopped and continued. Then
run scripts/write_leaderboard.py.
"""

import argparse
from pathlib import Path

from aisle.bench.command import BenchOptions, attempt_all, method_record
from aisle.bench.methods import Contestant
from aisle.bench.records import STORED, write_results
from aisle.bench.tracks import load_tracks

METHODS = ["aisle_kl", "rws", "iwae_dreg", "iwae=iwae,reinforce", "vimco", "ovis", "elbo"]
METHODS += ["aisle_kl@antithetic"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("methods", nargs="*", default=METHODS)
    parser.add_argument("--images", type=Path, required=True)
    parser.add_argument("--quick", action="store_true")
    options = BenchOptions(**vars(parser.parse_args()))
    tracks = load_tracks((), options.quick)
    for method in map(Contestant.parse, options.methods):
        attempts = attempt_all([method], tracks, options)[method.name]
        record = method_record(method, tracks, attempts, options)
        path = STORED / ("quick" if options.quick else "full") / f"{method.name}.json"
        write_results(path, {method.name: record}, options.quick)


if __name__ == "__main__":
    main()
