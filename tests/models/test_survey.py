"""A survey with every type of column, from the file to its exports, new rows and the report."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, softmax

from aisle.experiment import load_run
from aisle.report.figures.responses import draw_responses, read_items

GRID = np.linspace(-6, 6, 121)
USES, PLANS = ["never", "often", "always"], ["=basic", "family", "pro"]
COMMAND = "experiment=table data.path=survey.csv data.types=auto data.order=[never,often,always]"


def curves(liked, uses, plan, visits, renewed):
    """For each column, the probability of each answer on the grid."""

    def graded(labels, slope, *thresholds):
        above = expit(slope * GRID + np.array(thresholds)[:, None])
        return pd.DataFrame(-np.diff(above, axis=0, prepend=1, append=0), labels)

    size, mean = 1 / visits[2], np.exp(visits[0] * GRID + visits[1])
    return {
        "liked": graded([1, 2, 3, 4], *liked),
        "uses": graded(USES, *uses),
        "plan": pd.DataFrame(softmax(np.outer(plan[0], GRID) + np.c_[plan[1]], 0), PLANS),
        "visits": pd.DataFrame(stats.nbinom.pmf(np.c_[:200], size, size / (size + mean))),
        "renewed": graded(["no", "yes"], *renewed),
    }


TRUTH = curves((2, 2, 0, -2), (1.5, 1, -1), ([0, 1, 2], [0, 0.3, -1]), (0.6, 1, 0.3), (1.5, 0.5))


def write_survey(rows):
    rng = np.random.default_rng(0)
    places = rng.choice(len(GRID), rows, p=softmax(-(GRID**2) / 2))
    columns = {
        name: own.index[(own.cumsum().to_numpy()[:-1, places] < rng.random(rows)).sum(0)]
        for name, own in TRUTH.items()
    }
    table = pd.DataFrame(columns).mask(rng.random((rows, len(columns))) < 0.1)
    table.to_csv("survey.csv", index=False)
    return table


def joint(table, items):
    """p(z, x) for each row and point of the grid."""
    likelihoods = [own.reindex(table[name]).fillna(1).to_numpy() for name, own in items.items()]
    return np.prod(likelihoods, 0) * softmax(-(GRID**2) / 2)


def reported(loadings):
    rows = loadings.set_index("column")
    return curves(
        rows.loc["liked", ["z1", "d1", "d2", "d3"]].tolist(),
        rows.loc["uses", ["z1", "d1", "d2"]].tolist(),
        rows.loc["plan", ["z1", "intercept"]].to_numpy().T,
        rows.loc["visits", ["z1", "intercept", "dispersion"]].tolist(),
        rows.loc["renewed", ["z1", "intercept"]].tolist(),
    )


@pytest.mark.filterwarnings("error::UserWarning:test_survey")
@pytest.mark.slow
def test_exports_and_new_rows_agree_with_quadrature(workspace):
    table = write_survey(150)
    workspace.train(f"{COMMAND} D=1 steps=60 evaluation_K=500")
    (run,) = workspace.runs()
    loadings, imputed, responses = (
        pd.read_csv(workspace.artifact(run, f"{name}.csv")).replace("'=basic", "=basic")
        for name in ("loadings", "imputed", "response_curves")
    )
    assert loadings["labels"][:5].tolist() == ["1 < 2 < 3 < 4", " < ".join(USES), *PLANS]
    items = reported(loadings)
    evidence = joint(table, items).sum(1)
    posterior = joint(table, items) / evidence[:, None]

    assert ((imputed == table) | table.isna()).all(axis=None)
    for name in ("liked", "uses", "plan", "renewed"):
        gaps, own = table[name].isna().to_numpy(), items[name]
        chosen = (posterior * own.loc[imputed[name]].to_numpy()).sum(1)
        assert ((posterior @ own.to_numpy().T).max(1) - chosen)[gaps].max() < 0.05
    drawn = responses.query("column == 'uses' and z == 1")
    np.testing.assert_allclose(drawn["value"], items["uses"].loc[drawn["label"], 70], atol=1e-9)
    panels = draw_responses("", read_items(workspace.artifact(run, "response_curves.csv"))).axes
    assert [len(axes.lines) for axes in panels] == [4, 3, 3, 1, 1]
    assert [text.get_text() for text in panels[2].get_legend().texts] == PLANS

    loaded = pickle.loads(pickle.dumps(load_run(run.id)))
    frame = table.iloc[::-1, ::-1].assign(comment="fine")
    scores = loaded.score(frame, K=2000).loc[table.index]
    mean = posterior @ GRID
    np.testing.assert_allclose(scores["z1"], mean, atol=0.12)
    np.testing.assert_allclose(scores["z1_sd"], np.sqrt(posterior @ GRID**2 - mean**2), atol=0.12)
    np.testing.assert_allclose(scores["log_likelihood"], np.log(evidence), atol=0.1)
    from_file = loaded.score("survey.csv", K=20)
    np.testing.assert_array_equal(from_file, loaded.score(table, K=20))
    assert from_file.index[0] == 2


@pytest.mark.slow
def test_the_fit_is_as_likely_as_the_truth_and_is_reported(workspace):
    table = write_survey(1000)
    workspace.train(f"{COMMAND} D=1 steps=500 evaluation_K=50")
    items = reported(pd.read_csv(workspace.artifact(workspace.runs()[0], "loadings.csv")))
    fitted, true = (np.log(joint(table, own).sum(1)).sum() for own in (items, TRUTH))
    assert 0 < fitted - true < 20  # half a χ² with 16 degrees of freedom
    workspace.report("--out out")
    assert Path("out/responses.png").exists()


@pytest.mark.slow
@pytest.mark.parametrize("model", ["vae", "vae_two_layer", "sigmoid_belief_net"])
def test_a_neural_model_imputes_labels(workspace, model):
    write_survey(100)
    settings = COMMAND.replace("experiment=table", f"model={model} data=table")
    workspace.train(f"{settings} D=2 steps=5 evaluation_K=5 estimator=rws data.test=0.2")
    (run,) = workspace.runs()
    assert set(pd.read_csv(workspace.artifact(run, "imputed.csv"))["uses"]) == set(USES)
    assert np.isfinite(load_run(run.id).score("survey.csv", K=5)).all(axis=None)
