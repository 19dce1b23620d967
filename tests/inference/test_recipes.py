"""What the docs and the error messages recommend, against exact answers."""

import re
from pathlib import Path

import pytest
import torch
from quadrature import PHI, THETA, Toy, grid
from torch import nn
from torch.distributions import Bernoulli, Independent, MultivariateNormal, Normal, Uniform

import aisle
from aisle import estimators

PRIOR = Normal(0.0, 1.0)


def trained(loss_of, start, steps, rate):
    """The parameters' mean over the last third of the steps."""
    leaves = [value.clone().requires_grad_() for value in start]
    optimiser, kept = torch.optim.Adam(leaves, lr=rate, betas=(0.8, 0.95)), []
    for _ in range(steps):
        optimiser.zero_grad()
        loss_of(*leaves).backward()
        optimiser.step()
        optimiser.param_groups[0]["lr"] *= 0.03 ** (1 / steps)
        kept.append([leaf.detach().clone() for leaf in leaves])
    return [torch.stack(values).mean(0) for values in zip(*kept[-steps // 3 :], strict=True)]


class Regression:
    """50 coefficients and 500 rows. The columns are orthogonal, so the posterior factorises."""

    def __init__(self):
        torch.manual_seed(0)
        self.X = torch.linalg.qr(torch.randn(500, 50)).Q * 500**0.5
        self.y = self.X @ torch.randn(50) + torch.randn(500)
        sds = torch.linspace(0.5, 1.5, 2001)
        fitted = (self.X.T @ self.y).square().sum() / 500
        rest, wide = self.y.square().sum() - fitted, sds**2 + 500
        deviance = 450 * (sds**2).log() + rest / sds**2 + 50 * wide.log() + fitted / wide
        self.noise = sds[deviance.argmin()].item()
        self.mean = self.X.T @ self.y / (500 + self.noise**2)
        self.sd = (1 + 500 / self.noise**2) ** -0.5

    def fit(self, batch, steps=600, **options):
        """The fitted noise and posterior sd, each over its exact value, and the mean's error."""

        def loss_of(mean, log_sd, log_noise):
            rows = torch.randperm(500)[:batch]

            def log_joint(w):
                fit = Normal(w @ self.X[rows].T, log_noise.exp()).log_prob(self.y[rows])
                return PRIOR.log_prob(w).sum(-1) + 500 / batch * fit.sum(-1)

            q = Independent(Normal(mean, log_sd.exp()), 1)
            return aisle.estimate(log_joint, q, **{"K": 16} | options).loss

        start = self.mean + 0.3, torch.full((50,), -2.0), torch.tensor(0.5)
        mean, log_sd, log_noise = trained(loss_of, start, steps, 0.04)
        error = ((mean - self.mean) / self.sd).square().mean().sqrt()
        return log_noise.exp().item() / self.noise, log_sd.exp().mean().item() / self.sd, error


def assert_exact(noise, sd, error):
    assert noise == pytest.approx(1, abs=0.025)
    assert sd == pytest.approx(1, abs=0.05)
    assert error < 0.4


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("K", [16, 64])
def test_elbo_fits_a_regression_on_scaled_mini_batches(K):
    assert_exact(*Regression().fit(25, estimator="elbo", K=K, steps=1000))


@pytest.mark.slow
def test_exclusive_kl_fits_too_little_noise_on_scaled_mini_batches():
    assert Regression().fit(25, estimator="exclusive_kl", steps=1000)[0] < 0.93


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"estimator": "iwae_dreg"},
        {"ess_target": 0.8},
        {"estimator": "rws"},
    ],
    ids=str,
)
def test_the_recommended_estimators_fit_the_regression_on_all_its_rows(options):
    assert_exact(*Regression().fit(500, **options))


