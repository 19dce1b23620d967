"""Each pairing of a sampler with an estimator is held to an exact answer, or is refused."""

import copy
import math

import numpy as np
import pytest
import torch
from torch import distributions as D

import aisle
from aisle import estimators as c
from aisle.inference.divergences import jensen_shannon
from aisle.inference.estimators.base import ImpossiblePairing
from aisle.inference.estimators.table import ESTIMATORS
from aisle.samplers import Annealed, Antithetic, Retained, Sobol

COUPLED = [pytest.param(sampler, id=type(sampler).__name__) for sampler in (Antithetic(), Sobol())]
# Far to the left, where no draw and under 1e-8 of the mass lies, χ² diverges for any normal q.
GRID = torch.linspace(-4, 6, 8001, dtype=torch.float64)
WIDTH = GRID[1] - GRID[0]


class Skewed:
    """γ(z) = exp(αz − eᶻ), whose integral is Γ(α), and q = N(m, σ²), for many rows at once."""

    def __init__(self, rows, m=1.0, sd=0.9):
        values = torch.tensor([4.0, m, math.log(sd)], dtype=torch.float64)
        self.leaf = [value.repeat(rows).requires_grad_() for value in values]

    def log_joint(self, z):
        return self.leaf[0] * z - z.exp()

    def q(self):
        return D.Normal(self.leaf[1], self.leaf[2].exp())

    def gradient(self, value):
        return torch.stack(torch.autograd.grad(value.sum(), self.leaf, retain_graph=True), -1)

    def ascents(self, **options):
        return self.gradient(-aisle.estimate(self.log_joint, self.q(), **options).losses)

    def exact_ascent(self, f):
        """∇ log Γ(α) for α, and for q the descent direction of ∫ q f(π / q)."""
        log_pi = (self.log_joint(GRID[:, None]) - self.leaf[0].lgamma()).detach()
        log_q = self.q().log_prob(GRID[:, None])
        divergence = (log_q.exp() * f((log_pi - log_q).exp().clamp(min=1e-300))).sum() * WIDTH
        return self.gradient(self.leaf[0].lgamma() - divergence)[0]


def kl(y):
    return y * y.log()


def errors_from(draws, exact):
    return ((draws.mean(0) - exact) / (draws.std(0) / len(draws) ** 0.5)).abs().max()


def log_mean(log_w):
    return log_w.logsumexp(0) - math.log(len(log_w))


def pairs_of_noise(sampler):
    """Two particles' noise as a quadrature: mirrored, or independent in the line's two halves."""
    points, masses = map(torch.from_numpy, np.polynomial.legendre.leggauss(60))
    e = 4 * (points + 1)
    masses = 8 * masses * D.Normal(0, 1).log_prob(e).exp()
    if isinstance(sampler, Antithetic):
        return torch.stack([e, -e]), masses
    a, b = torch.cartesian_prod(torch.arange(60), torch.arange(60)).T
    return torch.stack([e[a], -e[b]]), masses[a] * masses[b]


def elbo(log_w):
    return log_w.mean(0)


BOUNDS = {  # the objectives of θ and of φ
    "iwae": ("iwae", log_mean, log_mean),
    "elbo": ("elbo", elbo, elbo),
    "exclusive_kl": ("exclusive_kl", log_mean, elbo),
    "miwae": (c.miwae(2), elbo, elbo),
    "piwae": (c.piwae(2), log_mean, elbo),
    "ciwae": (c.ciwae(0.3), *[lambda w: 0.3 * elbo(w) + 0.7 * log_mean(w)] * 2),
    "vr_iwae": (c.vr_iwae(0.5), *[lambda w: 2 * log_mean(w / 2)] * 2),
}


