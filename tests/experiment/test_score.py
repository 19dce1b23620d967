"""aisle-score, and the data of a loaded run."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from torch.distributions import Normal
from workspace import write_images

from aisle.experiment import load_run, load_summary, score
from aisle.experiment.scoring import tight_score
from aisle.experiment.scoring.restored import scoring_lock
from aisle.experiment.store.client import Store

MIXTURE = "model=mixture estimator=rws N=60 K=4 steps=2 evaluation_K=20 device=cpu"
TABLE = "experiment=table data.path=t.csv D=1 data.test=0.25 steps=2 evaluation_K=20 device=cpu"
LITTLE = "--rows 4 --steps 3 --leapfrogs 1 --chains 2 --particles 40 --refit-steps 2"
MODEL = """
import torch
from aisle.models.mixture import Mixture

class Own(Mixture):
    def simulate(self, N):
        return 20 * torch.rand(N, 1)
"""


def record(run, name="tight"):
    return json.loads(run.tags[f"aisle.score.{name}"])


def exact_mixture(run, split):
    loaded = load_run(run.id)
    likelihoods = Normal(10.0 * torch.arange(20), 5).log_prob(getattr(loaded.data, split))
    return (loaded.model.logits.log_softmax(0) + likelihoods).logsumexp(1).mean().item()


def write_table(shift=0):
    values = np.random.default_rng(0).normal(size=(40, 3)) + shift
    pd.DataFrame(values, columns=list("abc")).to_csv("t.csv", index=False)


def test_tight_is_exact_for_the_mixture_and_is_not_done_twice(workspace):
    workspace.train(MIXTURE)
    (before,) = workspace.runs()
    assert "by exact sum on 60 rows" in workspace.score("tight")
    (run,) = workspace.runs()
    assert before.metrics["tight_log_likelihood/test"] == run.metrics["tight_log_likelihood/test"]
    for split in ("validation", "test"):
        name = f"tight_log_likelihood/{split}"
        assert run.metrics[name] == pytest.approx(exact_mixture(run, split), abs=1e-4)
        assert run.metrics[f"{name}_se"] == 0
    slack = (
        run.metrics["tight_log_likelihood/validation"] - run.metrics["log_likelihood/validation"]
    )
    assert run.metrics["checked_slack"] == pytest.approx(slack, abs=1e-4)
    assert run.metrics["slack/validation"] == pytest.approx(slack, abs=1e-4)
    assert "Scores: 1 done before." in workspace.score("tight")
    assert "Scores: 1 added." in workspace.score("tight --rows 7")
    (again,) = workspace.runs()
    assert (record(run)["rows"], record(again)["rows"]) == (60, 7)
    assert again.metrics["tight_log_likelihood/test"] != run.metrics["tight_log_likelihood/test"]
    assert "1 reused" in workspace.train(f"-m {MIXTURE}")


@pytest.mark.slow
def test_a_collapsed_proposal_is_noted_and_then_judged_exactly(workspace):
    text = workspace.train(
        "-m model=mixture N=2000 K=8 steps=200 batch_size=32 seed=1 estimator=rws "
        "optimiser.schedule=constant optimiser.rate=0.01,0.1"
    )
    assert "below a tighter score" in text
    table = score("tight").set_index("optimiser.rate")
    assert table.loc[0.1, "checked_slack"] > 5
    assert table["log_likelihood/test"].idxmax() == 0.01
    assert table["tight_log_likelihood/test"].idxmax() == 0.1
    for run in workspace.runs():
        assert run.metrics["tight_log_likelihood/test"] == pytest.approx(exact_mixture(run, "test"))


@pytest.mark.slow
def test_gaps_and_tight_anneal_once_and_every_seed_gets_the_same_rows(workspace, monkeypatch):
    vae = "model=vae model.hidden=4 proposal.hidden=4 D=2 K=2 steps=1 device=cpu"
    workspace.train(f"-m {vae} {write_images()} seed=0,1")
    seen, tight = [], tight_score.tight_log_likelihoods
    spy = lambda problem, x, *rest: seen.append(x) or tight(problem, x, *rest)  # noqa: E731
    monkeypatch.setattr(tight_score, "tight_log_likelihoods", spy)
    workspace.score(f"gaps {LITTLE}")
    assert "by annealing on 4 rows" in workspace.score(f"tight pareto_k {LITTLE}")
    assert len(seen) == 4  # two runs, with two splits each
    assert torch.equal(torch.cat(seen[:2]), torch.cat(seen[2:]))
    metrics = workspace.runs()[0].metrics
    assert metrics["tight_log_likelihood/test_se"] > 0
    assert {"approximation_gap/test_se", "amortisation_gap/validation"} < metrics.keys()
    assert 0 <= metrics["high_pareto_k/test"] <= 1
    workspace.score(f"tight gaps {LITTLE} --force --where seed=1")
    assert len(seen) == 6


@pytest.mark.slow
def test_an_own_score_is_done_again_when_edited_and_overwrites_nothing(workspace):
    workspace.train(MIXTURE)
    for factor in (1, 22):
        Path("mine.py").write_text(
            f"def mean(model, proposal, x):\n    return {{'mean': {factor} * x.mean()}}\n"
            "def greedy(model, proposal, x):\n    return {'log_likelihood': 0}\n"
            "def bare(model, proposal, x):\n    return 0\n"
        )
        workspace.score("mine.mean")
        (run,) = workspace.runs()
        assert run.metrics["mean/test"] == pytest.approx(factor * load_run(run.id).data.test.mean())
    text = workspace.score("mine.greedy mine.bare mine.mean", code=1)
    assert "would overwrite the metric log_likelihood/validation" in text
    assert "must return a dict" in text
    assert workspace.runs()[0].metrics == run.metrics


@pytest.mark.slow
def test_a_run_with_changed_code_is_refused_and_the_others_go_on(workspace):
    Path("own.py").write_text(MODEL)
    workspace.train(f"-m {MIXTURE} model._target_=own.Own,aisle.models.mixture.Mixture")
    Path("own.py").write_text(MODEL.replace("20", "300"))
    assert "Its code has changed since it was trained: own.py" in workspace.score("tight", code=1)
    own, built_in = workspace.runs()
    assert "row_limit" in record(built_in).keys() - record(own).keys()
    with pytest.raises(ValueError, match="data have changed"):
        _ = load_run(own.id).data
    Path("own.py").write_text(f"# A comment changes nothing.{MODEL}")
    assert "1 added" in workspace.score("tight")


def test_a_loaded_run_has_its_very_splits_or_none(workspace):
    write_table()
    workspace.train(f"{TABLE} seed=3")
    (run,) = workspace.runs()
    loaded, later = load_run(run.id), load_run(run.id)
    model, _, _ = loaded
    assert (len(loaded.data.train), len(loaded.data.test)) == (30, 10)
    assert loaded.data.validation is None
    torch.testing.assert_close(loaded.data.train.mean(0), model.outputs.standardise.mean)
    exact = model.exact_log_likelihood(loaded.data.test).mean().item()
    assert score("tight")["tight_log_likelihood/test"].item() == pytest.approx(exact)
    write_table(shift=1)
    with pytest.raises(ValueError, match="data have changed"):
        _ = later.data
    assert "data have changed" in workspace.score("pareto_k", code=1)


@pytest.mark.slow
def test_the_check_never_fails_a_run_and_changes_none_of_its_numbers(workspace, monkeypatch):
    write_table()
    workspace.train(TABLE)
    monkeypatch.setattr("aisle.experiment.tasks.fit.final_scores.Check", lambda *_: 1 / 0)
    assert "going on without checked_slack" in workspace.train(f"{TABLE} force=true")
    checked, unchecked = workspace.runs()
    same = unchecked.metrics.keys() - {"seconds/train", "seconds/cpu"}
    assert checked.metrics.keys() - unchecked.metrics.keys() == {
        "checked_slack",
        "checked_slack_se",
    }
    assert all(checked.metrics[name] == unchecked.metrics[name] for name in same)
    imputed = [workspace.artifact(run, "imputed.csv").read_text() for run in (checked, unchecked)]
    assert imputed[0] == imputed[1]


@pytest.mark.slow
def test_gradients_are_the_same_during_training_and_afterwards(workspace):
    workspace.train(f"{MIXTURE} steps=1 measure=[gradients]")
    workspace.train(f"{MIXTURE} steps=1")
    workspace.score("gradients --where measure=None")
    during, after = workspace.runs()
    assert workspace.curves(during)["gradients/phi_variance"].gt(0).tolist() == [True, True]
    for name in ("gradients/theta_snr", "gradients/phi_bias", "log_likelihood/test"):
        assert during.metrics[name] == pytest.approx(after.metrics[name])


def test_bad_input(workspace):
    workspace.train("model=linear_gaussian model.length=2 N=8 K=2 steps=1 evaluation_K=4")
    for arguments, message in {
        "tihgt": "Unknown score 'tihgt'",
        "absent.score": "Cannot import",
        "tight --rows 0": "rows must be a whole number of 1 or more",
        "tight --device gpu": "Unknown device",
        "tight --where K=3": "leaves no run",
        "tight --experiment other": "No experiment 'other'",
        "gaps pareto_k": "gaps does not apply",
    }.items():
        assert message in workspace.score(arguments, code=2)


@pytest.mark.parametrize(
    ("release", "experiment"),
    [("0.1.0", "released"), ("0.2.0", "released"), ("0.2.0", "others")],
)
@pytest.mark.slow_after(1)
def test_the_runs_of_a_release_are_scored(workspace, released, release, experiment):
    workspace.score(f"tight gaps pareto_k {LITTLE} --experiment {experiment}")
    wanted = workspace.store.find_experiment(experiment).id
    runs = [run for run in workspace.runs() if run.experiment_id == wanted]
    fits = [run for run in runs if (run.params["task"], run.status) == ("fit", "FINISHED")]
    assert len(fits) > 1
    for run in fits:
        split = "test" if load_run(run.id).data.test is not None else "train"
        assert np.isfinite(run.metrics[f"tight_log_likelihood/{split}"])
        if run.params["model"] == "volatility":
            exact = run.metrics["exact_log_likelihood"]
            assert run.metrics["tight_log_likelihood/train"] == pytest.approx(exact)


def test_data_that_cannot_be_simulated_again_are_not_replaced(workspace, released):
    assert "model's own start" in workspace.score("tight --experiment own_truth", code=1)


def test_a_score_that_is_cut_off_is_no_score(workspace, monkeypatch):
    workspace.train(MIXTURE)
    workspace.score("tight --rows 50")
    log_points = Store.log_points

    def log_and_die(store, run, points):
        log_points(store, run, points)
        if points:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Store, "log_points", log_and_die)
        with pytest.raises(KeyboardInterrupt):
            score("tight", rows=3)
    assert "tight_log_likelihood/test" not in load_summary()
    assert "1 added" in workspace.score("tight --rows 50")


def test_a_run_that_another_command_is_scoring_is_not_scored_twice(workspace, monkeypatch):
    workspace.train(f"-m {MIXTURE} seed=0,1")
    first, _ = workspace.runs()
    (lock := scoring_lock(workspace.store, first)).acquire()
    compute, calls = tight_score.tight_log_likelihoods, []

    def and_let_the_other_finish(*arguments):
        calls.append(1)
        if len(calls) == 1:
            lock.release()
            score("tight", rows=5, where="seed=0")
        return compute(*arguments)

    monkeypatch.setattr(tight_score, "tight_log_likelihoods", and_let_the_other_finish)
    assert "1 done before, 1 added" in workspace.score("tight --rows 5")
    assert len(calls) == 4  # two runs, with two splits each


def test_a_metric_that_an_own_score_no_longer_returns_is_gone(workspace):
    workspace.train(MIXTURE)
    for name in ("first", "second_one"):
        Path("mine.py").write_text(f"def own(model, proposal, x):\n    return {{'{name}': 1}}\n")
        workspace.score("mine.own")
    assert {"first/test", "second_one/test"} & set(load_summary()) == {"second_one/test"}
    assert np.isnan(workspace.runs()[0].metrics["first/test"])


RULE = """
import aisle

own = aisle.Estimator("own", score=lambda w: w.normalised**{power})
"""


@pytest.mark.slow
def test_several_estimators_are_measured_at_one_checkpoint(workspace):
    workspace.train("model=gamma_poisson N=50 steps=2 evaluation_K=10 device=cpu")
    command = "snr --estimators iwae,rws,ovis,rule.own --K 4,256"

    def ratios(power):
        Path("rule.py").write_text(RULE.format(power=power))
        workspace.score(command)
        metrics = workspace.runs()[0].metrics
        names = "iwae", "rws", "own"
        return [[metrics[f"snr_by_K/{name}/{K}/phi_snr"] for K in (4, 256)] for name in names]

    iwae, rws, own = ratios("1")
    assert iwae[1] < iwae[0] and rws[1] > 3 * rws[0]  # as Rainforth et al. (2018) show
    assert own == pytest.approx(rws)  # the same rule, on the same draws
    assert ratios("2.0")[2] != pytest.approx(own)
    workspace.score("gradients")
    workspace.report("--out out")
    assert {"snr-gamma_poisson", "gradients-gamma_poisson"} < {
        p.stem for p in Path("out").iterdir()
    }
    assert "one name" in workspace.score("snr --estimators rws,rule.rws", code=2)
