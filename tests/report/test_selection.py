"""Which runs a report reads, and which of their numbers."""

import itertools
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from aisle.errors import InputError
from aisle.experiment import load_summary
from aisle.experiment.results import collect
from aisle.experiment.results.collect import Result
from aisle.experiment.results.filters import Condition, contradicts, matching
from aisle.experiment.results.frames import summary_table
from aisle.experiment.results.versions import outdated
from aisle.experiment.store.records import USED_TAG, Run
from aisle.report import build

CLOCK = itertools.count(1)


def run(name, params, tags=None):
    return Run(name, "1", name, "FINISHED", "", params, tags or {}, {}, next(CLOCK))


def coded(name, target, digest):
    return run(name, {"estimator._target_": target, "estimator.source_digest": digest})


def test_an_edit_outdates_every_run_of_its_file_until_it_is_reverted():
    runs = [
        coded("a", "mine.a", "1"),
        coded("b", "mine.b", "1"),
        coded("other file", "theirs.c", "7"),
        run("built in", {}),
        run("schedule", {"optimiser.schedule": "one.f", "optimiser.source_digest": "8"}),
        run("other schedule", {"optimiser.schedule": "two.f", "optimiser.source_digest": "9"}),
        coded("edited", "mine.a", "2"),
    ]
    assert set(outdated(runs)) == {"a", "b"}
    runs[0].tags[USED_TAG] = str(next(CLOCK))
    assert outdated(runs) == {"edited": ["estimator.source_digest"]}


def test_only_an_edit_outdates_data():
    def table(name, path, digest, **options):
        return run(name, {"data.path": path, "data.digest": digest} | options)

    def simulated(name, N, digest):
        return run(name, {"data.source": "synthetic", "N": N, "data.digest": digest})

    runs = [table("old", "a.csv", "1"), table("other file", "b.csv", "2")]
    runs += [table("other option", "a.csv", "3", **{"data.missing": "[9]"})]
    runs += [simulated("few", "10", "4"), simulated("many", "20", "5")]
    assert not outdated(runs)
    assert set(outdated([*runs, table("new", "a.csv", "6")])) == {"old"}


def test_a_filter_compares_values_by_their_meaning():
    runs = [
        run("a", {"rate": "0.001", "hidden": "[8, 8]", "bias": "True"}, {"study": "x,y"}),
        run("b", {"rate": "1.0", "hidden": "[8]", "clip": "5"}, {"aisle.key": "k"}),
    ]

    def kept(*conditions):
        return "".join(sorted(matching(runs, list(map(Condition.parse, conditions)))))

    assert kept("rate=1e-3,1") == kept("hidden=[8,8],[8]") == "ab"
    assert kept("tags.study=x,y") == kept("bias=true") == kept("clip=null") == "a"
    assert kept("rate=1e-3,1", "hidden=[8]") == "b"
    for conditions, message in (
        (["rat=1"], "Did you mean rate"),
        (["tags.aisle.key=k"], "no run has"),
        (["rate=1", "hidden=[8,8]"], r"leaves no run. Choose from \[8\]"),
        (["rate"], "KEY=VALUE"),
    ):
        with pytest.raises(InputError, match=message):
            kept(*conditions)


def test_an_early_stop_is_read_at_its_best_step(monkeypatch):
    curves = {"step": [0, 5, 9], "replicate": 0, "bound/train": [-9.0, -2, -500]}
    stored = pd.DataFrame(curves | {"seconds/train": [0.0, 1, 2]})
    monkeypatch.setattr(collect, "read_artifact", lambda *_: stored)
    whole = run("a", {"task": "fit"})
    stopped = collect.read_result(None, replace(whole, metrics={"step/best": 5}))
    assert stopped.metrics == {"step/best": 5, "bound/train": -2, "diverged": 0}
    assert stopped.curves["seconds/train"].tolist() == [0, 1, 2]
    assert collect.read_result(None, whole).metrics == {"bound/train": -500, "diverged": 1}


