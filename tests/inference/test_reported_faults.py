"""Proposals and weights that trip other libraries up."""

import pytest
import torch
from oracle import gradient_of
from torch import distributions as D

import aisle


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


FAMILIES = {
    "dirichlet": lambda c: D.Dirichlet(c),
    "beta": lambda c: D.Beta(c[..., 0], 20 * c[..., 1]),
    "gamma": lambda c: D.Independent(D.Gamma(c, 1 + c), 1),
}


@pytest.mark.parametrize("has_aux", [False, True])
@pytest.mark.parametrize(
    ("family", "size"), [("dirichlet", 0.02), ("gamma", 0.02), *((f, 2.0) for f in FAMILIES)]
)
def test_chi2_is_2K_times_dreg_on_small_concentrations(family, size, has_aux):
    leaf, K = torch.full((200, 3), size).float().requires_grad_(), 50
    prior = FAMILIES[family](torch.full((3,), 1.2 * size).float())

    def gradient(estimator):
        torch.manual_seed(0)
        log_joint = (lambda z: (prior.log_prob(z), z)) if has_aux else prior.log_prob
        return gradient_of(
            aisle.estimate(
                log_joint, FAMILIES[family](leaf), K=K, estimator=estimator, has_aux=has_aux
            ).loss,
            [leaf],
        )

    chi2 = gradient("aisle_chi2")
    assert chi2.isfinite().all()
    assert (chi2 - 2 * K * gradient("iwae_dreg")).norm() < 1e-3 * chi2.norm()

    torch.manual_seed(0)
    q, fixed = FAMILIES[family](leaf), FAMILIES[family](leaf.detach())
    log_w = prior.log_prob(z := q.rsample((K,))) - fixed.log_prob(z)
    by_hand = gradient_of(-(log_w.detach().softmax(0) ** 2 * log_w).sum(0).mean(), [leaf])
    assert (chi2 - 2 * K * by_hand).norm() < 1e-3 * chi2.norm()


def test_bounded_weights_have_no_heavy_tail():
    q = D.Categorical(torch.tensor([0.5, 0.3, 0.195, 0.005]).expand(50, 4))
    target = torch.tensor([0.45, 0.35, 0.193, 0.007]).log()
    assert (aisle.posterior(lambda z: target[z], q, K=1000).pareto_k < 0).all()
    exact = D.Normal(torch.zeros(50).float(), 1.0)
    assert (aisle.posterior(lambda z: -40 - z**2 / 2, exact, K=1000).pareto_k < 0).all()
    assert aisle.pareto_k(torch.zeros(1000)) < 0


def test_a_few_weights_far_above_a_tie_are_still_distrusted():
    log_weights = torch.zeros(1000, 2)
    log_weights[:2, 0], log_weights[3:, 1] = 8, -torch.inf
    assert aisle.pareto_k(log_weights).isposinf().all()
