import pytest
import torch
from torch.distributions import MultivariateNormal, Normal, kl_divergence

from aisle.models.gaussian import Gaussian
from aisle.proposals.affine import Affine, AffineFull, exact_divergences, parameter_errors


@pytest.fixture
def model():
    return Gaussian(D=3, replicates=2, seed=0, variance=0.95, correlation=0.95)


def near_optimum(model, kind, distance):
    proposal, P = kind(D=3, replicates=2, seed=0), model.posterior_covariance()
    best = {"A": P, "b": model.mu @ model.precision @ P, "c": kind.best_c(P)}
    best["lower"] = torch.linalg.cholesky(P)
    for name, parameter in proposal.named_parameters():
        parameter.data = best[name] + distance * torch.randn_like(parameter)
    return proposal


def test_joint_evidence_and_posterior_obey_bayes_rule(model):
    x, z = model.simulate(4, 0), torch.randn(5, 4, 2, 3).double()
    covariance = torch.tensor(
        [[0.95 ** (abs(d - e) + 1) for d in range(3)] for e in range(3)], dtype=float
    )
    joint = MultivariateNormal(model.mu, covariance).log_prob(z) + Normal(z, 1).log_prob(x).sum(-1)
    posterior = MultivariateNormal(model.posterior_mean(x), model.posterior_covariance())
    torch.testing.assert_close(model.log_joint(z, x), joint)
    torch.testing.assert_close(model.log_evidence(x) + posterior.log_prob(z), joint)


def test_the_data_have_the_marginal_covariance(model):
    found = model.simulate(100_000, 0)[:, 0].T.cov()
    torch.testing.assert_close(found, model.covariance + torch.eye(3), atol=0.04, rtol=0)


@pytest.mark.parametrize("kind", [Affine, AffineFull])
def test_the_targets_are_stationary_points(model, kind):
    x = model.simulate(6, 0)
    model.fit_mean(x)
    model.mu.requires_grad_()
    proposal = near_optimum(model, kind, 0.0)
    divergence = exact_divergences(model, proposal, x)["kl_inclusive"].sum()
    gradients = torch.autograd.grad(divergence, list(proposal.parameters()))
    gradients += torch.autograd.grad(model.log_evidence(x).sum(), model.mu)
    assert max(g.abs().max() for g in gradients) < 1e-10
    assert max(e.max() for e in parameter_errors(model, proposal, x).values()) < 1e-14


def test_exact_divergences(model):
    x, proposal = model.simulate(4, 0), near_optimum(model, AffineFull, 0.01)
    posterior = MultivariateNormal(model.posterior_mean(x), model.posterior_covariance())
    q = MultivariateNormal(proposal.mean(x), scale_tril=proposal.scale_tril())
    found = exact_divergences(model, proposal, x)
    torch.testing.assert_close(found["kl_inclusive"], kl_divergence(posterior, q).mean(0))
    torch.testing.assert_close(found["kl_exclusive"], kl_divergence(q, posterior).mean(0))
    z = proposal(x).rsample((100_000,))
    sampled = (posterior.log_prob(z) - q.log_prob(z)).expm1().square().mean((0, 1))
    torch.testing.assert_close(found["chi2"], sampled, rtol=0.03, atol=0)
    proposal.c.data -= 1
    assert exact_divergences(model, proposal, x)["chi2"].isinf().all()
