"""Every kind of proposal, against explicit per-particle Jacobians."""

import itertools

import pytest
import torch
import zuko
from oracle import COEFFICIENTS, NO_RSAMPLE, explicit_gradient, flat, gradient_of
from torch import distributions as d

import aisle
from aisle.inference import guards

K = 3


def gaussian(mean, log_scale):
    return d.Independent(d.Normal(mean, log_scale.exp()), 1)


# Each maps parameters of shape (2, 2) to a proposal.
PROPOSALS = {
    "no batch": lambda a, b: d.Normal(a[0, 0], b[0, 0].exp()),
    "no batch, vector": lambda a, b: gaussian(a[0], b[0]),
    "two batch axes": lambda a, b: d.Normal(a, b.exp()),
    "independent": gaussian,
    "multivariate": lambda a, b: d.MultivariateNormal(a, b @ b.T + torch.eye(2)),
    "gamma": lambda a, b: d.Gamma(a[0].exp() + 1, b[0].exp()),
    "dirichlet": lambda a, b: d.Dirichlet((a + b).exp() + 1),
    "student": lambda a, b: d.StudentT(4.0, a[0], b[0].exp()),
    "log-normal": lambda a, b: d.LogNormal(a[0], b[0].exp()),
    "cached transforms": lambda a, b: d.TransformedDistribution(
        d.Normal(a[0], 0.5),
        [d.TanhTransform(cache_size=1), d.AffineTransform(a[1], b[1].exp(), cache_size=1)],
    ),
}


def compare(make_proposal, log_joint, parameters, estimator, draw=None, log_q=None, **options):
    torch.manual_seed(1)
    loss = aisle.estimate(log_joint, make_proposal(), K=K, estimator=estimator, **options).loss
    found = gradient_of(loss, parameters)
    torch.manual_seed(1)
    z = draw() if draw else make_proposal().rsample((K,))
    expected = explicit_gradient(
        log_joint,
        log_q or make_proposal().log_prob,
        z,
        parameters,
        estimator,
        options.get("exponent", 1.0),
        options.get("regularise") == "proposal",
    )
    assert expected.norm() > 1e-3
    torch.testing.assert_close(found, expected, atol=1e-9, rtol=1e-9)


@pytest.fixture
def parameters():
    return [(0.3 * torch.randn(2, 2)).requires_grad_() for _ in range(3)]


@pytest.mark.parametrize("estimator", COEFFICIENTS)
@pytest.mark.parametrize("kind", PROPOSALS)
def test_torch_distributions(parameters, kind, estimator):
    a, b, theta = parameters
    event = PROPOSALS[kind](a, b).event_shape

    def log_joint(z):
        terms = -((z - theta.sum()) ** 2) + z.sin()
        return terms.sum(-1) if event else terms

    compare(lambda: PROPOSALS[kind](a, b), log_joint, parameters, estimator)


@pytest.mark.parametrize(
    "options", [{}, {"exponent": 0.4}, {"exponent": 0.4, "regularise": "proposal"}], ids=str
)
@pytest.mark.parametrize("estimator", COEFFICIENTS)
def test_parameters_shared_by_model_and_proposal(parameters, estimator, options):
    a, b, theta = parameters

    def log_joint(z):
        return -((z @ a - theta) ** 2).sum(-1) + gaussian(b, a).log_prob(z)

    with guards.unchecked():  # most are refused here, but the sum of the two gradients is known
        compare(lambda: gaussian(a @ theta, b), log_joint, parameters, estimator, **options)


@pytest.mark.parametrize("estimator", COEFFICIENTS)
def test_zuko_flow(estimator):
    flow, x = zuko.flows.MAF(2, context=1, transforms=2, hidden_features=[4]), torch.randn(2, 1)
    theta = torch.ones(2, requires_grad=True)
    parameters = [theta, *flow.parameters()]
    compare(lambda: flow(x), lambda z: -((z - theta * x) ** 2).sum(-1), parameters, estimator)


@pytest.mark.parametrize("estimator", COEFFICIENTS)
@pytest.mark.parametrize("keys", [(0, 1), ("top", "bottom")])
def test_layered(parameters, keys, estimator):
    a, b, theta = parameters
    first, second = keys

    def conditional(top):
        return gaussian((top @ b).tanh(), 0.2 * top * a)

    def proposal():
        layers = (gaussian(a, b), lambda z: conditional(z[first]))
        return (
            aisle.Layered(**dict(zip(keys, layers, strict=True)))
            if first
            else aisle.Layered(*layers)
        )

    def draw():
        top = gaussian(a, b).rsample((K,))
        draws = (top, conditional(top).rsample())
        return dict(zip(keys, draws, strict=True)) if first else draws

    def log_q(z):
        return gaussian(a, b).log_prob(z[first]) + conditional(z[first]).log_prob(z[second])

    def log_joint(z):
        return -((z[first] - z[second] @ theta) ** 2 + z[second] ** 2).sum(-1)

    compare(proposal, log_joint, parameters, estimator, draw, log_q)


@pytest.mark.parametrize("estimator", NO_RSAMPLE)
def test_discrete_mixed_with_continuous(parameters, estimator):
    a, b, theta = parameters

    def proposal():
        return aisle.Layered(d.Categorical(logits=a), lambda z: gaussian(b[z[0]], a[0]))

    def log_joint(z):
        return theta[0].log_softmax(0)[z[0]] - ((z[1] - theta[z[0]]) ** 2).sum(-1)

    def log_q(z):
        return d.Categorical(logits=a).log_prob(z[0]) + gaussian(b[z[0]], a[0]).log_prob(z[1])

    compare(proposal, log_joint, parameters, estimator, lambda: proposal().sample((K,)), log_q)


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("estimator", ["reinforce", "vimco", "rws"])
def test_baselines_are_unbiased_for_the_bound_by_enumeration(estimator, masked):
    logits, theta = torch.randn(3, requires_grad=True), torch.randn(3, requires_grad=True)
    every = torch.tensor(list(itertools.product(range(3), repeat=K))).T
    table = theta + torch.tensor([-torch.inf if masked else 0, 0, 0])
    every = every[:, table[every].isfinite().any(0)]

    class Enumerated(d.Categorical):
        def sample(self, shape):
            return every

    q = Enumerated(logits=logits)
    chance = q.log_prob(every).sum(0).exp()
    bound = (chance * (table[every] - q.log_prob(every)).exp().mean(0).log()).sum()
    exact = flat(torch.autograd.grad(-bound, [logits, theta], retain_graph=True))
    losses = aisle.estimate(lambda z: table[z], q, K=K, estimator=estimator).losses
    expected = gradient_of((chance.detach() * losses).sum(), [logits, theta])
    assert torch.allclose(expected, exact, atol=1e-12) == (estimator != "rws")
