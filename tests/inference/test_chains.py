"""`infer`'s chains, their diagnostics and their evidence, against exact answers and ArviZ's."""

import math
from functools import cache
from itertools import count

import arviz
import numpy as np
import pytest
import torch
from scipy import signal, stats
from test_infer import PAIR, SCALAR, assert_exact, double, infer
from torch.distributions import Gamma, MultivariateNormal, Normal
from torch.distributions.constraints import positive, real

import aisle
from aisle.inference.automatic import progress
from aisle.inference.posterior.convergence import diagnose

slow = pytest.mark.slow
GROUPS = 60
Y = 1 + 1.5 * torch.randn(GROUPS, generator=torch.Generator().manual_seed(0)).double()
LATENTS = {"a": (real, (GROUPS,)), "mu": (real, ()), "tau": (positive, ())}


def pointwise(z):
    return Normal(z["a"], 0.5).log_prob(Y)


def intercepts(z):
    scatter = Normal(z["mu"][:, None], z["tau"][:, None]).log_prob(z["a"])
    prior = Normal(0.0, 3.0).log_prob(z["mu"]) - z["tau"]
    return prior + (scatter + pointwise(z)).sum(-1)


@cache
def sampled():
    return infer(intercepts, LATENTS, draws=8000)


def test_a_centred_hierarchy_against_quadrature():
    tau = torch.linspace(0.005, 4, 400).double()
    covariance = 9 + (tau[:, None, None] ** 2 + 0.25) * torch.eye(GROUPS)
    terms = MultivariateNormal(0 * Y, covariance).log_prob(Y) - tau + (tau[1] - tau[0]).log()
    mean = terms.softmax(0) @ tau
    sd = (terms.softmax(0) @ (tau - mean) ** 2).sqrt()
    assert_exact(sampled(), terms.logsumexp(0).item(), tau=(mean, sd))
    summary = sampled().summary()
    assert abs(summary.mean["tau"] - mean) < 4 * summary.mc_error["tau"] < 0.1 * sd
    assert "r_hat" in str(summary) and "ess_tail" in summary.to_pandas()


def test_arviz_gets_real_chains_and_the_other_groups():
    data = sampled().to_arviz(
        log_likelihood=pointwise,
        predictive=lambda z: Normal(z["a"], 0.5).sample(),
        observed=Y,
        coords={"group": [f"g{i}" for i in range(GROUPS)]},
        dims={"a": ["group"], "y": ["group"]},
    )
    summary, a = sampled().summary(), data.posterior["a"]
    assert a.dims == ("chain", "draw", "group") and len(a) == summary.chains > 3
    assert float(arviz.rhat(data)["tau"]) == pytest.approx(summary.r_hat["tau"].item(), abs=1e-6)
    expected = stats.norm.logpdf(Y[3], a.sel(group="g3"), 0.5)
    np.testing.assert_allclose(data.log_likelihood["y"].sel(group="g3"), expected, atol=1e-6)
    assert float((data.posterior_predictive["y"] - a).std()) == pytest.approx(0.5, abs=0.01)
    assert data.observed_data["y"].dims == ("group",)
    assert sampled().to_arviz(10 * summary.chains).posterior["mu"].shape[1] == 10


def test_a_derived_quantity_keeps_its_chains():
    derived = sampled().map(lambda z: {"variance": z["tau"] ** 2})
    assert derived.log_evidence == sampled().log_evidence
    ranks = derived.summary().ess_bulk["variance"], sampled().summary().ess_bulk["tau"]
    torch.testing.assert_close(*ranks)
    with pytest.raises(ValueError, match=r"torch\.vmap"):
        sampled().map(lambda z: z["a"].mean())


@pytest.mark.parametrize("rho", [-0.5, 0.0, 0.9])
@pytest.mark.parametrize("n", [101, 400])
def test_the_diagnostics_are_arvizs(rho, n):
    x = signal.lfilter([1], [1, -rho], np.random.default_rng(n).standard_t(4, (4, n)))
    x = (x * [[1], [1], [1], [1.4]] + [[0], [0], [0.3], [0]]).round(1)  # with ties
    found = diagnose(torch.tensor(x).flatten(), 4)
    theirs = (
        arviz.rhat(x),
        arviz.ess(x),
        arviz.ess(x, method="tail", prob=(0.05, 0.95)),
        arviz.mcse(x),
    )
    np.testing.assert_allclose(found[:4], np.hstack(theirs), rtol=0.02)
    assert found.r_hat.item() == pytest.approx(theirs[0], abs=1e-4)


@slow
def test_many_skewed_latents():
    result = infer(lambda z: -z["x"].sum(-1), {"x": (positive, (200,))})
    assert result.warnings == () and result.log_evidence.abs() < 4 * result.log_evidence_se
    assert (result.expectation()["x"] - 1).abs().max() < 0.1


@slow
def test_a_funnel_is_named():
    def log_joint(z):
        inner = Normal(0.0, (z["v"][:, None] / 2).exp()).log_prob(z["x"]).sum(-1)
        return Normal(0.0, 3.0).log_prob(z["v"]) + inner

    assert "funnel" in infer(log_joint, PAIR | {"v": (real, ())}, draws=1000).warnings[0]


@pytest.mark.parametrize("calls", [30, 300, 1500])
@pytest.mark.parametrize("by_hand", [True, False])
def test_a_stop_returns_what_there_is(calls, by_hand, monkeypatch):
    clock = count()

    def log_joint(z):
        if by_hand and next(clock) == calls:
            raise KeyboardInterrupt
        return intercepts(z)

    if not by_hand:
        monkeypatch.setattr(progress, "time", type("Clock", (), {"monotonic": clock.__next__}))
    result = infer(log_joint, LATENTS, seconds=None if by_hand else 2 * calls, draws=100_000)
    assert result.warnings and result.expectation()["mu"].isfinite() and str(result.summary())


