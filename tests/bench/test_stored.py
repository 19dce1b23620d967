"""The stored results are whole, belong to today's tracks, and come out again."""

import runpy

import pandas as pd
import pytest
from workspace import ROOT

from aisle.bench.records import entries_of, read_results, stored_files
from aisle.bench.standings import standings
from aisle.bench.tracks import load_tracks


@pytest.mark.parametrize("quick", [False, True])
def test_eight_methods_have_every_track_that_takes_them(quick):
    methods = {n: m for path in stored_files(quick) for n, m in read_results(path, quick).items()}
    tracks = load_tracks((), quick)
    found = standings(tracks, {name: entries_of(name, m) for name, m in methods.items()}, quick)
    assert len(methods) >= 8 and len(found.rankings) == len(tracks)
    assert {gap.kind for gap in found.gaps} == {"skipped"}, "Run scripts/write_baselines.py."
    assert not [gap for gap in found.gaps if "failed" in gap.detail or "MNIST" in gap.detail]
    assert sum(len(r.entries) for r in found.rankings) + len(found.gaps) == len(methods) * len(
        tracks
    )
    assert not any(ranking.entries["doubted"].any() for ranking in found.rankings)
    assert all(m["command"] and m["versions"]["version.torch"] for m in methods.values())


def test_the_leaderboard_is_up_to_date():
    page = runpy.run_path(ROOT / "scripts/write_leaderboard.py")["page"]()
    assert (ROOT / "docs/leaderboard.md").read_text(encoding="utf-8") == page


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("aisle_kl", "--tracks gaussian_K10 snr_D"),
        ("rws", "--quick --tracks skewed"),
    ],
)
def test_stored_results_come_out_again(workspace, method, options):
    workspace.bench(f"{method} {options}")
    table = pd.read_csv("report/bench/ranking.csv").set_index(["estimator", "track"])
    new, old = table.loc[method], table.loc[f"{method} (stored)"]
    assert len(new) == len(old) > 0
    assert ((new["mean"] - old["mean"]).abs() <= 3 * (new["se"] ** 2 + old["se"] ** 2) ** 0.5).all()
