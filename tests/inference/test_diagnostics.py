"""The evidence, the posterior, the Pareto k̂ and the gradient probe."""

import math
import weakref

import arviz
import pytest
import torch
from torch import distributions as D
from torch import nn
from torch.distributions import Normal

import aisle

X = torch.tensor([-1.0, 0.5, 3.0], dtype=torch.float64)


def log_joint(z):
    """The posterior is N(x / 2, 1 / 2), and the evidence N(x; 0, 2)."""
    return Normal(0.0, 1.0).log_prob(z) + Normal(z, 1.0).log_prob(X)


def wide():
    return Normal(torch.zeros(3), 2.0)


@pytest.mark.parametrize("chunk", [1, 7, 50, 1000])
def test_log_evidence_uses_exactly_K_particles_and_keeps_none(chunk):
    draws, alive = [], []

    def recording(z):
        assert sum(reference() is not None for reference in alive) == 0
        draws.append(z.clone())
        alive.append(weakref.ref(z))
        return log_joint(z)

    found = aisle.log_evidence(recording, wide(), K=50, chunk=chunk)
    z = torch.cat(draws)
    assert (len(z), max(map(len, draws))) == (50, min(chunk, 50))
    torch.testing.assert_close(found, (log_joint(z) - wide().log_prob(z)).exp().mean(0).log())


def test_log_evidence_converges_and_carries_no_graph():
    q = Normal(torch.zeros(3, requires_grad=True), 2.0)
    found = aisle.log_evidence(log_joint, q, K=100_000, chunk=30_000)
    torch.testing.assert_close(found, Normal(0, 2**0.5).log_prob(X), atol=0.02, rtol=0)
    assert not found.requires_grad


def test_log_evidence_of_zero_and_nan_weights():
    offset = torch.tensor([-math.inf, math.nan, 0])
    found = aisle.log_evidence(lambda z: log_joint(z) + offset, wide(), K=10, chunk=3)
    assert found[0] == -math.inf and found[1].isnan() and found[2].isfinite()


def test_posterior_expectations_and_draws():
    particles = aisle.posterior(log_joint, wide(), K=100_000)
    moments = particles.expectation(lambda z: {"mean": z, "variance": (z - X / 2) ** 2})
    draws = particles.resample(50_000)
    for mean, variance in (moments.values(), (draws.mean(0), draws.var(0))):
        torch.testing.assert_close(mean, X / 2, atol=0.02, rtol=0)
        torch.testing.assert_close(variance, torch.full((3,), 0.5), atol=0.02, rtol=0)


def test_resampling_keeps_a_particles_layers_together():
    q = aisle.Layered(a=wide(), b=lambda z: Normal(z["a"], 1e-9))
    draws = aisle.posterior(lambda z: log_joint(z["a"]), q, K=20).resample(9)
    torch.testing.assert_close(draws["a"], draws["b"])


def test_a_posterior_without_weight_gives_no_number():
    particles = aisle.posterior(lambda z: z - math.inf, wide(), K=5)
    assert particles.expectation().isnan().all()
    with pytest.raises(ValueError, match="all zero"):
        particles.resample(1)


@pytest.mark.parametrize("K", [10, 21, 100, 3000])
def test_pareto_k_and_ess_match_arviz(K):
    particles = aisle.posterior(log_joint, Normal(X / 2, torch.tensor([0.2, 0.6, 2.0])), K=K)
    _, shape = arviz.psislw(particles.log_weights.T.numpy().copy())
    torch.testing.assert_close(particles.pareto_k, torch.from_numpy(shape))
    # ArviZ has no importance ESS; its own logsumexp gives the textbook formula.
    log_w, logsumexp = particles.log_weights.numpy(), arviz.stats.stats_utils.logsumexp
    ess = torch.from_numpy(2 * logsumexp(log_w, axis=0) - logsumexp(2 * log_w, axis=0)).exp()
    torch.testing.assert_close(particles.ess, ess)


def test_pareto_k_with_zero_tied_and_nan_weights():
    log_w = torch.randn(200, 4)
    log_w[12:, 0], log_w[:, 1], log_w[0, 3] = -math.inf, log_w[:, 1].round(decimals=1), math.nan
    expected = torch.from_numpy(arviz.psislw(log_w[:, :3].T.numpy().copy())[1])
    torch.testing.assert_close(aisle.pareto_k(log_w)[:3], expected)
    assert aisle.pareto_k(log_w)[3].isnan()