@pytest.mark.parametrize("branches", [False, pytest.param(True, marks=slow)])
def test_a_density_for_one_draw(branches):
    def log_joint(z):
        x = z["x"] if not branches or z["x"] > 0 else z["x"] + 0
        return Gamma(3.0, 2.0).log_prob(z["rate"]) + Normal(1.0, 2.0).log_prob(x)

    result = infer(log_joint, SCALAR | {"rate": (positive, ())}, batched=False, draws=5000)
    assert_exact(result, x=(1.0, 2.0), rate=(1.5, 3**0.5 / 2))


@pytest.mark.parametrize(
    ("support", "prior", "mean", "sd"),
    [
        (aisle.ordered, Normal(0.0, 1.0), double(-1, 1) / math.pi**0.5, (1 - 1 / math.pi) ** 0.5),
        (aisle.positive_ordered, Gamma(1.0, 1.0), double(0.5, 1.5), double(0.5, 1.25**0.5)),
    ],
)
def test_ordered_latents_are_the_order_statistics(support, prior, mean, sd):
    result = infer(lambda z: prior.log_prob(z["x"]).sum(-1), {"x": (support, (2,))})
    assert_exact(result, -math.log(2), x=(mean, sd))


def test_large_data_get_few_draws_at_a_time():
    y, sizes = torch.randn(100_000).double(), []

    def log_joint(z):
        sizes.append(len(z["x"]))
        return -(y - z["x"][:, None]).square().sum(-1) / 2

    result = infer(log_joint, SCALAR, draws=1500)
    assert max(sizes) <= 10
    assert result.expectation()["x"].item() == pytest.approx(y.mean().item(), abs=3e-4)


TARGET = Gamma(torch.full((5,), 3.0).double(), 2.0)
RATES = {"x": (positive, (5,))}


def shifted(z):
    return TARGET.log_prob(z["x"]).sum(-1) - 7


def test_the_evidence_from_repeated_draws_has_an_honest_error():
    torch.manual_seed(0)
    scores = []
    for _ in range(30):  # each draw stands five times, as in a slow chain
        draws = {"x": TARGET.sample((4, 400)).repeat_interleave(5, 1)}
        found = aisle.evidence_from_draws(shifted, RATES, draws)
        scores.append((found.log_evidence + 7) / found.log_evidence_se)
    assert abs(np.mean(scores)) < 0.6 and 0.7 < np.std(scores) < 1.4
    assert found.log_evidence_se < 0.02 and not found.warnings


def test_the_evidence_from_arvizs_data():
    found = aisle.evidence_from_draws(intercepts, LATENTS, sampled().to_arviz(), seed=0)
    assert found.log_evidence.item() == pytest.approx(sampled().log_evidence.item(), abs=0.05)


def test_the_evidence_from_pyros_draws():
    import pyro

    from aisle.pyro import convert

    def model():
        with pyro.plate("rows", 5):
            pyro.sample("x", pyro.distributions.Gamma(3.0, 2.0))
        pyro.factor("shift", torch.tensor(-7.0))

    torch.manual_seed(0)
    found = aisle.evidence_from_draws(
        *convert(model, None), {"x": TARGET.sample((2, 1000)).numpy()}
    )
    assert found.log_evidence.item() == pytest.approx(-7, abs=0.05)


def test_draws_that_are_not_the_models():
    torch.manual_seed(0)
    x = TARGET.sample((4, 1000))
    with pytest.warns(UserWarning, match="do not fit log_joint"):
        aisle.evidence_from_draws(shifted, RATES, {"x": 1.3 * x})
    for draws, message in [({"x": x.log()}, "constrained"), ({"x": x[0]}, "chains"), ({}, "lack")]:
        with pytest.raises(ValueError, match=message):
            aisle.evidence_from_draws(shifted, RATES, draws)


@slow
def test_a_second_mode_among_many_unknowns():
    def log_joint(z):
        x = z["x"]
        near, far = (Normal(mean, 1.0).log_prob(x[:, 0]) for mean in (0.0, 12.0))
        rest = Normal(0.0, 1.0).log_prob(x[:, 1:]).sum(-1)
        return rest + torch.logaddexp(near + math.log(0.2), far + math.log(0.8))

    result = infer(log_joint, {"x": (real, (60,))})
    assert result.warnings and result.expectation()["x"][0].item() == pytest.approx(9.6, abs=0.3)


@slow
def test_a_hierarchy_in_large_units():
    def log_joint(z):
        return intercepts({name: part / 1e5 for name, part in z.items()})

    found, expected = infer(log_joint, LATENTS), sampled().expectation()["tau"].item()
    assert not found.warnings
    assert found.expectation()["tau"].item() == pytest.approx(1e5 * expected, rel=0.02)


def test_a_sum_over_the_draws_is_refused_on_unscaled_data():
    def log_joint(z):
        prior = Normal(0.0, 1e7).log_prob(z["x"]).sum()
        return prior + Normal(z["x"][:, None], 1.0).log_prob(3e5 + Y).sum(-1)

    with pytest.raises(ValueError, match="other draws"):
        infer(log_joint, SCALAR, seconds=20)


def test_a_derived_indicator_has_no_new_warning():
    result = infer(lambda z: -(z["x"] ** 2), SCALAR).map(lambda z: z["x"] > 0)
    assert result.summary().warnings == () and abs(result.expectation() - 0.5) < 0.02
