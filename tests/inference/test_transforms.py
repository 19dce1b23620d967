"""torch.func.grad, vmap and torch.compile give the eager gradient."""

import os
from functools import partial

import pytest
import torch
from oracle import Replayed
from torch.distributions import Independent, Normal
from torch.func import grad, hessian, jacrev, vmap

import aisle
from aisle import estimators

K = 4
CASES = {
    "iwae": {"estimator": "iwae"},
    "iwae_dreg": {"estimator": "iwae_dreg"},
    "rws": {"estimator": "rws"},
    "vimco": {"estimator": "vimco"},
    "exclusive_kl": {"estimator": "exclusive_kl"},
    "miwae": {"estimator": estimators.miwae(2, dreg=True)},
    "f": {"estimator": aisle.f_divergence(lambda y: (y.sqrt() - 1) ** 2)},
    "regularised": {"estimator": "aisle_chi2", "ess_target": 0.8},
    "aux": {"estimator": "rws_dreg", "has_aux": True},
    "gdreg": {"estimator": "iwae_gdreg", "beta": 0.5},
}


def loss(parameters, x, noise=None, beta=1.0, **options):
    weight, mean, log_scale, centre = parameters

    def log_likelihood(z):
        value = -((weight * z.tanh() - x) ** 2).sum(-1)
        return (value, (weight * z).square().mean()) if options.get("has_aux") else value

    if noise is None:
        q = Independent(Normal(mean * x, log_scale.exp()), 1)
    else:
        q = Replayed(mean * x, log_scale.exp(), noise)
    joint = aisle.Joint(Independent(Normal(centre, 1.0), 1), log_likelihood, beta)
    result = aisle.estimate(joint, q, K=K, **options)
    return result.loss + (result.aux if options.get("has_aux") else 0)


@pytest.fixture
def inputs():
    return 0.5 * torch.randn(4, 2), torch.randn(5, 2), torch.randn(K, 5, 2)


def eager(function, parameters, *data, **options):
    leaf = parameters.clone().requires_grad_()
    return torch.autograd.grad(function(leaf, *data, **options), leaf)[0]


@pytest.mark.parametrize("case", CASES)
def test_grad_and_vmap(inputs, case):
    (parameters, x, noise), options = inputs, CASES[case]
    whole = eager(loss, *inputs, **options)
    torch.testing.assert_close(grad(loss)(*inputs, **options), whole)
    each = vmap(grad(loss), (None, 0, 1))(*inputs, **options)
    expected = [eager(loss, parameters, x[i], noise[:, i], **options) for i in range(5)]
    torch.testing.assert_close(each, torch.stack(expected))

    def mapped(*arguments):
        return vmap(loss, (None, 0, 1))(*arguments, **options).mean()

    torch.testing.assert_close(eager(mapped, *inputs), whole)


@pytest.mark.parametrize("estimator", ["iwae_dreg", "rws"])
def test_a_normal_draws_its_own_noise_under_each(inputs, estimator):
    parameters, x, _ = inputs
    gradients = []
    for run in (lambda *a, **o: eager(loss, *a, **o), grad(loss)):
        torch.manual_seed(0)
        gradients.append(run(parameters, x, estimator=estimator))
    torch.testing.assert_close(*gradients)
    each = vmap(grad(loss), (None, 0), randomness="different")(
        parameters, x[:1].expand(3, 2), estimator=estimator
    )
    assert each.isfinite().all() and not torch.equal(each[0], each[1])


@pytest.mark.parametrize("case", ["iwae_dreg", "vimco", "miwae", "aux", "regularised", "own noise"])
@pytest.mark.slow
@pytest.mark.usefixtures("unvalidated")
def test_one_compiled_graph(inputs, case):
    torch.compiler.reset()
    options, inputs = CASES.get(case, CASES["iwae_dreg"]), inputs[: 2 if case == "own noise" else 3]
    compiled = torch.compile(
        loss, fullgraph=True, backend=os.environ.get("AISLE_TEST_BACKEND", "aot_eager")
    )
    gradients = []
    for function in (compiled, loss):
        torch.manual_seed(0)
        gradients.append(eager(function, *inputs, **options))
    torch.testing.assert_close(*gradients)
    if case == "iwae_dreg":
        leaf = inputs[0].clone().requires_grad_()
        with pytest.raises(RuntimeError, match=r"double backward|create_graph"):
            (first,) = torch.autograd.grad(
                compiled(leaf, *inputs[1:], **options), leaf, create_graph=True
            )
            first.sum().backward()


@pytest.mark.parametrize("estimator", ["iwae", "iwae_dreg", "rws"])
@pytest.mark.parametrize(
    "second",
    [lambda f: jacrev(grad(f)), hessian, lambda f: partial(eager, lambda *a: grad(f)(*a).sum())],
)
def test_a_second_derivative_is_refused(inputs, second, estimator):
    with pytest.raises((RuntimeError, NotImplementedError), match=r"first derivative only|jvp"):
        second(partial(loss, estimator=estimator))(*inputs)