@pytest.mark.slow
def test_the_probe_matches_a_closed_form():
    module = nn.ParameterDict({"mean": torch.zeros(3)})
    (found,) = aisle.probe_gradients(
        log_joint,
        lambda: Normal(module["mean"], 1.0),
        module,
        K=[1],
        estimators=["iwae"],
        draws=2000,
    )
    # At K = 1 the gradient is (2e − x) / 3, with e ~ N(0, 1).
    snr = X.abs() / 2
    truth = {
        "mean": (-X / 3, (4 / 9 / 2000) ** 0.5),
        "variance": (4 / 9, 4 / 9 * (2 / 2000) ** 0.5),
        "snr": (snr, ((1 + snr**2 / 2) / 2000).sqrt()),
    }
    for name, (value, error) in truth.items():
        assert ((getattr(found, name) - value).abs() < 4 * error).all()
        assert ((getattr(found, f"{name}_se") / error - 1).abs() < 0.2).all()


def test_the_probe_leaves_everything_as_it_was():
    encoder = nn.Sequential(nn.Linear(1, 1), nn.BatchNorm1d(1))
    encoder[0].weight.grad = torch.ones(1, 1)
    state = {name: value.clone() for name, value in encoder.state_dict().items()}
    random_state = torch.get_rng_state()
    found = aisle.probe_gradients(
        log_joint,
        lambda: Normal(encoder(X[:, None])[:, 0], 1.0),
        encoder,
        K=[2, 5],
        estimators=["rws", "exclusive_kl"],
        draws=4,
    )
    assert len(found) == 2 * 2 * 4
    torch.testing.assert_close(dict(encoder.state_dict()), state, atol=0, rtol=0)
    assert encoder[0].weight.grad.item() == 1 and encoder[0].bias.grad is None
    assert torch.equal(torch.get_rng_state(), random_state)


class OneWay(D.Transform):
    domain = codomain = D.constraints.real
    bijective = True

    def _call(self, x):
        return x + 0.5 * x.tanh()

    def log_abs_det_jacobian(self, x, y):
        return (1.5 - 0.5 * x.tanh() ** 2).log()


def test_evidence_needs_no_inverse():
    q = D.TransformedDistribution(D.Normal(torch.zeros(2), 1.0), [OneWay(cache_size=1)])
    log_joint = D.Normal(0.5, 1.0).log_prob
    assert aisle.log_evidence(log_joint, q, K=20_000).abs().max() < 0.02
    assert (aisle.posterior(log_joint, q, K=20_000).expectation() - 0.5).abs().max() < 0.03


def test_evidence_survives_a_saturated_tanh():
    base = D.Normal(torch.zeros(2).float(), torch.tensor(6.0).float())
    q = D.TransformedDistribution(base, [D.TanhTransform(cache_size=1)])
    particles = aisle.posterior(lambda z: torch.zeros_like(z), q, K=50_000)
    assert (particles.particles.abs() == 1).any()
    assert aisle.log_evidence(torch.zeros_like, q, K=50_000).exp().tolist() == pytest.approx(
        [2, 2], abs=0.06
    )


def test_a_few_distinct_particles_never_reassure():
    collapsed = D.Categorical(logits=torch.tensor([[0.0, -30, -30], [0, -1, -30]]))
    particles = aisle.posterior(lambda z: torch.tensor([0.0, 0, 9])[z], collapsed, K=1000)
    assert particles.pareto_k.isposinf().all()
    assert aisle.pareto_k(particles.log_weights).isposinf().all()


def test_bounded_weights_have_no_heavy_tail():
    q = D.Categorical(torch.ones(50, 40))
    target = torch.linspace(0, 0.5, 40)
    assert (aisle.posterior(lambda z: target[z], q, K=1000).pareto_k < 0).all()
    exact = D.Normal(torch.zeros(50).float(), 1.0)
    assert (aisle.posterior(lambda z: -40 - z**2 / 2, exact, K=1000).pareto_k < 0).all()


def test_a_few_weights_far_above_a_tie_are_still_distrusted():
    log_weights = torch.zeros(1000, 2)
    log_weights[:2, 0], log_weights[3:, 1] = 8, -torch.inf
    assert aisle.pareto_k(log_weights).isposinf().all()