def test_the_mean_log_weight_is_the_elbo_and_the_loss_is_minus_log_z():
    torch.manual_seed(0)
    result = aisle.estimate(PRIOR.log_prob, Normal(0.5, 1.0), K=20_000, estimator="elbo")
    assert result.log_weights.mean(0).item() == pytest.approx(-0.125, abs=0.015)
    assert result.loss.item() == pytest.approx(0, abs=0.015)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("outer", "inner", "batch", "detach"),
    [
        ("elbo", "iwae_dreg", 10, False),
        ("elbo", "iwae", 10, False),
        ("aisle_kl", "iwae", 100, False),
        ("aisle_kl", "aisle_kl", 100, True),
        ("rws", "aisle_kl", 100, False),
    ],
)
def test_an_allowed_nested_call_finds_the_posterior_and_the_groups_spread(
    outer, inner, batch, detach
):
    """g ~ N(0, 1), z ~ N(g, τ²) and x ~ N(z, 1), with a local proposal that is too wide."""
    torch.manual_seed(0)
    x = 1 + 1.5 * PRIOR.icdf((torch.arange(100) + 0.5) / 100)
    taus = torch.linspace(0.9, 1.3, 81)
    covariance = 1 + (1 + taus[:, None, None] ** 2) * torch.eye(100)
    tau = taus[MultivariateNormal(0 * x, covariance).log_prob(x).argmax()].item()
    precision = 1 + 100 / (1 + tau**2)

    def loss_of(mean, log_sd, log_tau):
        rows = x[torch.rand(8, 100).argsort()[:, :batch]] if batch < 100 else x[None]

        def log_joint(g):
            def log_groups(z):
                own = Normal(g[..., None], log_tau.exp()).log_prob(z)
                return own + Normal(z, 1.0).log_prob(rows)

            q = Normal(((g.detach() if detach else g)[..., None] + rows) / 2, 0.9)
            local = aisle.estimate(log_groups, q, K=16, estimator=inner)
            return PRIOR.log_prob(g) - 100 / batch * local.losses.sum(-1)

        q = Normal(mean, log_sd.exp()).expand((len(rows),))
        return aisle.estimate(log_joint, q, K=16 if batch == 100 else 4, estimator=outer).loss

    mean, log_sd, log_tau = trained(loss_of, torch.tensor([0.5, -1.0, -0.5]), 250, 0.1)
    assert mean.item() == pytest.approx(1 - 1 / precision, abs=0.04)
    assert log_sd.exp().item() == pytest.approx(precision**-0.5, rel=0.12)
    assert log_tau.exp().item() == pytest.approx(tau, rel=0.04)


def test_a_global_layer_beside_a_plate_is_sent_to_estimate_hierarchy():
    torch.manual_seed(0)
    x = torch.linspace(1.5, 3.5, 20)

    def local_q(g):
        return Normal((g[:, None] + x) / 2, 0.8)

    def log_groups(z, g):
        return Normal(g[:, None], 1.0).log_prob(z) + Normal(z, 1.0).log_prob(x)

    q = aisle.Layered(Normal(2.0, 0.5), lambda z: local_q(z[0]))
    with pytest.raises(ValueError, match=r"use aisle\.estimate_hierarchy") as refusal:
        aisle.estimate(lambda z: log_groups(z[1], z[0]), q, K=4)
    assert "expand a shared" not in str(refusal.value)
    parts = PRIOR.log_prob, Normal(2.0, 0.5), log_groups, local_q
    result = aisle.estimate_hierarchy(*parts, K=2000, local_K=8)
    mean = result.log_weights.softmax(0) @ result.particles
    assert mean.item() == pytest.approx(x.sum().item() / 22, abs=0.03)


def test_an_edge_that_moves_with_theta_needs_another_latent():
    """z ~ Uniform(0, θ) and x ~ N(z, 1), so p(x) = (Φ(x) − Φ(x − θ)) / θ."""
    torch.manual_seed(0)
    theta, x = torch.tensor(2.0, requires_grad=True), torch.tensor(2.5)
    (exact,) = torch.autograd.grad(((PRIOR.cdf(x) - PRIOR.cdf(x - theta)) / theta).log(), theta)

    def in_z(z):
        inside = Normal(z, 1.0).log_prob(x) - theta.log()
        return torch.where((z > 0) & (z < theta), inside, -torch.inf)

    def slope(log_joint, q):
        loss = aisle.estimate(log_joint, q, K=50_000, estimator="rws").loss
        return -torch.autograd.grad(loss, theta)[0]

    with pytest.raises(ValueError, match="z = θu"):
        slope(in_z, Normal(1.0, 1.0))
    assert abs(slope(lambda u: Normal(theta * u, 1.0).log_prob(x), Uniform(0, 1)) - exact) < 0.01


def test_the_advice_on_an_edge_tells_a_fixed_one_from_one_that_moves():
    torch.manual_seed(0)
    mean, theta = (torch.tensor(1.0, requires_grad=True) for _ in range(2))

    def log_joint(z):
        return torch.where((z > 0) & (z < theta), -theta.log(), -torch.inf)

    def loss_for(estimator):
        return aisle.estimate(log_joint, Normal(mean / 2, 1.0), K=64, estimator=estimator).loss

    edge, moving = aisle.check_gradients(loss_for, [mean, theta])
    assert "For a fixed edge, use rws" in edge and "z = θu" in moving
    assert aisle.check_gradients(loss_for, [mean, theta], "rws") == [moving]


