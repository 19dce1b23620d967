"""Each estimator's exact mean is autograd of its objective, under quadrature."""

import math
from itertools import pairwise

import pytest
import torch
from oracle import gradient_of
from quadrature import PHI, THETA, Toy, grid
from torch.distributions import Normal

import aisle
from aisle import estimators


def bound(log_w):
    return log_w.logsumexp(0) - math.log(len(log_w))


def halves(log_w):
    return (bound(log_w[:2]) + bound(log_w[2:])) / 2


def jackknifed(log_w):
    K = len(log_w)
    left_out = sum(bound(log_w[torch.arange(K) != k]) for k in range(K)) / K
    return K * bound(log_w) - (K - 1) * left_out


# name: the estimator given dreg, θ's objective, and φ's
FAMILIES = {
    "iwae": (lambda dreg: "iwae_dreg" if dreg else "iwae", bound, bound),
    "miwae": (lambda dreg: estimators.miwae(2, dreg), halves, halves),
    "piwae": (lambda dreg: estimators.piwae(2, dreg), bound, halves),
    "ciwae": (
        lambda dreg: estimators.ciwae(0.3, dreg),
        *[lambda w: 0.3 * w.mean(0) + 0.7 * bound(w)] * 2,
    ),
    "vr_iwae": (lambda dreg: estimators.vr_iwae(0.4, dreg), *[lambda w: bound(0.6 * w) / 0.6] * 2),
    "jackknife": (lambda dreg: estimators.jackknife(dreg), jackknifed, jackknifed),
}
OTHERS = {
    "vimco": ("vimco", bound, bound),
    "reinforce": ("reinforce", bound, bound),
    "ovis": (estimators.ovis(), bound, bound),
    "exclusive_kl": ("exclusive_kl", bound, lambda w: w.mean(0)),
    "elbo": ("elbo", *[lambda w: w.mean(0)] * 2),
    "grouped vimco": (estimators.grouped("vimco", 2), bound, halves),
    "dreg_alpha at 0": (estimators.dreg_alpha(0), bound, bound),
    "iwae_gdreg": ("iwae_gdreg", bound, bound),
}
CASES = OTHERS | {
    f"{name}, dreg={dreg}": (make(dreg), *objectives)
    for name, (make, *objectives) in FAMILIES.items()
    for dreg in (False, True)
}


def mean_gradient(estimator, beta=1.0, K=4, nodes=14):
    toy, (noise, masses) = Toy(), grid(K, nodes)
    joint = aisle.Joint(toy.prior, toy.log_likelihood, beta)
    return -toy.gradient(
        aisle.estimate(joint, toy.proposal(noise), K=K, estimator=estimator).losses, masses
    )


@pytest.mark.parametrize("beta", [1.0, 0.4, 1.7])
@pytest.mark.parametrize("case", CASES)
def test_the_mean_is_the_objectives_gradient(case, beta):
    estimator, for_theta, for_phi = CASES[case]
    toy, (noise, masses), found = Toy(), grid(4, 14), mean_gradient(estimator, beta)
    for part, objective in ((THETA, for_theta), (PHI, for_phi)):
        exact = toy.gradient(objective(toy.log_weights(noise, beta)), masses)
        torch.testing.assert_close(found[part], exact[part], atol=2e-5, rtol=0)
        assert exact[part].abs().max() > 2e-3


def test_scaling_the_prior_alone_is_not_the_beta_gradient():
    toy, (noise, masses) = Toy(), grid(4, 10)
    result = aisle.estimate(
        lambda z: toy.log_likelihood(z) + 0.4 * toy.prior.log_prob(z), toy.proposal(noise), K=4
    )
    assert (-toy.gradient(result.losses, masses) - mean_gradient("iwae", 0.4)).abs().max() > 0.05


@pytest.mark.parametrize("estimator", ["aisle_kl", "rws", "aisle_chi2", estimators.tvo([0, 1])])
def test_a_divergence_has_no_beta(estimator):
    with pytest.raises(ValueError, match="has no β"):
        mean_gradient(estimator, 0.5, nodes=2)


def test_dreg_alpha_lies_between_the_bound_and_wake_sleep():
    expected = 0.7 * mean_gradient("iwae") + 0.3 * mean_gradient("rws")
    torch.testing.assert_close(
        mean_gradient(estimators.dreg_alpha(0.3)), expected, atol=2e-5, rtol=0
    )


def test_ovis_trades_in_the_wake_gradient():
    expected = mean_gradient("iwae")[PHI] + 0.6 * mean_gradient("rws")[PHI]
    torch.testing.assert_close(
        mean_gradient(estimators.ovis(0.6))[PHI], expected, atol=2e-5, rtol=0
    )


def test_grouping_gives_the_mean_of_fewer_particles_for_phi_alone():
    found = mean_gradient(estimators.grouped("aisle_chi2", 2))
    torch.testing.assert_close(found[PHI], mean_gradient("aisle_chi2", K=2)[PHI])
    torch.testing.assert_close(found[THETA], mean_gradient("aisle_chi2")[THETA])


