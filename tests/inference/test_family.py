"""α-divergences, a user's own f or rule, and the Rényi bound."""

import pyro
import pytest
import torch
from oracle import Replayed, explicit_gradient, gradient_of
from torch.distributions import Normal

import aisle
from aisle.inference.divergences import jensen_shannon


def both_ways(estimator, rule, spread=1.0):
    noise = torch.randn(4, 2, 3)
    parameters = mean, scale, theta = [torch.rand(2, 3).add(0.5).requires_grad_() for _ in range(3)]

    def log_joint(z):
        return -spread * ((z - theta) ** 2).sum(-1)

    q = Replayed(mean, scale, noise)
    found = gradient_of(aisle.estimate(log_joint, q, K=4, estimator=estimator).loss, parameters)
    return found, explicit_gradient(log_joint, q.log_prob, q.rsample(()), parameters, rule)


@pytest.mark.parametrize("spread", [1.0, 500.0])
@pytest.mark.parametrize("order", [0.3, 1, 1.5, 2])
@pytest.mark.parametrize("reparametrised", [True, False])
def test_alpha_divergence(order, reparametrised, spread):
    def rule(v, K, w):
        power = (K * v) ** order / K
        return (power, 0 * v) if reparametrised else (0 * v, power / order)

    estimator = aisle.alpha_divergence(order, reparametrised=reparametrised)
    torch.testing.assert_close(*both_ways(estimator, rule, spread))


@pytest.mark.parametrize("spread", [1.0, 500.0])
@pytest.mark.parametrize(
    ("f", "reparametrised", "rule"),
    [
        (lambda y: y * y.log(), True, "aisle_kl"),
        (lambda y: y * y.log(), False, "aisle_kl_norep"),
        (lambda y: y**2, True, "aisle_chi2"),
        (lambda y: y**2, False, "aisle_chi2_norep"),
        (lambda y: -y.log(), True, "exclusive_kl"),
        (jensen_shannon, True, lambda v, K, w: (v / (1 + K * v), 0 * v)),
        (jensen_shannon, False, lambda v, K, w: (0 * v, ((1 + K * v) / 2).log() / K)),
    ],
)
def test_a_users_own_f(f, reparametrised, rule, spread):
    estimator = aisle.f_divergence(f, reparametrised=reparametrised)
    torch.testing.assert_close(*both_ways(estimator, rule, spread))


@pytest.mark.parametrize("f", [lambda y: y.log(), lambda y: 2 * y, torch.sin])
def test_f_must_be_convex(f):
    with pytest.raises(ValueError, match="convex"):
        aisle.f_divergence(f)


@pytest.mark.parametrize(
    "path",
    [{"path": lambda w: w.normalised**1.5}, {"path_over_weight": lambda w: w.normalised**0.5}],
)
def test_a_users_own_rule(path):
    estimator = aisle.Estimator("mine", score=lambda w: 0.3 * w.normalised, **path)
    torch.testing.assert_close(*both_ways(estimator, lambda v, K, w: (v**1.5, 0.3 * v)))


@pytest.mark.parametrize("exponent", [1.0, 0.5, 0.1])
def test_fixed_exponent_is_pyros_renyi_bound(exponent):
    x = torch.tensor([0.5, -1.0, 2.0])
    parameters = mu, mean, scale = [torch.rand(3).add(0.5).requires_grad_() for _ in range(3)]

    def model():
        with pyro.plate("rows", 3):
            z = pyro.sample("z", pyro.distributions.Normal(mu, 1.0))
            pyro.sample("x", pyro.distributions.Normal(z, 1.0), obs=x)

    def guide():
        with pyro.plate("rows", 3):
            pyro.sample("z", pyro.distributions.Normal(pyro.param("mean", mean), scale))

    pyro.clear_param_store()
    torch.manual_seed(1)
    bound = pyro.infer.RenyiELBO(1 - exponent, 8, max_plate_nesting=1, vectorize_particles=True)
    bound.loss_and_grads(model, guide)
    pyros = torch.cat([mu.grad, pyro.param("mean").unconstrained().grad, scale.grad])

    torch.manual_seed(1)
    result = aisle.estimate(
        lambda z: Normal(mu, 1.0).log_prob(z) + Normal(z, 1.0).log_prob(x),
        Normal(mean, scale),
        K=8,
        estimator="iwae",
        exponent=exponent,
    )
    torch.testing.assert_close(gradient_of(result.losses.sum(), parameters), pyros)
