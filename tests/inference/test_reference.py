"""The Gaussian model: reference gradients, and the paper's identities."""

import json
from pathlib import Path

import pytest
import torch
from oracle import NINE, Replayed, gradient_of
from torch.distributions import MultivariateNormal, Normal

import aisle

CASES = json.loads((Path(__file__).parents[1] / "reference" / "gradients.json").read_text())
EXPECTED = [(case["inputs"], row) for case in CASES for row in case["ascent_directions"]]
NAMES = ("mu", "A", "b", "c")


def ascent(inputs, estimator, **options):
    t = {name: torch.as_tensor(value).clone() for name, value in inputs.items()}
    parameters = [t[name].requires_grad_() for name in NAMES]
    prior = MultivariateNormal(t["mu"], t["Sigma"])
    result = aisle.estimate(
        lambda z: prior.log_prob(z) + Normal(z, 1.0).log_prob(t["x"]).sum(-1),
        Replayed(t["x"] @ t["A"].T + t["b"], t["c"].exp(), t["noise"]),
        K=len(t["noise"]),
        estimator=estimator,
        **options,
    )
    return result, dict(zip(NAMES, torch.autograd.grad(-result.loss, parameters), strict=True))


def phi(inputs, estimator):
    return torch.cat([ascent(inputs, estimator)[1][name].flatten() for name in "Abc"])


@pytest.mark.parametrize(("inputs", "expected"), EXPECTED)
def test_reference_gradients(inputs, expected):
    result, gradients = ascent(inputs, expected["estimator"], ess_target=expected["ess_target"])
    for name, value in {**gradients, "exponent": result.exponent}.items():
        torch.testing.assert_close(value, torch.tensor(expected[name]), atol=1e-9, rtol=0)


@pytest.mark.parametrize("estimator", NINE)
def test_reported_values_come_from_the_raw_weights(estimator):
    result, _ = ascent(CASES[1]["inputs"], estimator, ess_target=0.8)
    w = torch.tensor(CASES[1]["log_weights"]).exp()
    torch.testing.assert_close(result.log_weights, w.log())
    torch.testing.assert_close(result.losses, -w.mean(0).log())
    torch.testing.assert_close(result.log_evidence, w.mean(0).log())
    torch.testing.assert_close(result.ess, w.sum(0) ** 2 / (w**2).sum(0))


def test_identities_between_estimators():
    inputs = CASES[1]["inputs"]
    K = len(inputs["noise"])
    torch.testing.assert_close(phi(inputs, "aisle_kl"), phi(inputs, "iwae_stl"))
    torch.testing.assert_close(phi(inputs, "aisle_chi2"), 2 * K * phi(inputs, "iwae_dreg"))


def test_one_particle():
    inputs = CASES[0]["inputs"]
    stl, score = phi(inputs, "aisle_kl"), phi(inputs, "rws")
    assert min(stl.norm(), score.norm()) > 0.1
    torch.testing.assert_close(phi(inputs, "iwae_dreg"), stl)
    torch.testing.assert_close(phi(inputs, "exclusive_kl"), stl)
    torch.testing.assert_close(phi(inputs, "aisle_chi2"), 2 * stl)
    torch.testing.assert_close(phi(inputs, "iwae"), stl - score)
    torch.testing.assert_close(phi(inputs, "aisle_chi2_norep"), score)
    assert not phi(inputs, "rws_dreg").any()


@pytest.mark.parametrize("estimator", NINE)
def test_only_score_free_gradients_vanish_at_the_posterior(estimator):
    mu, half = torch.randn(3), torch.tensor(0.5)
    inputs = {"x": torch.randn(4, 3), "noise": torch.randn(6, 4, 3), "Sigma": torch.eye(3)}
    inputs |= {"mu": mu, "A": half * torch.eye(3), "b": mu / 2, "c": half.log().repeat(3) / 2}
    score_free = estimator in ("iwae_stl", "aisle_kl", "iwae_dreg", "aisle_chi2", "rws_dreg")
    assert (phi(inputs, estimator).norm() < 1e-12) == score_free


@pytest.mark.parametrize(("plain", "dreg"), [("iwae", "iwae_dreg"), ("rws", "rws_dreg")])
def test_dreg_keeps_the_expectation(plain, dreg):
    def samples(estimator):
        mean, log_scale = torch.zeros(2, 200_000, requires_grad=True).unbind()
        result = aisle.estimate(
            lambda z: -((z - 1) ** 2), Normal(mean, log_scale.exp()), K=4, estimator=estimator
        )
        return gradient_of(result.losses.sum(), [mean, log_scale]).view(2, -1)

    def standard_errors_from_plain(estimator):
        difference = samples(estimator) - samples(plain)
        return (difference.mean(1) / difference.std(1) * 200_000**0.5).abs().max()

    assert standard_errors_from_plain(dreg) < 4
    assert standard_errors_from_plain("iwae_stl") > 20
