"""Further losses, mixtures of experts and enumerated labels."""

import math
from itertools import product

import pytest
import torch
from oracle import COEFFICIENTS, gradient_of
from quadrature import PHI, GivenNoise, Toy, grid
from torch.distributions import Bernoulli, Normal

import aisle
from aisle import estimators
from aisle.inference import guards

EVERY = [
    *COEFFICIENTS,
    estimators.piwae(2, True),
    estimators.jackknife(True),
    estimators.tvo([0, 1]),
]


@pytest.mark.parametrize("options", [{}, {"ess_target": 0.9, "regularise": "proposal"}], ids=str)
@pytest.mark.parametrize("estimator", EVERY, ids=lambda e: getattr(e, "name", e))
def test_a_further_loss_gets_its_true_gradient(estimator, options):
    toy, noise = Toy(), torch.randn(4, 3)

    def call(log_joint, **more):
        return aisle.estimate(
            log_joint, toy.proposal(noise), K=4, estimator=estimator, **options, **more
        )

    def further(z):
        return (toy.a * z).sin().mean() ** 2

    expected = toy.gradient(call(toy.log_joint).loss, 1) + toy.gradient(
        further(toy.proposal(noise).rsample(())), 1
    )
    plain = call(toy.log_joint)
    torch.testing.assert_close(toy.gradient(plain.loss + further(plain.particles), 1), expected)
    for log_joint in (
        lambda z: (toy.log_joint(z), {"term": further(z)}),
        aisle.Joint(toy.prior, lambda z: (toy.log_likelihood(z), {"term": further(z)})),
    ):
        result = call(log_joint, has_aux=True)
        torch.testing.assert_close(toy.gradient(result.loss + result.aux["term"], 1), expected)


@pytest.mark.parametrize(("has_aux", "passes"), [(False, 1), (True, 2)])
def test_a_plain_call_takes_one_backward_pass(has_aux, passes):
    toy, seen = Toy(), []

    def log_joint(z):
        (value := toy.log_joint(z)).register_hook(seen.append)
        return (value, z) if has_aux else value

    result = aisle.estimate(
        log_joint, toy.proposal(torch.randn(4, 3)), K=4, estimator="iwae_dreg", has_aux=has_aux
    )
    (result.loss + result.particles.mean()).backward()
    assert len(seen) == passes


def test_a_loss_on_discrete_particles_is_refused():
    logits = torch.zeros(3, requires_grad=True)
    result = aisle.estimate(lambda z: -z, Bernoulli(logits=logits), K=4, estimator="rws")
    with pytest.raises(RuntimeError, match="no rsample"):
        (result.loss + result.particles.mean()).backward()


def test_a_loss_below_a_discrete_layer_is_refused():
    q = aisle.Layered(
        Bernoulli(logits=torch.zeros(3, requires_grad=True)), lambda z: Normal(z[0], 1.0)
    )
    result = aisle.estimate(lambda z: -(z[1] ** 2), q, K=4, estimator="rws")
    with pytest.raises(RuntimeError, match="no rsample"):
        result.particles[1].mean().backward()


def test_a_pass_without_the_loss_goes_through_log_joint_unscaled():
    toy, kept = Toy(), []
    aisle.estimate(lambda z: kept.append(z) or -z, toy.proposal(torch.randn(4, 3)), K=4)
    assert toy.gradient(kept[0].mean(), 1)[3] == pytest.approx(1)


def experts(toy, noise, logits, labelled=False):
    parts = [
        toy.proposal(own, shift) for own, shift in zip(noise.chunk(2), (0.0, 0.5), strict=True)
    ]
    return parts, aisle.Stratified(*parts, logits=logits, labelled=labelled)


@pytest.mark.parametrize("beta", [1.0, 0.5])
def test_a_mixture_under_iwae_is_autograd_of_the_stratified_bound(beta):
    toy, noise = Toy(), torch.randn(6, 5)
    logits = torch.stack([toy.m, -toy.log_sigma * torch.ones(())])
    parts, q = experts(toy, noise, logits)
    shares, evidence = logits.softmax(0), 0
    for share, part in zip(shares, parts, strict=True):
        z = part.rsample(())
        mixture = sum(s * p.log_prob(z).exp() for s, p in zip(shares, parts, strict=True))
        log_w = toy.log_likelihood(z) + beta * (toy.prior.log_prob(z) - mixture.log())
        evidence = evidence + share * log_w.exp().mean(0)
    result = aisle.estimate(
        aisle.Joint(toy.prior, toy.log_likelihood, beta), q, K=6, estimator="iwae"
    )
    torch.testing.assert_close(result.log_evidence, evidence.log())
    torch.testing.assert_close(toy.gradient(result.losses, 1), toy.gradient(-evidence.log(), 1))


