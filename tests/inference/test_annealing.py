"""Annealing against exact evidences, from proposals whose independent draws are nats off."""

import itertools
import math

import pytest
import torch
import torch.distributions as D

import aisle
from aisle.inference.annealing.states import count_states, exact_log_evidence

QUICK = {"steps": 150, "leapfrogs": 3}


def linear_model(rows, latents=12, noise=0.3):
    """z ~ N(0, I) and x ~ N(Wz, noise²), with its prior, a simulated z and the exact log p(x)."""
    W = torch.randn(2 * latents, latents)
    prior = D.Independent(D.Normal(torch.zeros(rows, latents), 1.0), 1)
    x = (z := prior.sample()) @ W.T + noise * torch.randn(rows, len(W))
    marginal = D.MultivariateNormal(torch.zeros(len(W)), W @ W.T + noise**2 * torch.eye(len(W)))

    def log_joint(z):
        return prior.log_prob(z) + D.Normal(z @ W.T, noise).log_prob(x).sum(-1)

    return log_joint, prior, z, marginal.log_prob(x)


def assert_rescued(log_joint, q, exact, tolerance=0.3, **options):
    assert (exact - aisle.log_evidence(log_joint, q, K=2000)).mean() > 2
    chains = aisle.anneal(log_joint, q, **QUICK | options)
    assert (chains.log_evidence - exact).mean().abs() < tolerance
    return chains


@pytest.mark.slow
def test_a_linear_model():
    log_joint, prior, _, exact = linear_model(10)
    assert_rescued(log_joint, prior, exact, steps=400)


ROWS = 12
ONES = torch.ones(ROWS)
TARGETS = {
    "positive": (D.Gamma(80 * ONES, 2.0), D.Exponential(ONES)),
    "interval": (D.Beta(300 * ONES, 20.0), D.Beta(2 * ONES, 12.0)),
    "simplex": (
        D.Dirichlet(torch.tensor([200.0, 10, 10, 30]).expand(ROWS, 4)),
        D.Dirichlet(torch.tensor([1.0, 5, 5, 5]).expand(ROWS, 4)),
    ),
    "correlations": (D.LKJCholesky(5, 200 * ONES), D.LKJCholesky(5, 0.7 * ONES)),
    "far too wide": (
        D.Independent(D.Normal(torch.zeros(ROWS, 2), torch.tensor([1e-3, 1])), 1),
        D.Independent(D.Normal(torch.zeros(ROWS, 2), 30.0), 1),
    ),
    "far too narrow": (
        D.Independent(D.Normal(torch.zeros(ROWS, 2), torch.tensor([300.0, 5])), 1),
        D.Independent(D.Normal(torch.zeros(ROWS, 2), 1.0), 1),
    ),
}


@pytest.mark.parametrize("name", TARGETS)
@pytest.mark.slow_after(2)
def test_each_support_and_scale(name):
    target, q = TARGETS[name]
    # One has ten dimensions, and the other must shrink 30,000-fold.
    steps = 1000 if name in ("correlations", "far too wide") else 250
    chains = assert_rescued(lambda z: target.log_prob(z) - 3, q, -3.0, steps=steps)
    assert target.support.check(chains.particles).all()
    if name != "correlations":
        error = (chains.expectation() - target.mean) / target.stddev
        assert error.mean(0).abs().max() < 0.4


@pytest.mark.slow
def test_layers_whose_support_moves_beside_discrete_ones():
    def layered(rate, logits):
        return aisle.Layered(
            top=D.Gamma(20 * ONES, rate),
            below=lambda z: D.Uniform(0.0, z["top"]),
            label=D.OneHotCategorical(logits=torch.tensor(logits).expand(ROWS, 3)),
        )

    target, q = layered(1.0, [0.0, 0, 6]), layered(5.0, [6.0, 0, 0])
    chains = assert_rescued(target.log_prob, q, 0.0)
    assert chains.expectation()["below"].mean() == pytest.approx(10, abs=1.5)


def belief_net(rows, latents):
    """Binary z and Gaussian x, with a proposal that is sure of the wrong state."""
    W = torch.randn(latents, 30)
    z = torch.bernoulli(torch.full((rows, latents), 0.5))
    x = z @ W + 2 * torch.randn(rows, 30)

    def log_joint(z):
        return D.Normal(z @ W, 2.0).log_prob(x).sum(-1) - latents * math.log(2)

    states = torch.tensor(list(itertools.product([0.0, 1], repeat=latents)))
    q = D.Independent(D.Bernoulli(logits=-2.5 * torch.ones(rows, latents)), 1)
    return log_joint, q, z, log_joint(states[:, None]).logsumexp(0)


@pytest.mark.slow
def test_binary_latents_by_annealing_by_the_bracket_and_by_the_sum():
    log_joint, q, z, exact = belief_net(12, 12)
    assert_rescued(log_joint, q, exact, leapfrogs=6)
    lower, upper = aisle.evidence_bracket(log_joint, q, z, **QUICK)
    assert (lower - exact).mean().abs() < 0.3 and (upper - exact).mean().abs() < 0.3
    assert count_states(q) == 2**12
    torch.testing.assert_close(exact_log_evidence(log_joint, q), exact)