@pytest.mark.slow
def test_a_tuned_report_after_an_edit(workspace, monkeypatch):
    monkeypatch.setitem(build.FIGURES, "fit", lambda *_: [])
    code = "from aisle.models.mixture import *\n"
    Path("mine.py").write_text(code)
    target = workspace.train("model=mixture --cfg job").split("_target_: aisle.models.")[1]
    sweep = f"-m model=mixture model._target_=mine.{target.split()[0].rpartition('.')[2]}"
    sweep += " estimator=rws N=20 steps=2 evaluation_K=4 optimiser.rate=0.01"
    workspace.train(f"{sweep} seed=0,5")
    Path("mine.py").write_text(code + "EDITED = True\n")
    workspace.train(f"{sweep},0.003 seed=0,1")

    assert "4 finished, 2 outdated" in workspace.report("--out out --tune optimiser.rate")
    with pytest.warns(UserWarning, match="2 runs of earlier code"):
        summary = load_summary()
    assert len(summary) == 4 and len(load_summary(all_versions=True)) == 6
    assert not summary["diverged"].any()  # else the best mean need not be chosen
    means = summary.groupby("optimiser.rate").mean(numeric_only=True)
    best = means["tight_log_likelihood/validation"].idxmax()
    row = pd.read_csv("out/ranking.csv")[["optimiser.rate", "mean", "seeds"]]
    np.testing.assert_allclose(row, [[best, means["tight_log_likelihood/test"][best], 2]])
    assert "edge of the grid" in Path("out/index.html").read_text()
    assert r"\toprule" in Path("out/ranking.tex").read_text()

    assert "2 finished." in workspace.report("--all-versions --where seed=0 optimiser.rate=1e-2")
    assert "Add --all-versions" in workspace.report("--where seed=5", code=2)
    assert "Did you mean optimiser.rate" in workspace.report("--tune K,rate", code=2)
    assert "cannot be tuned" in workspace.report("--tune K --tune seed", code=2)


def test_a_plan_that_cannot_be_read_is_listed(workspace):
    store = workspace.store
    experiment = store.ensure_experiment("a")
    plans = ["{}", "[]", "", "null", '{"version": 1, "cells": [{"label": [1]}]}', '{"version": 9}']
    plans += ['{"version": 1, "cells": [7]}', '{"version": 1, "cells": [{"label": "K=1"}]}']
    Path("files/sweeps").mkdir(parents=True)
    for number, text in enumerate(plans):
        Path(f"files/sweeps/{number}.json").write_text(text)
    store.upload(experiment, Path("files"))
    gaps = collect.collect(store, experiment)[1]
    assert [gap.kind for gap in gaps] == ["unread plan"] * 7 + ["missing"]
    assert "Upgrade" in gaps[5].detail


@pytest.mark.parametrize("seed", [2**53 + 1, 2**63, 10**23 + 1])
def test_a_large_seed_keeps_every_digit_and_its_order(seed):
    run = Run("id", "1", "", "FINISHED", "", {}, {}, {}, 0)
    results = [Result(run, {"K": "1", "seed": str(s)}, {}, np.array([1])) for s in (seed, 95)]
    assert summary_table(results)["seed"].tolist() == [95, seed]


def test_a_filter_tells_names_apart_by_their_text():
    def accepts(written, value):
        return Condition.parse(written).accepts(value)

    assert accepts("tags.v=1.10,2", "1.10") and not accepts("tags.v=1.10,2", "1.1")
    assert not accepts("data.sheet=2024_01", "202401")
    assert accepts("data.exclude=[âge,b],[c]", "['âge', 'b']")
    where = [Condition.parse("data.path=my file.csv"), Condition.parse("tags.v=1.10")]
    assert not contradicts("K=1 data.path='my file.csv' +tracking.tags.v='1.10'", where)
    assert contradicts("data.path='my file.csv' +tracking.tags.v=1.1", where)