def test_the_advice_for_a_loss_on_discrete_draws_gives_its_gradient():
    """E (3z − 1)² = 1 + 3p, whose slope in the logit is 3p(1 − p)."""
    torch.manual_seed(0)
    logit = torch.tensor(0.5, requires_grad=True)
    q = Bernoulli(logits=logit)
    particles = aisle.estimate(torch.neg, q, K=50_000, estimator="rws").particles
    with pytest.raises(RuntimeError, match=re.escape("f(z).detach() * q.log_prob(z)")) as refusal:
        particles.sum().backward()
    assert "log_joint" not in str(refusal.value)
    z = particles.detach()
    (slope,) = torch.autograd.grad(((3 * z - 1) ** 2 * q.log_prob(z)).mean(), logit)
    assert slope.item() == pytest.approx(3 * q.variance.item(), abs=0.02)


def theta_error(**options):
    """How far the mean θ-gradient lies from the evidence's, with a proposal that is off."""
    toy, (noise, masses) = Toy(), grid(4, 10)
    evidence = Normal(toy.a * toy.mu, (1 + (toy.a * toy.log_tau.exp()) ** 2).sqrt())
    exact = toy.gradient(evidence.log_prob(torch.tensor(1.0)), 1.0)
    losses = aisle.estimate(toy.log_joint, toy.proposal(noise), K=4, **options).losses
    return (toy.gradient(losses, masses) + exact)[THETA].norm().item()


def test_jackknife_lessens_thetas_bias_and_regularising_it_adds_to_it():
    plain = theta_error()
    assert theta_error(estimator=estimators.jackknife()) < plain / 3
    assert 2 * plain < theta_error(exponent=0.3) < theta_error(estimator="elbo")
    assert theta_error(exponent=0.3, regularise="proposal") == pytest.approx(plain)


@pytest.mark.parametrize(
    "estimator", [estimators.miwae(8), estimators.piwae(8), estimators.ciwae(0.5), "iwae_dreg"]
)
def test_the_cures_for_iwaes_fading_signal_raise_it(estimator):
    def signal_to_noise(estimator):
        torch.manual_seed(0)
        toy = Toy()
        mean = toy.leaf[PHI][0].detach().repeat(4000).requires_grad_()
        result = aisle.estimate(toy.log_joint, Normal(mean - 0.5, 1.0), K=32, estimator=estimator)
        (slopes,) = torch.autograd.grad(result.loss, mean)
        return -slopes.mean() / slopes.std()

    assert signal_to_noise(estimator) > 2 * abs(signal_to_noise("iwae"))


@pytest.fixture
def in_chunks():
    """The function as the manual prints it."""
    page = (Path(__file__).parents[2] / "docs/real-losses.md").read_text()
    exec(
        re.search(r"from torch.utils.checkpoint.*?return chunked", page, re.S)[0],
        names := {"torch": torch},
    )
    return names["in_chunks"]


@pytest.mark.parametrize(
    "options",
    [
        *({"estimator": name} for name in ("iwae", "iwae_dreg", "aisle_kl", "rws", "vimco")),
        *({"estimator": name} for name in ("exclusive_kl", "iwae_gdreg")),
        {"estimator": estimators.piwae(2, dreg=True)},
        {"ess_target": 0.8, "regularise": "proposal"},
    ],
    ids=lambda options: "-".join(str(getattr(value, "name", value)) for value in options.values()),
)
def test_chunks_give_the_whole_gradient_and_keep_no_activations(in_chunks, options):
    torch.manual_seed(0)
    decoder = nn.Sequential(nn.Linear(2, 64), nn.Tanh(), nn.Linear(64, 3))
    x, phi = torch.randn(5, 3), torch.randn(3, 5, 2, requires_grad=True)

    def log_likelihood(z):
        return Normal(decoder(z), 1.0).log_prob(x).sum(-1)

    def gradient_and_widest_saved(function):
        torch.manual_seed(1)
        q, sizes = Independent(Normal(phi[0], phi[1].exp()), 1), []

        def note(tensor):
            sizes.append(tensor.numel())
            return tensor

        def watched(z):
            with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
                return function(z)

        joint = aisle.Joint(Independent(Normal(phi[2], 1.0), 1), watched)
        loss = aisle.estimate(joint, q, K=50, **options).loss
        return torch.autograd.grad(loss, [phi, *decoder.parameters()]), max(sizes)

    expected, whole = gradient_and_widest_saved(log_likelihood)
    found, chunked = gradient_and_widest_saved(in_chunks(log_likelihood, 16))
    torch.testing.assert_close(found, expected)
    assert (whole, chunked) == (50 * 5 * 64, 16 * 5 * 2)