@pytest.mark.parametrize("sampler", COUPLED)
@pytest.mark.parametrize("name", BOUNDS)
def test_a_bound_gets_its_exact_gradient_on_coupled_draws(sampler, name):
    estimator, *objectives = BOUNDS[name]
    one, (noise, masses) = Skewed(1), pairs_of_noise(sampler)
    z = one.q().loc + one.q().scale * noise
    log_w = one.log_joint(z) - one.q().log_prob(z)
    theta, phi = (one.gradient(f(log_w) @ masses)[0] for f in objectives)
    exact, many = torch.cat([theta[:1], phi[1:]]), Skewed(100_000)
    found = many.ascents(K=2, estimator=estimator, sampler=sampler)
    assert ((found.mean(0) - exact).abs() < 4 * found.std(0) / len(found) ** 0.5 + 1e-6).all()
    if log_mean in objectives:  # independent draws have another bound
        assert errors_from(many.ascents(K=2, estimator=estimator), exact) > 8


DIVERGENCES = {
    **{name: (name, kl) for name in ("rws", "aisle_kl", "aisle_kl_norep", "iwae_stl")},
    **{name: (name, lambda y: y * y) for name in ("aisle_chi2", "aisle_chi2_norep")},
    "alpha": (aisle.alpha_divergence(1.5), lambda y: y**1.5 / 0.75),
    "alpha_norep": (aisle.alpha_divergence(1.5, reparametrised=False), lambda y: y**1.5 / 0.75),
    "f": (aisle.f_divergence(jensen_shannon), jensen_shannon),
    "f_norep": (aisle.f_divergence(jensen_shannon, reparametrised=False), jensen_shannon),
    "grouped": (c.grouped("aisle_kl", 2), kl),
    "sleep": (c.sleep("rws", 0.25).wake, lambda y: 0.75 * kl(y)),
}


@pytest.mark.parametrize("sampler", COUPLED)
@pytest.mark.parametrize("name", DIVERGENCES)
def test_a_self_normalised_estimator_keeps_its_limit_on_coupled_draws(sampler, name):
    estimator, f = DIVERGENCES[name]
    found = Skewed(128).ascents(K=1024, estimator=estimator, sampler=sampler).mean(0)
    torch.testing.assert_close(found, Skewed(1).exact_ascent(f), atol=0.005, rtol=0.02)


@pytest.mark.parametrize("name", ["rws", "aisle_kl_norep", "sleep"])
def test_a_retained_particle_removes_the_bias_at_two_particles(name):
    estimator, f = DIVERGENCES[name]
    many, exact, kept = Skewed(20_000), Skewed(1).exact_ascent(f), Retained(20_000)
    for _ in range(30):
        found = many.ascents(K=2, estimator=estimator, sampler=kept(torch.arange(20_000)))
    assert errors_from(found, exact) < 4
    assert errors_from(many.ascents(K=2, estimator=estimator), exact) > 15


@pytest.mark.parametrize("name", ["rws", "aisle_kl_norep", "sleep"])
def test_annealed_particles_reach_a_posterior_that_the_draws_miss(name):
    estimator, f = DIVERGENCES[name]
    many, exact = Skewed(500, -1.0, 0.6), Skewed(1, -1.0, 0.6).exact_ascent(f)
    found = many.ascents(K=16, estimator=estimator, sampler=Annealed(steps=20)).mean(0)
    torch.testing.assert_close(found, exact, atol=0, rtol=0.03)
    assert (many.ascents(K=16, estimator=estimator).mean(0)[1] / exact[1]) < 0.6


@pytest.mark.parametrize("name", ["antithetic", "sobol", "retained", "annealed"])
def test_the_evidence_stays_unbiased(name):
    many, kept = Skewed(20_000), Retained(20_000)(torch.arange(20_000))
    sampler = {"antithetic": Antithetic(), "sobol": Sobol(), "annealed": Annealed(2)}.get(
        name, kept
    )
    for _ in range(3):
        result = aisle.estimate(many.log_joint, many.q(), K=4, estimator="rws", sampler=sampler)
    assert errors_from(result.log_evidence.exp(), math.gamma(4)) < 4


