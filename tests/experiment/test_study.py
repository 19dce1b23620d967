import csv
import math
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from workspace import ROOT, TINY

from aisle.experiment import load_run
from aisle.experiment.config.schema import config_folder
from aisle.proposals.affine import Affine
from aisle.scores.history import quartiles


def test_what_a_run_records(workspace):
    workspace.train(f"{TINY} estimator=rws weights=regularised")
    (run,) = workspace.runs()
    assert run.status == "FINISHED"
    expected = {"estimator": "rws", "K": "10", "weights.ess_target": "0.8", "engine": "fused"}
    assert expected.items() <= run.params.items()
    assert run.tags["version.torch"] == version("torch")
    names = "b_error A_error c_error ess exponent evidence_gap kl_inclusive kl_exclusive chi2"
    for name in names.split():
        assert {f"{name}/{part}" for part in ("q25", "median", "q75")} <= set(run.metrics)
    assert run.metrics["seconds/train"] > 0

    history = workspace.store._client.get_metric_history(run.id, "b_error/median")
    medians = workspace.curves(run).groupby("step")["b_error"].median()
    assert {point.step: point.value for point in history} == pytest.approx(medians.to_dict())
    assert yaml.safe_load(workspace.artifact(run, "config.yaml").read_text())["batch_size"] == 25
    assert workspace.artifact(run, "curves.png").read_bytes().startswith(b"\x89PNG")
    assert torch.equal(load_run(run.id).proposal.b, workspace.parameters(run)["proposal"]["b"])


@pytest.mark.slow
def test_comparisons_are_paired(workspace):
    for overrides in ("K=1", "estimator=iwae optimiser=sga", "engine=autograd replicates=11"):
        workspace.train(f"{TINY} {overrides}")
    starts = [workspace.curves(run)[["b_error", "kl_inclusive"]][:8] for run in workspace.runs()]
    np.testing.assert_allclose(starts[1], starts[0], rtol=1e-12)
    np.testing.assert_allclose(starts[2], starts[0], rtol=1e-12)


@pytest.mark.parametrize(("engine", "threads"), [("fused", 2), ("autograd", 1)])
def test_a_seed_gives_the_same_numbers(workspace, engine, threads):
    base = f"D=2 replicates=40 steps=5 engine={engine} force=true"
    for overrides in ("threads=1", f"threads={threads}", "threads=1 seed=1"):
        workspace.train(f"{base} {overrides}")
    first, again, other = map(workspace.curves, workspace.runs())
    assert first.equals(again)
    assert not first.equals(other)


@pytest.mark.slow
def test_the_full_covariance_and_learned_theta_reach_the_optimum(workspace):
    settings = "model=gaussian_correlated model.learn=true proposal=affine_full"
    workspace.train(f"{settings} D=2 replicates=8 steps=600 optimiser.rate=0.5")
    (run,) = workspace.runs()
    medians = workspace.curves(run).groupby("step").median()
    assert run.params["engine"] == "autograd"
    for name in ("mu_error", "b_error", "c_error", "kl_inclusive"):
        assert medians[name].iloc[-1] < 0.05 < medians[name].iloc[0]


@pytest.mark.slow
def test_every_built_in_estimator_has_a_config_that_runs(workspace):
    names = [path.stem for path in (config_folder() / "estimator").glob("*.yaml")]
    names.remove("iwae_gdreg")  # it needs a model in two parts
    workspace.train(f"-m D=1 replicates=2 steps=1 estimator={','.join(names)}")
    assert sorted(run.params["estimator"] for run in workspace.runs()) == sorted(names)
    assert all(run.metrics["diverged"] == 0 for run in workspace.runs())


REFERENCE = list(csv.DictReader((ROOT / "tests/reference/study.csv").read_text().splitlines()))


@pytest.mark.parametrize(
    "row", [row for row in REFERENCE if row["K"] == "10" and row["D"] == "2"][::9]
)
@pytest.mark.slow_after(1)
def test_the_final_error_is_within_the_independent_quartiles(workspace, row):
    cell = " ".join(f"{key}={row[key]}" for key in ("K", "D", "optimiser", "weights", "estimator"))
    workspace.train(f"{cell} model=gaussian_{row['covariance']} threads=1")
    median = workspace.runs()[0].metrics["b_error/median"]
    assert float(row["q25"]) <= median <= float(row["q75"])


@pytest.mark.slow
def test_the_default_precision_gives_the_float64_result(workspace):
    workspace.train("-m estimator=aisle_chi2 D=2 replicates=32 dtype=mixed,float32")
    mixed, single = (run.metrics["b_error/median"] for run in workspace.runs())
    assert mixed < 1e-15 and single > 1e-9
    workspace.report()  # an error of exactly 0 must survive the log axis


def test_diverged_replicates_are_counted_and_stay_in_the_quartiles(workspace):
    build = Affine.__init__

    def with_three_doomed(self, D, replicates, seed, variance=None):
        build(self, D, replicates, seed, variance)
        self.c.data[:3] = 1000

    workspace.monkeypatch.setattr(Affine, "__init__", with_three_doomed)
    assert "3 of 8 replicates diverged" in workspace.train(TINY)
    (run,) = workspace.runs()
    final = workspace.curves(run).query("step == 5")["b_error"].sort_values()
    assert run.metrics["diverged"] == 3
    assert run.metrics["b_error/median"] == pytest.approx(final.iloc[3:5].mean())
    assert math.isnan(run.metrics["b_error/q75"])
    workspace.report("--out out")
    assert "3 of 8" in Path("out/index.html").read_text()
    with Path("out/summary.csv").open() as file:
        assert next(csv.DictReader(file))["b_error/q75"] == "inf"


def test_quartiles():
    values = np.random.default_rng(0).normal(size=(3, 10))
    np.testing.assert_allclose(quartiles(values), np.quantile(values, [0.25, 0.5, 0.75], axis=1))
    assert quartiles(np.array([1, 2, 3, np.inf, np.inf])).tolist() == [2, 3, np.inf]


def test_snr_statistics_match_their_closed_forms(workspace):
    workspace.train("experiment=snr D=3 N=16 steps=100 K=1,300 estimator=rws weights=standard")
    one, many = (run.metrics for run in workspace.runs())
    # At K = 1 the gradient is pure score: mean 0, so all of the exact gradient is missed.
    assert one["snr"] < 3 * one["snr_se"]
    assert one["bias_kl"] == pytest.approx(1, abs=3 * one["bias_kl_se"])
    assert many["bias_kl"] < 0.05 and many["snr"] > 10 * many["snr_se"]
    assert many["bias_chi2"] > 0.05
