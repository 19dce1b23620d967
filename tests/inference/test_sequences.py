"""`estimate_sequence` beside the Kalman filter and the forward algorithm."""

import pytest
import torch
from state_spaces import NOISE, exact_proposal, expected_log_q, forward, kalman, posterior
from torch.distributions import Categorical, Normal
from torch.testing import assert_close

import aisle

X = torch.tensor([1.2, 2.0, 0.4, -1.5, -2.4, -0.6, 1.1, 2.6], dtype=torch.float64)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def run(a, phi, copies, x=X, **options):
    """Each copy has its own parameters, so one call gives many independent gradients."""
    a = torch.full((copies,), a, requires_grad=True)
    if phi is not None:
        phi = phi[..., None].repeat(1, 1, copies).requires_grad_()

    def transition(t, z):
        return Normal(torch.zeros(copies) if z is None else a * z, 1.0)

    def proposal(t, z):
        return Normal(phi[0, t] + phi[1, t] * (0 if z is None else z), phi[2, t].exp())

    result = aisle.estimate_sequence(
        transition,
        lambda t, z: Normal(z, NOISE).log_prob(x[t]),
        None if phi is None else proposal,
        length=len(x),
        **options,
    )
    if result.loss.requires_grad:
        (-result.losses.sum()).backward()
    return result, a.grad, None if phi is None else phi.grad


def rough_proposal():
    return torch.stack([0.4 * X, torch.full_like(X, 0.3), torch.full_like(X, -0.1)])


def assert_mean(samples, exact, bias=0.0):
    error = (samples.mean(-1) - exact).abs()
    assert (error <= 4 * samples.std(-1) / samples.shape[-1] ** 0.5 + bias).all(), error


def exact_slope(a=0.5):
    a = torch.tensor(a, requires_grad=True)
    return torch.autograd.grad(kalman(a, X), a)[0]


@pytest.mark.parametrize("below", [0, 0.5, 1])
@pytest.mark.parametrize("bootstrap", [False, True])
def test_the_evidence_is_unbiased(bootstrap, below):
    with torch.no_grad():
        phi = None if bootstrap else rough_proposal()[:, :4]
        result = run(0.5, phi, 20_000, X[:4], K=4, resample_below=below)[0]
    ratio = (result.log_evidence - kalman(0.5, X[:4])).exp()
    assert_mean(ratio, 1.0)
    assert ratio.std() / len(ratio) ** 0.5 < 0.05
    assert_close(result.log_weights.exp().mean(0), result.log_evidence.exp())


@pytest.mark.parametrize("estimator", ["aisle_kl", "rws"])
@pytest.mark.parametrize("bootstrap", [False, True])
def test_the_kl_rows_converge_to_the_exact_gradients(estimator, bootstrap):
    phi = None if bootstrap else rough_proposal()
    _, slope, for_phi = run(0.5, phi, 50, K=2000, estimator=estimator)
    assert_mean(slope, exact_slope(), bias=0.02)
    if phi is not None:
        phi.requires_grad_()
        assert_mean(for_phi, torch.autograd.grad(expected_log_q(phi, 0.5, X), phi)[0], bias=0.01)


def test_iwae_does_not_converge_to_the_exact_gradient():
    slope = run(0.5, rough_proposal(), 50, K=2000, estimator="iwae")[1]
    assert (slope.mean() - exact_slope()).abs() > 8 * slope.std() / 50**0.5


@pytest.mark.parametrize("below", [0.5, 1])
def test_only_aisle_kl_is_zero_at_the_posterior(below):
    phi = exact_proposal(0.5, X)
    largest = {
        name: run(0.5, phi, 10, K=8, estimator=name, resample_below=below)[2].abs().max()
        for name in ("aisle_kl", "rws", "iwae")
    }
    assert largest["aisle_kl"] < 1e-12 and min(largest["rws"], largest["iwae"]) > 0.1


def test_the_weighted_trajectories_are_the_smoother():
    with torch.no_grad():
        result = run(0.5, rough_proposal(), 50, K=1000)[0]
    mean, covariance = posterior(0.5, X)
    weights, centred = result.weights[..., None], result.trajectories - mean
    assert_mean((weights * centred).sum(0).T, 0.0)
    assert_mean((weights * centred[..., 1:] * centred[..., :-1]).sum(0).T, covariance.diag(-1))
    assert torch.equal(result.trajectories[..., -1], result.particles)
    assert result.step_ess.shape == (50, 8) and result.step_ess.min() < 500
    assert_close(result.ess, 1 / result.weights.square().sum(0))


@pytest.mark.parametrize(("estimator", "bootstrap"), [("rws", False), ("aisle_kl", True)])
def test_a_hidden_markov_model(estimator, bootstrap):
    start, levels = torch.tensor([0.3, 0.0, -0.5]), torch.tensor([-2.0, 0.0, 2.0])
    moves = torch.randn(3, 3).requires_grad_()
    table = Normal(levels, 1.0).log_prob(X[:, None])
    exact = forward(start, moves, table)
    copies = moves.detach().repeat(50, 1, 1).requires_grad_()
    result = aisle.estimate_sequence(
        lambda t, z: Categorical(logits=start if z is None else copies[torch.arange(50), z]),
        lambda t, z: table[t, z],
        None if bootstrap else lambda t, z: Categorical(logits=table[t] / 2),
        length=len(X),
        K=500,
        estimator=estimator,
        batch_shape=(50,),
    )
    (-result.losses.sum()).backward()
    assert result.trajectories.dtype == torch.int64
    assert_mean((result.log_evidence - exact).exp(), 1.0)
    assert_mean(copies.grad.movedim(0, -1), torch.autograd.grad(exact, moves)[0], bias=0.005)