def test_every_other_pairing_is_refused():
    own = aisle.Estimator("own", score=lambda w: w.normalised)
    others = [c.jackknife(), c.miwae(2, dreg=True), c.piwae(2, dreg=True), c.dreg_alpha(0.5)]
    others += [c.ovis(), c.tvo([0, 1]), c.vr_iwae(0.5, dreg=True), "iwae_gdreg", own]
    tested = BOUNDS | DIVERGENCES
    for sampler in (Antithetic(), Sobol()):
        for estimator in [*others, *(ESTIMATORS.keys() - tested.keys())]:
            with pytest.raises(ImpossiblePairing, match="needs independent draws"):
                Skewed(2).ascents(K=4, estimator=estimator, sampler=sampler)
    for sampler in (Annealed(), Retained(2)([0, 1])):
        rest = [tested[name][0] for name in tested.keys() - {"rws", "aisle_kl_norep", "sleep"}]
        for estimator in [*others, *rest, "vimco"]:
            with pytest.raises(ImpossiblePairing, match="needs draws from the proposal"):
                Skewed(2).ascents(K=4, estimator=estimator, sampler=sampler)
        with pytest.raises(ImpossiblePairing, match="standard weights"):
            Skewed(2).ascents(K=4, estimator="rws", sampler=sampler, exponent=0.5)
    with pytest.raises(ImpossiblePairing, match="independent=False"):
        Skewed(2).ascents(K=4, estimator=own, sampler=Sobol())


@pytest.mark.parametrize("sampler", [Antithetic(), Annealed(2)])
def test_a_rule_that_is_declared_to_hold_is_taken_at_its_word(sampler):
    own = aisle.Estimator("own", score=lambda w: w.normalised, independent=False)
    found = []
    for estimator in (own, "rws"):
        torch.manual_seed(0)
        found.append(Skewed(3).ascents(K=4, estimator=estimator, sampler=sampler))
    torch.testing.assert_close(*found)


class Homemade:
    """A proposal that is no torch distribution, and tells no batch shape."""

    def rsample(self, shape):
        return 1 + 2 * torch.randn(*shape, ROWS)

    def log_prob(self, z):
        return D.Normal(1.0, 2.0).log_prob(z)


ROWS = 4000
ZEROS, SHARES = torch.zeros(ROWS), torch.tensor([0.2, 0.0, 0.5, 0.3])
TRIL = torch.tensor([[1.0, 0.0], [0.8, 0.6]])
PROPOSALS = {  # each with a function of z, and its exact mean
    "laplace": (D.Laplace(ZEROS + 1, 2.0), lambda z: z, 1),
    "cauchy": (D.Cauchy(ZEROS, 2.0), lambda z: (z < 2).float(), 0.75),
    "exponential": (D.Exponential(ZEROS + 2), lambda z: z, 0.5),
    "uniform": (D.Uniform(ZEROS, 3.0), lambda z: z * z, 3),
    "student": (D.StudentT(ZEROS + 9), lambda z: z, 0),
    "full": (
        D.MultivariateNormal(ZEROS[:, None].expand(-1, 2), scale_tril=TRIL),
        lambda z: z.prod(-1) + 3 * z[..., 0],
        0.8,
    ),
    "flow": (
        D.TransformedDistribution(D.Normal(ZEROS, 0.5), D.ExpTransform()),
        lambda z: z,
        math.exp(0.125),
    ),
    "coins": (D.Bernoulli(ZEROS + 0.3), lambda z: z, 0.3),
    "categorical": (D.Categorical(SHARES.expand(ROWS, 4)), lambda z: z.float(), 1.9),
    "mixture": (
        D.MixtureSameFamily(
            D.Categorical(SHARES.expand(ROWS, 4)), D.Normal(torch.arange(4.0).expand(ROWS, 4), 1.0)
        ),
        lambda z: z,
        1.9,
    ),
    "layers": (
        aisle.Layered(D.Normal(ZEROS + 1, 1.0), lambda z: D.Normal(z[0], 1.0)),
        lambda z: z[0] * z[1],
        2,
    ),
    "discrete_layers": (
        aisle.Layered(
            a=D.Bernoulli(ZEROS + 0.3),
            b=lambda z: D.Categorical(torch.stack([z["a"] + 1, 3 - z["a"]], -1)),
        ),
        lambda z: z["a"] + z["b"],
        0.975,
    ),
    "strata": (aisle.Stratified(D.Normal(ZEROS, 1.0), D.Normal(ZEROS + 2, 1.0)), lambda z: z, 1),
    "homemade": (Homemade(), lambda z: z, 1),
}


