"""Which rows a fit trains on and scores, with a model whose likelihood is known exactly."""

from itertools import accumulate

import numpy as np
import pandas as pd
import pytest
from spy import watch

STILL = "optimiser.rate=0 steps=4"


def write_table(rows):
    """The second column tells the rows apart, and is sorted."""
    table = pd.DataFrame({"sign": (-1.0) ** np.arange(rows), "size": np.arange(rows) ** 1.5 + 0.5})
    table.round(3).to_csv("rows.csv", index=False)
    return set(map(tuple, pd.read_csv("rows.csv").to_numpy()))


def rows_in(calls, **wanted):
    chosen = [call for call in calls if wanted.items() <= call._asdict().items()]
    return {tuple(row) for call in chosen for row in call.x.tolist()}


def likelihoods(rows):
    return np.array(list(rows)).sum(1)


def assert_scored(run, split, rows):
    exact = likelihoods(rows)
    error = np.sqrt(exact.var(ddof=1) / len(exact))
    assert run.metrics[f"log_likelihood/{split}"] == pytest.approx(exact.mean())
    assert run.metrics[f"log_likelihood/{split}_se"] == pytest.approx(error)


def test_each_split_has_its_own_rows_and_its_own_score(workspace):
    everything = write_table(40)
    settings = f"data.path=rows.csv data.validation=0.2 data.test=0.3 evaluation_K=7 {STILL}"
    run, calls = watch(workspace, settings)
    train = rows_in(calls, training=True)
    validation = rows_in(calls, training=False, K=3) - train
    test = everything - train - validation
    assert (len(train), len(validation), len(test)) == (20, 8, 12)
    assert sum(call.training for call in calls) == 4

    assert_scored(run, "test", test)
    assert "log_likelihood/train" not in run.metrics
    assert run.metrics["bound/train"] == pytest.approx(likelihoods(train).mean())
    assert run.metrics["bound/validation"] == pytest.approx(likelihoods(validation).mean())
    assert run.metrics["ess"] == pytest.approx(3)

    trained = np.array(list(train))  # nothing held out may leak into the model's start
    moments = workspace.parameters(run)["model"]["moments"]
    np.testing.assert_allclose(moments, [trained.mean(0), trained.std(0)], atol=1e-12)
    assert rows_in(watch(workspace, f"{settings} seed=1")[1], training=True) == train


def test_a_long_table_is_monitored_throughout_and_scored_whole(workspace):
    everything = write_table(2500)
    run, calls = watch(workspace, f"data.path=rows.csv evaluation_K=30 {STILL}")
    assert_scored(run, "train", everything)
    assert 500 < len(rows_in(calls, differentiated=False, K=3)) <= 1000
    assert run.metrics["bound/train"] == pytest.approx(likelihoods(everything).mean(), rel=0.01)
    assert run.metrics["active_units"] == 2  # the variances are 0.0025, 0.0081, 0.0144 and 4


def test_simulated_splits_are_apart_and_shared_by_the_seeds(workspace):
    settings = f"data=synthetic N=12 batch_size=4 evaluation_K=600 {STILL} steps=6"
    (run, calls), (_, others) = (watch(workspace, f"{settings} seed={seed}") for seed in (0, 1))
    train, monitored = rows_in(calls, training=True), rows_in(calls, training=False, K=3)
    test = rows_in(calls) - monitored
    assert (len(train), len(monitored - train), len(test)) == (12, 12, 12)
    assert_scored(run, "test", test)
    scoring = list(accumulate(call.K * len(call.x) for call in calls if call.K != 3))
    assert 600 * (12 + 12) in scoring  # then the check
    assert rows_in(others) == rows_in(calls)

    batches, reseeded = ([c.x.tolist() for c in seen if c.training] for seen in (calls, others))
    assert batches[:3] != batches[3:] and batches != reseeded
