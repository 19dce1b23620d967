"""How runs that start from others are ranked."""

import itertools
from types import SimpleNamespace

import pandas as pd
import pytest

from aisle.errors import InputError
from aisle.experiment.results import collect
from aisle.experiment.results.frames import summary_table
from aisle.experiment.store.records import KEY_TAG, Run
from aisle.report.analysis.grouping import tabulate
from aisle.report.analysis.tuning import tune

GRID = list(itertools.product(("iwae", "rws"), ("0.1", "0.01"), range(3)))


class Store:
    """Made-up runs. Those of experiment 1 are reported."""

    def __init__(self):
        self.stored = {}

    def add(self, estimator="iwae", rate="0.1", seed=0, start=None, where="1", **others):
        id, status = f"run{len(self.stored)}", others.pop("status", "FINISHED")
        params = {"task": "fit", "K": "5", "estimator": estimator, "optimiser.rate": rate}
        params |= {"seed": str(seed), "start_from": str(start), **others}
        score = len(self.stored)  # later runs are better
        metrics = {"log_likelihood/validation": score, "log_likelihood/test": score + 0.5}
        self.stored[id] = Run(id, where, id, status, "", params, {KEY_TAG: id}, metrics, score)
        return id

    def runs(self, experiment):
        return [run for run in self.stored.values() if run.experiment_id == experiment.id]

    def run(self, id):
        if id not in self.stored:
            raise InputError("No such run.")
        return self.stored[id]

    def collect(self):
        return collect.collect(self, SimpleNamespace(id="1"))

    def cells(self, *keys):
        settings = {result.run.id: result.settings for result in self.collect()[0]}
        return [tuple(map(settings[id].get, keys)) for id in self.stored if id in settings]


@pytest.fixture
def store(monkeypatch):
    curves = pd.DataFrame({"step": [0, 5], "replicate": 0, "bound/train": [-9.0, -2]})
    monkeypatch.setattr(collect, "read_artifact", lambda *_: curves)
    monkeypatch.setattr(collect, "load_plans", lambda *_: ([], {}))
    monkeypatch.setattr("aisle.experiment.config.params.GROUPS", ())  # the params are too few
    return Store()


@pytest.mark.parametrize("repeated", [True, False])
def test_each_generation_is_one_setting_with_its_parents_cells(store, repeated):
    runs = [store.add(*cell) for cell in GRID]
    for _ in range(2):
        own = GRID if repeated else [()] * len(GRID)
        runs = [store.add(*cell, start=run) for cell, run in zip(own, runs, strict=True)]
    cells = [tuple(map(str, cell)) for cell in GRID]
    assert store.cells("estimator", "optimiser.rate", "seed") == 3 * cells
    results, _ = store.collect()
    assert list(map(len, tune(tabulate(results), ["optimiser.rate"]).settings)) == [12] * 3
    chosen = tune(tabulate(results), ["optimiser.rate", "start_from"]).chosen
    assert sorted(chosen["seed"]) == list("001122")
    assert set(chosen["start_from"]) == {"generation 2"}
    summary = summary_table(results).set_index("run_id")
    assert summary.loc[runs[-1], "start_from"] == store.run(runs[-1]).params["start_from"]
    assert summary.loc[runs[-1], "seed"] == (2 if repeated else 0)


def test_methods_that_share_a_parent_keep_their_own_settings(store):
    parent = store.add(seed=7, where="2")
    for cell in GRID:
        store.add(*cell, start=parent)
    assert store.cells("estimator", "seed", "start_from") == [
        (name, str(seed), parent) for name, _, seed in GRID
    ]


def test_methods_take_the_seeds_of_their_pretraining_elsewhere(store):
    parents = [store.add("elbo", seed=seed, where="2") for seed in range(2)]
    for parent, name in itertools.product(parents, ("iwae", "rws")):
        store.add(name, start=parent)
    assert store.cells("seed", "estimator") == list(itertools.product("01", ("iwae", "rws")))
    assert len(tune(tabulate(store.collect()[0]), []).settings) == 1


def test_tuning_never_chooses_among_parents_seeds(store):
    parents = [store.add(seed=seed, where="2") for seed in range(2)]
    for parent, seed in itertools.product(parents, range(2)):
        store.add(seed=seed, start=parent)
    runs = tabulate(store.collect()[0])
    assert len(tune(runs, ["start_from"]).chosen) == 4
    with pytest.raises(InputError, match="cannot be tuned"):
        tune(runs, ["start_seed"])


def test_a_run_is_never_ranked_on_its_parents_data(store):
    for data in "ab":
        store.add(start=store.add(data=data, where="2"), data="c")
    assert store.cells("data", "start_from.data") == [("c", "a"), ("c", "b")]


def test_purged_parents_lose_no_child(store):
    for parent, seed in (("a", 1), ("b", 2), ("c", 0), ("d", 0)):
        store.add(seed=seed, start=parent)
    assert store.cells("seed", "start_run") == [("1", None), ("2", None), ("0", "c"), ("0", "d")]
    assert len(tune(tabulate(store.collect()[0]), ["start_from"]).chosen) == 4


def test_a_failed_child_counts_against_its_parents_seed(store):
    for seed, status in enumerate(("FINISHED", "FAILED")):
        store.add(start=store.add(seed=seed, where="2"), status=status)
    (failed,) = collect.failures(store.collect()[1])
    assert (failed.settings["seed"], failed.settings["start_from"]) == ("1", "generation 1")