def test_a_collapsed_categorical_proposal():
    log_gamma = torch.linspace(-9, 0, 20)
    q = D.Categorical(logits=(-3.0 * torch.arange(20)).expand(ROWS, 20))
    exact = log_gamma.logsumexp(0)
    assert_rescued(lambda z: log_gamma[z], q, exact, steps=600)
    torch.testing.assert_close(
        exact_log_evidence(lambda z: log_gamma[z], q, 7), exact.expand(ROWS), check_dtype=False
    )
    assert count_states(aisle.Layered(q, D.Normal(ONES, 1.0))) == math.inf


MANY = torch.zeros(4000)
NEAR, FAR = D.Normal(MANY, 1.5), D.Normal(MANY + 3, 1.0)
SHARES = torch.tensor([1.0, -1.0])


@pytest.mark.parametrize(
    ("q", "log_joint"),
    [
        (NEAR, D.Normal(2.0, 0.4).log_prob),
        (NEAR, lambda z: torch.where(z > 0, math.log(4) - 4 * z, -math.inf)),
        (aisle.Stratified(NEAR, FAR, logits=SHARES), D.Normal(2.0, 0.4).log_prob),
        (
            aisle.Stratified(NEAR, FAR, logits=SHARES, labelled=True),
            lambda z: D.Normal(2.0, 0.4).log_prob(z[1]) + torch.tensor([0.2, 0.8]).log()[z[0]],
        ),
        (
            D.Categorical(torch.ones(4000, 3)),
            D.Categorical(torch.tensor([0.9, 0.1, 1e-4])).log_prob,
        ),
    ],
    ids=["smooth", "hard edge", "mixture", "labels", "categorical"],
)
def test_the_mean_weight_is_unbiased_where_its_log_is_not(q, log_joint):
    log_weights = aisle.anneal(log_joint, q, K=2, steps=6, leapfrogs=2).log_weights
    means = log_weights.exp().mean(0)
    error = means.std() / math.sqrt(len(means))
    assert abs(means.mean() - 1) < 3 * error < 0.1
    assert log_weights.mean() < -0.2


@pytest.mark.slow
def test_the_bracket_holds_the_evidence_and_closes():
    log_joint, prior, z, exact = linear_model(30, latents=6)
    widths = []
    for steps in (3, 20, 200):
        lower, upper = aisle.evidence_bracket(log_joint, prior, z, K=4, steps=steps, leapfrogs=3)
        assert (lower - exact).mean() < 0.15 and (upper - exact).mean() > -0.15
        widths.append((upper - lower).mean())
    assert widths[0] > 10 and widths[0] > widths[1] > widths[2] and widths[2] < 0.6


def test_the_standard_error_is_the_spread_over_repeats():
    chains = aisle.anneal(D.Normal(1.0, 0.6).log_prob, NEAR, K=32, steps=10, leapfrogs=2)
    assert chains.log_evidence_se.square().mean().sqrt() == pytest.approx(
        chains.log_evidence.std().item(), rel=0.15
    )


def test_it_keeps_no_graph_touches_no_gradient_and_follows_the_seed():
    mean = torch.nn.Parameter(torch.tensor(1.0))
    results = []
    for _ in range(2):
        torch.manual_seed(1)
        q = D.Normal(0 * mean, 1.0)  # with no batch axis
        results.append(aisle.anneal(lambda z: -((z - mean) ** 2), q, K=3, steps=5))
    assert torch.equal(results[0].log_weights, results[1].log_weights)
    assert mean.grad is None and not results[0].particles.requires_grad
    assert results[0].particles.shape == (3,) and results[0].log_evidence.shape == ()


def test_it_moves_on_the_device_without_reading_from_it():
    loc = torch.zeros(3, 2, device="meta")
    layers = (
        D.LogNormal(loc, 1.0, validate_args=False),
        D.Bernoulli(logits=loc, validate_args=False),
    )
    q = aisle.Layered(*(D.Independent(layer, 1, validate_args=False) for layer in layers))
    z = (loc, loc)
    bounds = aisle.evidence_bracket(
        lambda z: -(z[0] + z[1]).sum(-1), q, z, K=2, steps=2, leapfrogs=1
    )
    assert [(bound.device.type, bound.shape) for bound in bounds] == [("meta", (3,))] * 2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: aisle.anneal(lambda z: -z, D.Poisson(ONES)), "log_evidence with a large K"),
        (lambda: aisle.anneal(lambda z: -z.sum(-1), D.Normal(ONES, 1.0)), "returned shape"),
        (lambda: aisle.anneal(lambda z: -z, D.Normal(ONES, 1.0), steps=0), "steps must be"),
        (lambda: aisle.evidence_bracket(lambda z: -z, D.Normal(ONES, 1.0), MANY), "one draw"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_transformed_proposal_keeps_its_chains_in_its_true_support():
    transforms = [D.SigmoidTransform(), D.AffineTransform(0, 10)]
    q = D.TransformedDistribution(D.Normal(torch.zeros(200), 1.0), transforms)
    # A flat prior on (0, 10), which the model does not enforce, and x = 10 at its edge.
    chains = aisle.anneal(lambda z: D.Normal(z, 1.0).log_prob(torch.tensor(10.0)), q, steps=30)
    assert chains.log_evidence.mean() == pytest.approx(math.log(0.5), abs=0.05)


def test_the_model_never_sees_a_value_that_has_left_its_support():
    def log_joint(z):
        assert (z > 0).all() and z.isfinite().all()
        return D.Gamma(torch.tensor(0.05).float(), 1.0).log_prob(z)

    q = D.Weibull(torch.ones(200).float(), torch.tensor(2.0).float())
    assert aisle.anneal(log_joint, q, steps=19).log_evidence.isfinite().all()