@pytest.mark.parametrize("sampler", COUPLED)
@pytest.mark.parametrize("name", PROPOSALS)
def test_any_proposal_keeps_its_distribution_and_is_covered_more_evenly(sampler, name):
    q, f, exact = PROPOSALS[name]

    def values(sampler):
        return f(aisle.estimate(q.log_prob, q, K=8, estimator="rws", sampler=sampler).particles)

    coupled = values(sampler)
    assert (coupled.mean() - exact).abs() < 4 * coupled.mean(0).std() / ROWS**0.5 + 1e-4
    assert coupled.mean(0).var() < 0.8 * values(None).mean(0).var()
    if name != "strata":  # each particle by itself is a draw from q
        assert errors_from(coupled.T, exact) < 4.5


@pytest.mark.parametrize("sampler", COUPLED)
def test_a_neural_flow_is_served(sampler):
    zuko = pytest.importorskip("zuko")
    flow = zuko.flows.MAF(2, 1, transforms=2, hidden_features=[8])
    q = flow(torch.ones(500, 1))
    z = aisle.estimate(lambda z: -z.square().sum(-1), q, K=8, sampler=sampler).particles
    noise = q.transform(z).detach()
    assert abs(noise.var() - 1) < 0.06 and noise.mean(0).var() < 0.03


