"""A posterior's quantiles, smoothed weights, summary and exports."""

import dataclasses
import math
import sys

import arviz
import numpy as np
import pytest
import torch
from torch.distributions import Bernoulli, Normal
from torch.testing import assert_close

import aisle

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
TARGET = Normal(1.0, 0.5)
GRID = torch.arange(1, 4001) / 4000  # its reciprocal has a Pareto k of 1


def weighed(loc=0.0, scale=1.5, K=4000, batch=()):
    return aisle.posterior(TARGET.log_prob, Normal(torch.full(batch, loc), scale), K=K)


@pytest.mark.parametrize("K", [10, 30, 3000])
def test_smoothing_matches_arviz(K):
    log_w = torch.randn(K, 2, 2) * torch.tensor([[0.1, 1], [3, 1]]) - 500
    log_w[K // 10 + 2 :, 1, 1] = -math.inf
    expected, _ = arviz.psislw(log_w.movedim(0, -1).numpy().copy())
    found = aisle.Posterior(log_w, log_w).smoothed_log_weights
    assert_close(found, torch.from_numpy(expected).movedim(-1, 0))


def test_discrete_weights_are_not_smoothed():
    result = aisle.posterior(Bernoulli(0.3).log_prob, Bernoulli(0.01), K=20_000)
    assert_close(result.smoothed_log_weights, result.log_weights.log_softmax(0))
    assert result.quantile([0.6, 0.8]).tolist() == [0, 1]


def test_quantiles_match_numpy_and_the_exact_ones():
    result, p = weighed(K=20_000, batch=(2,)), torch.tensor([0.025, 0.5, 0.9])
    v = result.smoothed_log_weights.exp()
    expected = np.quantile(result.particles, p, 0, weights=v.numpy(), method="inverted_cdf")
    assert_close(result.quantile(p), torch.from_numpy(expected))
    assert_close(result.quantile(p), TARGET.icdf(p)[:, None].expand(3, 2), atol=0.03, rtol=0)
    assert_close(result.quantile(0.5), result.quantile(p)[1])
    with pytest.raises(ValueError, match="between 0 and 1"):
        result.quantile(95)


def test_particles_without_weight_are_ignored_and_no_weight_gives_no_number():
    z = torch.tensor([-9.0, 1, 3, math.nan])[:, None].expand(4, 2)
    log_w = torch.tensor([[0.0, 0], [1, 0], [1, 0], [0, 0]]).log()
    result = aisle.Posterior(z, log_w)
    summary = result.summary([0, 1])
    found = torch.stack([summary.mean, summary.sd, summary.quantiles[0], summary.quantiles[1]])
    assert_close(found[:, 0], torch.tensor([2, 2**0.5, 1, 3]))
    assert found[:, 1].isnan().all() and "all zero" in str(summary)
    with pytest.raises(ValueError, match="all zero"):
        result.to_arviz()


@pytest.mark.parametrize(("loc", "scale"), [(1.0, 0.5), (0.0, 1.5), (0.6, 0.55), (-2.0, 2.0)])
def test_the_errors_cover_the_exact_answers(loc, scale):
    summary = weighed(loc, scale, K=1000, batch=(1000,)).summary([])
    assert 0.92 < ((summary.mean - 1).abs() < 1.96 * summary.mc_error).double().mean() < 0.98
    assert abs(summary.sd.mean() - 0.5) < 0.01
    if loc != 1:
        covered = summary.log_evidence.abs() < 1.96 * summary.log_evidence_se
        assert 0.92 < covered.double().mean() < 0.98


def test_smoothing_does_not_distort_the_bulk():
    summary = weighed(scale=40.0, batch=(100,)).summary([])  # ArviZ's weights give an sd of 0.35
    assert abs(summary.sd.mean() - 0.5) < 0.02


def test_smoothing_steadies_the_mean_under_a_narrow_proposal():
    result = weighed(0.7, 0.4, K=1000, batch=(500,))
    assert (result.summary([]).mean - 1).norm() < 0.9 * (result.expectation() - 1).norm()


def test_the_errors_of_annealed_chains_cover_the_exact_mean():
    chains = aisle.anneal(TARGET.log_prob, Normal(torch.zeros(300), 1.0), 100, 10, leapfrogs=2)
    summary = chains.summary()
    assert 0.91 < ((summary.mean - 1).abs() < 1.96 * summary.mc_error).double().mean() < 0.99


def test_a_filter_has_a_summary_but_claims_no_error():
    result = aisle.estimate_sequence(
        lambda t, z: Normal(0.0 if z is None else z, 1.0),
        lambda t, z: Normal(z, 1.0).log_prob(torch.tensor(1.0)),
        length=2,
        K=4000,
    )
    filtered, future = result.filtered.summary(), result.forecast(2).summary()
    assert_close(filtered.mean, torch.tensor([0.5, 0.8]), atol=0.05, rtol=0)  # Kalman's
    assert_close(future.sd, torch.tensor([1.6, 2.6]).sqrt(), atol=0.08, rtol=0)
    assert filtered.mc_error.isnan().all() and "share ancestors" in str(future)
    assert result.filtered.to_arviz().posterior["z"].shape[2:] == (2,)


def test_the_table_names_every_part_and_keeps_the_digits_that_matter(tmp_path):
    z = {"mu": 1000 + torch.randn(500) / 1000, "b": (torch.randn(500, 2, 1), torch.arange(500))}
    result = aisle.Posterior(z, torch.zeros(500))
    summary = result.summary()
    header, *lines = str(summary).splitlines()
    assert header.split() == ["mean", "mc_error", "sd", "5%", "50%", "95%"]
    assert abs(float(lines[0].split()[1]) - z["mu"].mean()) < 1e-5
    assert_close(summary.mc_error["mu"], z["mu"].std() / 500**0.5)
    frame = summary.to_pandas()
    assert list(frame.index) == ["mu", "b.0[0, 0]", "b.0[1, 0]", "b.1"]
    assert frame.loc["b.0[1, 0]", "sd"] == pytest.approx(float(z["b"][0][:, 1].std()))
    assert frame.attrs["ess"] == pytest.approx(500) and not summary.warnings
    result.to_arviz().to_netcdf(tmp_path / "draws.nc")
    saved = arviz.from_netcdf(tmp_path / "draws.nc").posterior
    assert sorted(saved["b.1"].values[0]) == list(range(500))  # equal weights lose no particle
    assert saved.attrs["ess"] == pytest.approx(500)


@pytest.mark.parametrize("draws", [None, 4000])
def test_arviz_does_not_overstate_what_the_draws_are_worth(draws):
    result = weighed(scale=15.0, batch=(200,))  # the ESS is near 190
    data = result.to_arviz(draws)
    errors = abs(data.posterior["z"].values[0].mean(0) - 1)
    worth = TARGET.variance.item() / np.mean(errors**2)  # so many independent draws err as much
    assert np.median(arviz.ess(data)["z"]) < (1.3 * worth if draws else result.ess.min())
    assert 0.9 < (errors < 1.96 * arviz.mcse(data)["z"].values).mean() < 0.99
    assert data.attrs["ess"] == data.posterior.attrs["ess"] == result.ess.tolist()


def test_resampling_warns_of_many_more_draws_than_the_ess():
    result = weighed(scale=15.0)
    result.resample(200)
    with pytest.warns(UserWarning, match=f"4,000 draws are worth as few as {result.ess:.0f} "):
        result.resample(4000)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: weighed(scale=0.2), "Pareto k is above 0.70"),
        (lambda: weighed(scale=0.2, K=100), "Pareto k is above 0.50"),
        (lambda: weighed(K=150, batch=(3,)), "below 100 in 3 of the batch's 3"),
        (lambda: aisle.Posterior(GRID, (1e-3 / GRID).log1p()), "are even"),
        (lambda: weighed(K=1), "cannot be estimated"),
        (lambda: dataclasses.replace(weighed(), warnings=("Two modes.",)), "Two modes."),
    ],
)
def test_the_summary_and_every_export_warn(make, cause):
    result = make()
    summary = result.summary()
    assert cause in " ".join(str(summary).split())
    for export in (summary.to_pandas, result.to_arviz):
        with pytest.warns(UserWarning) as caught:
            assert cause in export().attrs["warnings"]
        assert [str(warning.message) for warning in caught] == list(summary.warnings)
        assert caught[0].filename == __file__


def test_a_missing_package_is_named(monkeypatch):
    result = weighed()
    for name, export in [("arviz", result.to_arviz), ("pandas", result.summary().to_pandas)]:
        monkeypatch.setitem(sys.modules, name, None)
        with pytest.raises(ImportError, match=f"pip install '?{name}"):
            export()
