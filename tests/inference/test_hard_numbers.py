"""Extreme, zero and NaN weights, and properties that hold for any weights."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from oracle import COEFFICIENTS, NINE, Replayed, explicit_gradient, gradient_of
from torch import distributions as D

import aisle
from aisle.inference import regularisation
from aisle.inference.regularisation import solve_exponent

OPTIONS = [
    {},
    {"ess_target": 0.7},
    {"exponent": 0.0},
    {"ess_target": 0.7, "regularise": "proposal"},
]


class Case:
    """Five particles for three observations, each observation with its own parameters."""

    def __init__(self, offset=0.0, seed=0, dtype=torch.float64):
        values = torch.rand(8, 3, 2, generator=torch.Generator().manual_seed(seed)).to(dtype)
        self.parameters = [(v + 0.5).requires_grad_() for v in values[:3]]
        self.noise, self.offset = 4 * values[3:] - 2, torch.as_tensor(offset, dtype=dtype)

    def pieces(self, rows=slice(None)):
        mean, scale, theta = (p[rows] for p in self.parameters)
        offset = self.offset.expand(5, 3)[:, rows]
        q = Replayed(mean, scale, self.noise[:, rows])
        return (lambda z: offset - ((z - theta) ** 2).sum(-1)), q

    def run(self, estimator, rows=slice(None), **options):
        result = aisle.estimate(*self.pieces(rows), K=5, estimator=estimator, **options)
        return result, gradient_of(result.loss, self.parameters).view(3, 3, 2)

    def explicit(self, estimator):
        log_joint, q = self.pieces()
        z = q.rsample(())
        return explicit_gradient(log_joint, q.log_prob, z, self.parameters, estimator).view(3, 3, 2)


@given(st.sampled_from(list(COEFFICIENTS)), st.sampled_from(OPTIONS), st.integers(0, 999))
def test_a_batchs_gradient_is_the_mean_of_its_observations(estimator, options, seed):
    case = Case(seed=seed)
    singles = [case.run(estimator, slice(n, n + 1), **options)[1] for n in range(3)]
    torch.testing.assert_close(case.run(estimator, **options)[1], sum(singles) / 3)


@given(
    st.sampled_from(NINE),
    st.sampled_from(OPTIONS),
    st.lists(st.floats(-1e4, 1e4), min_size=3, max_size=3),
)
def test_a_constant_changes_no_gradient(estimator, options, constants):
    shifted = Case(constants).run(estimator, **options)[1]
    torch.testing.assert_close(shifted, Case().run(estimator, **options)[1])


@pytest.mark.parametrize("estimator", NINE)
def test_float32_with_observations_thousands_of_nats_apart(estimator):
    found = Case([1e4, -1e4, 0], dtype=torch.float32).run(estimator)[1]
    # A float32 near 1e4 is only good to 1e-3.
    torch.testing.assert_close(found.double(), Case().explicit(estimator), atol=5e-3, rtol=5e-3)


@pytest.mark.parametrize("low", [-math.inf, -1e4])
@pytest.mark.parametrize("estimator", [*NINE, "exclusive_kl", "reinforce"])
def test_masked_and_underflowing_weights(estimator, low):
    offset = torch.zeros(5, 3)
    offset[1:, 0] = offset[2, 1] = low
    torch.testing.assert_close(Case(offset).run(estimator)[1], Case(offset).explicit(estimator))


def test_vimco_subtracts_nothing_where_the_others_are_zero():
    offset = torch.zeros(5, 3)
    offset[1:, 0] = offset[2, 1] = -math.inf
    torch.testing.assert_close(Case(offset).run("vimco")[1], Case(offset).explicit("vimco"))


@pytest.mark.parametrize("options", OPTIONS, ids=str)
@pytest.mark.parametrize("estimator", [*COEFFICIENTS, aisle.alpha_divergence(0.5)])
class TestOneBadObservation:
    def test_all_zero_weights_add_no_gradient(self, estimator, options):
        result, gradient = Case([0, -math.inf, 0]).run(estimator, **options)
        assert (result.log_evidence[1], result.ess[1]) == (-math.inf, 0)
        expected = Case().run(estimator, **options)[1]
        expected[:, 1] = 0
        torch.testing.assert_close(gradient, expected)

    def test_nan_stays_nan(self, estimator, options):
        offset = torch.zeros(5, 3)
        offset[3, 1] = math.nan
        result, gradient = Case(offset).run(estimator, **options)
        for value in (result.loss, result.log_evidence[1], result.ess[1], gradient[:, 1]):
            assert value.isnan().all()
        torch.testing.assert_close(gradient[:, 0], Case().run(estimator, **options)[1][:, 0])


def test_rws_dreg_keeps_the_leading_particle_when_its_weight_rounds_to_one():
    mean = torch.zeros(1, requires_grad=True)
    q = Replayed(mean, 1.0, torch.tensor([[0.0], [1.0]]))
    q.log_prob = lambda z: 0 * z[:, 0]
    result = aisle.estimate(lambda z: -50 * z[:, 0], q, K=2, estimator="rws_dreg")
    # Both particles have v (1 − v) = exp(−50), and a path of −50.
    found = gradient_of(result.loss, [mean])
    assert found.item() == pytest.approx(2 * 50 * math.exp(-50), rel=1e-6, abs=0)


def test_losses_take_row_weights():
    case, rows = Case(), torch.tensor([2.0, 0.0, -1.0])
    for estimator in ("iwae_dreg", "exclusive_kl"):
        losses = aisle.estimate(*case.pieces(), K=5, estimator=estimator).losses
        weighted = gradient_of((rows * losses).mean(), case.parameters).view(3, 3, 2)
        torch.testing.assert_close(weighted, rows[:, None] * case.explicit(estimator))


def ess(log_w, alpha):
    live = log_w[log_w.isfinite()].double()
    w = (float(alpha) * (live - live.max())).exp()
    return (w.sum() ** 2 / (w**2).sum() / len(live)).item()


@given(
    st.lists(st.floats(-1, 1) | st.just(-math.inf), min_size=1, max_size=40),
    st.sampled_from([0.1, 3, 1e2, 1e4, 1e12, 1e30]),
    st.floats(0.05, 0.999),
    st.sampled_from([(torch.float64, 1e-10), (torch.float32, 1e-4)]),
)
def test_the_exponent_gives_the_ess_asked_for(values, scale, target, precision):
    dtype, tolerance = precision
    log_w = scale * torch.tensor([0.0, *values], dtype=dtype)
    alpha = solve_exponent(log_w, target)
    assert 0 < alpha <= 1
    assert ess(log_w, alpha) > target - tolerance
    assert alpha == 1 or ess(log_w, alpha) < target + tolerance


@pytest.mark.parametrize("K", [2, 10, 1000])
def test_an_accelerators_fixed_iterations_are_enough(monkeypatch, K):
    log_w = -(torch.randn(K, 300) ** 2) * torch.logspace(-1, 8, 300)
    log_w[0, ::7] = -1e30
    converged = solve_exponent(log_w, 0.8)
    monkeypatch.setattr(regularisation, "CPU_ITERATIONS", regularisation.ACCELERATOR_ITERATIONS)
    torch.testing.assert_close(solve_exponent(log_w, 0.8), converged, atol=0, rtol=1e-6)


def test_edges_of_the_exponent():
    assert solve_exponent(torch.randn(1, 3), 0.8).tolist() == [1, 1, 1]
    assert solve_exponent(torch.tensor([[0.0, 1.0], [0.0, 2.0]]), 1).tolist() == [1, 0]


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