@pytest.mark.parametrize(
    ("estimator", "labelled"), [*product(["aisle_kl", "rws"], [False, True]), ("rws_dreg", True)]
)
def test_the_kl_rows_converge_to_the_inclusive_gradient(estimator, labelled):
    toy, logits = Toy(), torch.tensor([0.6, -0.3], requires_grad=True)
    (parts, q), z = (
        experts(toy, torch.randn(2000, 300), logits, labelled),
        torch.linspace(-9, 9, 2001),
    )
    log_q = logits.log_softmax(0)[:, None] + torch.stack([part.log_prob(z) for part in parts])

    def log_joint(z):
        return toy.log_joint(z[1]) + 0.4 * z[0] * z[1] if labelled else toy.log_joint(z)

    target = (
        log_joint((torch.tensor([[0], [1]]), z) if labelled else z).detach().flatten().softmax(0)
    )
    cross_entropy = -(target * (log_q if labelled else log_q.logsumexp(0)).flatten()).sum()
    losses = (aisle.estimate(log_joint, q, K=2000, estimator=estimator).loss, cross_entropy)
    found, exact = (
        torch.autograd.grad(loss, (toy.leaf, logits), retain_graph=True) for loss in losses
    )
    torch.testing.assert_close(
        (found[0][PHI], found[1]), (exact[0][PHI], exact[1]), atol=5e-3, rtol=0
    )
    assert exact[1].abs().min() > 0.01


@pytest.mark.parametrize("beta", [1.0, 0.5])
@pytest.mark.parametrize("estimator", ["iwae", "iwae_dreg", "vimco", "reinforce"])
def test_summing_over_a_label_keeps_the_bounds_estimators_unbiased(estimator, beta):
    toy, (noise, masses), logits = Toy(), grid(4, 14), torch.tensor([0.6, -0.3], requires_grad=True)
    parts, q = experts(toy, noise, logits, labelled=True)

    class Prior:
        def log_prob(self, z):
            return toy.prior.log_prob(z[1]) - math.log(2)

    def log_likelihood(z):
        return toy.log_likelihood(z[1]) + 0.4 * z[0] * z[1]

    evidence = 0
    for label, (share, part) in enumerate(zip(logits.softmax(0), parts, strict=True)):
        z = (label, part.rsample(()))
        log_w = log_likelihood(z) + beta * (Prior().log_prob(z) - share.log() - part.log_prob(z[1]))
        evidence = evidence + share * log_w.exp().mean(0)
    result = aisle.estimate(aisle.Joint(Prior(), log_likelihood, beta), q, K=4, estimator=estimator)
    found, exact = (
        torch.autograd.grad(
            (values * masses).sum(), (toy.leaf, logits), retain_graph=True, materialize_grads=True
        )
        for values in (result.losses, -evidence.log())
    )
    torch.testing.assert_close(found, exact, atol=2e-5, rtol=0)


@pytest.mark.parametrize("labelled", [False, True])
def test_evidence_and_posterior_allow_for_the_strata(labelled):
    parts = [Normal(torch.full((2,), mean), 1.5) for mean in (-2.0, 0.0, 2.0)]
    q = aisle.Stratified(*parts, logits=torch.tensor([[2.0, 0, -1], [0, 0, 0]]), labelled=labelled)

    def log_joint(z):
        return Normal(1.0, 1.0).log_prob(z[1] if labelled else z) - labelled * math.log(3)

    assert aisle.log_evidence(log_joint, q, K=60_000, chunk=1000).abs().max() < 0.03
    mean = aisle.posterior(log_joint, q, K=60_000).expectation(lambda z: z[1] if labelled else z)
    assert (mean - 1).abs().max() < 0.04


@pytest.mark.parametrize(
    ("labelled", "K", "estimator", "message"),
    [
        (False, 4, "iwae_dreg", "iwae_dreg is not known to be valid"),
        (False, 4, "vimco", "Use iwae, aisle_kl"),
        (True, 4, estimators.miwae(2), "not known to be valid"),
        (True, 5, "iwae", "multiple of 2"),
    ],
)
def test_what_stratified_refuses(labelled, K, estimator, message):
    q = aisle.Stratified(*[GivenNoise(0.0, 1.0, torch.zeros(2))] * 2, labelled=labelled)
    with pytest.raises(ValueError, match=message):
        aisle.estimate(lambda z: z, q, K=K, estimator=estimator)


@pytest.mark.parametrize(("estimator", "recovers"), [("iwae_dreg", True), ("aisle_kl", False)])
def test_shared_parameters_under_a_bound_and_under_a_divergence(estimator, recovers):
    """x ~ N(0, 1) is hidden with probability sigmoid(3x), and proposed from the model itself."""
    x = torch.randn(4000)
    hidden = torch.rand(4000) < (3 * x).sigmoid()
    mean = torch.zeros((), requires_grad=True)
    model = Normal(mean.expand(int(hidden.sum())), 1.0)
    with guards.unchecked():  # to see the bias for which aisle_kl is refused
        result = aisle.estimate(
            lambda z: model.log_prob(z) + (3 * z).sigmoid().log(), model, K=200, estimator=estimator
        )
    loss = (result.losses.sum() - Normal(mean, 1.0).log_prob(x[~hidden]).sum()) / len(x)
    assert (gradient_of(loss, [mean]).abs() < 0.04) == recovers  # the truth is stationary