def test_tvo_converges_to_the_gradient_of_its_riemann_sum():
    toy, z, points = Toy(), torch.linspace(-9, 9, 2001), [0, 0.2, 0.6, 1]
    log_q = Normal(toy.m, toy.log_sigma.exp()).log_prob(z)
    log_w = toy.log_joint(z) - log_q
    left_sum = sum(
        (right - b) * ((log_q + b * log_w).softmax(0) * log_w).sum()
        for b, right in pairwise(points)
    )
    result = aisle.estimate(
        toy.log_joint,
        toy.proposal(torch.randn(2000, 500)),
        K=2000,
        estimator=estimators.tvo(points),
    )
    torch.testing.assert_close(
        -toy.gradient(result.losses, 1 / 500), toy.gradient(left_sum, 1), atol=3e-3, rtol=0
    )


def test_tvo_with_one_interval_is_unbiased_for_the_elbo():
    toy, (noise, masses) = Toy(), grid(3, 10)
    exact = toy.gradient(toy.log_weights(noise).mean(0), masses)
    torch.testing.assert_close(mean_gradient(estimators.tvo([0, 1]), K=3, nodes=10), exact)


def test_sleep_mixes_the_dreams_score_into_phi_alone():
    toy, (noise, masses), rule = Toy(), grid(4, 14), estimators.sleep("aisle_kl", 0.25)
    z, awake = torch.tensor([0.5, -1.0]), mean_gradient("aisle_kl")
    result = aisle.estimate(toy.log_joint, toy.proposal(noise), K=4, estimator=rule.wake)
    loss = (result.losses * masses).sum() + rule.loss(toy.proposal(None), z)
    standard = (z - 0.35) / math.exp(-0.25)
    score = torch.stack([standard.mean() / math.exp(-0.25), (standard**2 - 1).mean()])
    torch.testing.assert_close(
        -toy.gradient(loss, 1), torch.cat([awake[THETA], 0.75 * awake[PHI] + 0.25 * score])
    )
    with pytest.raises(TypeError, match="Estimator"):
        aisle.estimate(toy.log_joint, toy.proposal(noise), K=4, estimator=rule)


@pytest.mark.parametrize("case", [*CASES, "tvo", "dreg_alpha"])
def test_zero_and_overwhelming_weights_give_finite_gradients(case):
    estimator = {"tvo": estimators.tvo([0, 0.5, 1]), "dreg_alpha": estimators.dreg_alpha(0.5)}.get(
        case
    ) or CASES[case][0]
    toy, inf = Toy(), -math.inf
    offsets = torch.tensor(
        [[0, inf, inf, inf], [inf] * 4, [0, -900, -2000, inf], [inf, inf, 0, 0]]
    ).T
    joint = aisle.Joint(toy.prior, lambda z: toy.log_likelihood(z) + offsets)
    losses = aisle.estimate(joint, toy.proposal(torch.randn(4, 4)), K=4, estimator=estimator).losses
    assert gradient_of(losses.sum(), [toy.leaf]).isfinite().all()


def test_gdreg_lowers_the_priors_variance():
    def spread(estimator):
        mu = torch.zeros(4000, requires_grad=True)
        joint = aisle.Joint(Normal(mu, 1.0), lambda z: -0.05 * (z - 1) ** 2)
        q = Normal(torch.full_like(mu, 0.1), 1.0)
        return gradient_of(
            aisle.estimate(joint, q, K=16, estimator=estimator).losses.sum(), [mu]
        ).var()

    assert spread("iwae_gdreg") < 0.1 * spread("iwae_dreg")


@pytest.mark.parametrize("kind", ["full", "flow"])
def test_gdreg_on_other_priors_has_the_plain_mean(kind):
    D, rows = torch.distributions, 200_000
    leaf = torch.tensor([0.3, -0.2, 0.4], requires_grad=True)

    def gradient(estimator):
        if kind == "full":
            prior = D.MultivariateNormal(
                leaf[:2], scale_tril=torch.eye(2) + leaf[2] * torch.ones(2, 2).tril()
            )
        else:
            shifts = [D.AffineTransform(leaf[:2], leaf[2].exp().expand(2), event_dim=1)]
            prior = D.TransformedDistribution(D.Independent(Normal(leaf[:2], 1.0), 1), shifts)
        joint = aisle.Joint(prior, lambda z: -((z - 1) ** 2).sum(-1))
        q = D.Independent(Normal(torch.full((rows, 2), 0.7), 0.8), 1)
        return gradient_of(aisle.estimate(joint, q, K=3, estimator=estimator).loss, [leaf])

    torch.testing.assert_close(gradient("iwae_gdreg"), gradient("iwae"), atol=0.01, rtol=0)


def test_a_rule_for_theta():
    own = aisle.Estimator(
        "own", theta=lambda w: torch.full_like(w.log, 1 / w.K), score=lambda w: w.normalised
    )
    toy, (noise, masses) = Toy(), grid(4, 14)
    elbo = toy.gradient(toy.log_weights(noise).mean(0), masses)
    torch.testing.assert_close(
        mean_gradient(own), torch.cat([elbo[THETA], mean_gradient("rws")[PHI]])
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mean_gradient(estimators.miwae(3), nodes=2), "multiple of its 3 groups"),
        (lambda: mean_gradient(estimators.grouped("vimco", 4), nodes=2), "at least 8"),
        (lambda: estimators.ciwae(1.5), "from 0 to 1"),
        (lambda: estimators.tvo([0, 0.7, 0.5, 1]), "must rise"),
        (lambda: estimators.sleep(share=2), "from 0 to 1"),
        (
            lambda: aisle.estimate(lambda z: z, Normal(0.0, 1.0), K=2, estimator="iwae_gdreg"),
            "Joint",
        ),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises(ValueError, match=message):
        make()