def test_sobol_points_fill_every_cell_and_differ_between_rows():
    q = D.Independent(D.Uniform(torch.zeros(50, 2), 1.0), 1)
    u = aisle.estimate(q.log_prob, q, K=16, estimator="rws", sampler=Sobol()).particles
    for across in (1, 2, 4, 8, 16):
        cells = (u[..., 0] * across).long() * (16 // across) + (u[..., 1] * 16 / across).long()
        assert (cells.sort(0).values == torch.arange(16)[:, None]).all()
    assert len((u[0, :, 0] * 16).long().unique()) > 10


@pytest.mark.parametrize("make", [lambda: Annealed(3), lambda: Retained(ROWS)(torch.arange(ROWS))])
def test_moved_particles_serve_layers_of_both_kinds(make):
    logit, mean = torch.zeros((), requires_grad=True), torch.zeros((), requires_grad=True)
    target = aisle.Layered(a=D.Bernoulli(ZEROS + 0.8), b=lambda z: D.Normal(z["a"], 1.0))
    q = aisle.Layered(
        a=D.Bernoulli(logits=logit + ZEROS), b=lambda z: D.Normal(mean + 0 * z["a"], 1.5)
    )
    sampler = make()
    K, visits = (32, 1) if isinstance(sampler, Annealed) else (2, 25)
    for _ in range(visits):
        result = aisle.estimate(
            lambda z: (target.log_prob(z), "aux"),
            q,
            K=K,
            estimator="rws",
            sampler=sampler,
            has_aux=True,
        )
    found = torch.stack(torch.autograd.grad(-result.loss, [logit, mean]))
    torch.testing.assert_close(found, torch.tensor([0.3, 0.8 / 1.5**2]), atol=0.02, rtol=0)


def test_retained_particles_belong_to_their_rows_and_are_saved():
    def visit(kept, rows):
        q = aisle.Layered(D.Normal(100.0 * torch.tensor(rows), 1.0), lambda z: D.Normal(z[0], 1e-3))
        return aisle.estimate(q.log_prob, q, K=3, estimator="rws", sampler=kept(rows)).particles

    kept, restored = Retained(9), Retained(9)
    first = visit(kept, [7, 2, 2, 4])
    restored.load_state_dict(copy.deepcopy(kept.state_dict()))
    for memory in (kept, restored):
        top, bottom = (part[0] for part in visit(memory, [2, 5, 7]))
        assert torch.isin(top, first[0]).tolist() == [True, False, True]
        torch.testing.assert_close(top, torch.tensor([200.0, 500.0, 700.0]), atol=6, rtol=0)
        torch.testing.assert_close(top, bottom, atol=0.01, rtol=0)


def test_a_check_of_gradients_leaves_the_retained_particles_alone():
    many, kept = Skewed(5), Retained(5)

    def loss_for(estimator):
        sampler = kept(range(5))
        return aisle.estimate(
            many.log_joint, many.q(), K=4, estimator=estimator, sampler=sampler
        ).loss

    loss_for("rws")
    before = copy.deepcopy(kept.state_dict())
    assert aisle.check_gradients(loss_for, many.leaf, "rws") == []
    torch.testing.assert_close(kept.state_dict(), before)


def test_bad_input_names_its_cure():
    def run(sampler, q=None, K=4):
        q = q or D.Normal(torch.zeros(3), 1.0)
        aisle.estimate(q.log_prob, q, K=K, estimator="rws", sampler=sampler)

    halves = aisle.Stratified(*[D.Normal(torch.zeros(3), 1.0)] * 2)
    for message, call in {
        "must be even": lambda: run(Antithetic(), K=3),
        "cannot reach": lambda: run(Sobol(), D.Gamma(torch.ones(3), 1.0)),
        r"kept\(rows\)": lambda: run(Retained(3)),
        "sampler must be": lambda: run("sobol"),
        "2 or more": lambda: run(Retained(3)(range(3)), K=1),
        "from 0 to 2": lambda: Retained(3)([-1]),
        "row numbers, as in": lambda: Retained(3)([True, False]),
        "one number for each row": lambda: run(Retained(3)([0, 1])),
        "stratum": lambda: run(Annealed(), halves),
        "at most": lambda: Annealed(steps=10**9),
    }.items():
        with pytest.raises((ValueError, TypeError), match=message):
            call()


def test_noise_whose_first_axis_is_not_the_particles_is_left_alone():
    class Transposed:
        def rsample(self, shape):
            return torch.randn(4, *shape).T

        def log_prob(self, z):
            return D.Normal(0.0, 1.0).log_prob(z).sum(-1)

    q = Transposed()
    with pytest.raises(ImpossiblePairing, match="cannot reach"):
        aisle.estimate(q.log_prob, q, K=4, estimator="rws", sampler=Antithetic())


@pytest.mark.parametrize("make", [Annealed, lambda: Retained(3)(range(3))])
def test_moved_particles_refuse_dropout(make):
    q = D.Normal(torch.zeros(3), 1.0)
    with pytest.raises(ImpossiblePairing, match="dropout"):
        aisle.estimate(torch.nn.Dropout(), q, K=8, estimator="rws", sampler=make())


def test_a_retained_particle_keeps_the_loss_finite_at_an_edge():
    q, kept = D.Normal(torch.zeros(100), 1.0), Retained(100)(range(100))
    for _ in range(20):
        result = aisle.estimate(
            lambda z: torch.where(z > 0, -z, -math.inf), q, K=2, estimator="rws", sampler=kept
        )
    assert result.loss.isfinite() and result.log_evidence.isneginf().any()
