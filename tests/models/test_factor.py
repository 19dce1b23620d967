"""The factor model against quadrature, scikit-learn and Gaussian conditioning."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.decomposition import FactorAnalysis

# LSAT-6 (Bock and Lieberman 1970): how many people gave each pattern, from 00000 to 11111.
LSAT_COUNTS = [3, 6, 2, 11, 1, 1, 3, 4, 1, 8, 0, 16, 0, 3, 2, 15]
LSAT_COUNTS += [10, 29, 14, 81, 3, 28, 15, 80, 16, 56, 21, 173, 11, 61, 28, 298]


def fit(workspace, table, settings):
    table.to_csv("table.csv", index=False)
    workspace.train(f"experiment=table data.path=table.csv steps=800 evaluation_K=500 {settings}")
    (run,) = workspace.runs()
    return run, lambda name: pd.read_csv(workspace.artifact(run, f"{name}.csv"))


def simulated(rows=300):
    rng = np.random.default_rng(0)
    loadings = np.array([[1, 0.8, 0.6, 0.2, 0, 0.4], [0, 0.3, -0.5, 1, 0.8, 0.6]])
    standard = rng.normal(size=(rows, 2)) @ loadings + 0.6 * rng.normal(size=(rows, 6))
    return pd.DataFrame(
        standard * [1, 10, 0.1, 2, 3, 1] + [0, 500, 0, -3, 0, 0], columns=[*"abcde", "=f"]
    )


def covariance_from(columns):
    loadings = columns[["z1", "z2"]].to_numpy()
    return loadings, loadings @ loadings.T + np.diag(columns["noise_sd"] ** 2)


@pytest.mark.slow
def test_lsat_reaches_the_maximum_likelihood(workspace):
    answers = np.repeat(list(itertools.product([0, 1], repeat=5)), LSAT_COUNTS, axis=0)
    run, read = fit(workspace, pd.DataFrame(answers, columns=list("ABCDE")), "D=1")
    items = read("loadings")
    nodes, weights = np.polynomial.hermite_e.hermegauss(81)
    right = expit(np.outer(nodes, items["z1"]) + items["intercept"].to_numpy())
    likelihoods = np.where(answers[:, None], right, 1 - right).prod(2) @ weights / weights.sum()
    assert -2467.15 < np.log(likelihoods).sum() < -2466.65
    assert run.metrics["log_likelihood/train"] == pytest.approx(-2.46665, abs=2e-3)


@pytest.mark.slow
def test_a_numeric_table_matches_scikit_learn(workspace):
    table = simulated()
    run, read = fit(workspace, table, "D=2 batch_size=300")
    reference = FactorAnalysis(2, tol=1e-9, svd_method="lapack", max_iter=5000).fit(table)
    assert run.metrics["log_likelihood/train"] == pytest.approx(reference.score(table), abs=2e-3)
    units = np.outer(table.std(), table.std())
    found = covariance_from(read("loadings"))[1]
    np.testing.assert_allclose(found / units, reference.get_covariance() / units, atol=0.02)
    assert read("loadings")["column"].iloc[-1] == "'=f"


@pytest.mark.slow
def test_imputed_cells_and_posterior_means_are_the_exact_conditionals(workspace):
    table = simulated().mask(np.random.default_rng(1).random((300, 6)) < 0.2)
    run, read = fit(workspace, table, "D=2 data.test=0.2")
    assert "log_likelihood/test" in run.metrics
    columns, imputed, means = read("loadings"), read("imputed").to_numpy(), read("posterior_means")
    (loadings, covariance), intercept = covariance_from(columns), columns["intercept"].to_numpy()
    assert means["row"].tolist() == list(range(2, 302))
    for row, filled, mean in zip(
        table.to_numpy(), imputed, means[["z1", "z2"]].to_numpy(), strict=True
    ):
        seen = ~np.isnan(row)
        exact = loadings[seen].T @ np.linalg.solve(
            covariance[seen][:, seen], (row - intercept)[seen]
        )
        np.testing.assert_allclose(mean, exact, atol=0.2)
        expected = np.where(seen, row, intercept + loadings @ mean)
        np.testing.assert_allclose(filled, expected, atol=1e-6)
