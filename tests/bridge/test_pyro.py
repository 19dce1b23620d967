"""The Pyro bridge, against Gaussian and discrete models whose answers are known."""

import math
import pickle
import subprocess
import sys
from dataclasses import dataclass

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.distributions.testing.rejection_gamma import RejectionGamma
from pyro.infer import SVI, RenyiELBO, Trace_ELBO, autoguide
from torch import nn

import aisle
from aisle.pyro import ELBO, convert

X = torch.tensor([0.5, -1.0, 2.0, 1.0])
AUXILIARY = {"is_auxiliary": True}
TABLE = torch.tensor([[0.5, -1.0, 2.0, 1.0], [0.0, 1.0, 1.5, -0.5], [1.0, 0.3, 0.2, 0.4]])


@pytest.fixture(autouse=True)
def fresh_store():
    pyro.clear_param_store()
    torch.manual_seed(0)


def param(name, value):
    return pyro.param(name, torch.tensor(value))


def model(x, beta=1.0, size=None):
    with pyro.plate("rows", len(x), subsample_size=size) as rows:
        with poutine.scale(scale=beta):
            z = pyro.sample("z", dist.Normal(param("mean", 0.0), 1.0))
        pyro.sample("x", dist.Normal(z, 1.0), obs=x[rows])


def guide(x, beta=1.0, size=None):
    with pyro.plate("rows", len(x), subsample_size=size) as rows, poutine.scale(scale=beta):
        pyro.sample("z", dist.Normal(param("slope", 0.2) * x[rows], param("sd", 0.9)))


def exact_guide(x, **_):
    with pyro.plate("rows", len(x)):
        pyro.sample("z", dist.Normal(x / 2, 0.5**0.5))


def evidence(x):
    return dist.Normal(0.0, 2**0.5).log_prob(x)


def gaussian_evidence(x, own, shared):
    covariance = own * torch.eye(x.shape[-1]) + shared
    return dist.MultivariateNormal(torch.zeros(x.shape[-1]), covariance).log_prob(x).sum().item()


def with_gradient(loss):
    store = dict(sorted(pyro.get_param_store().named_parameters()))
    gradients = torch.autograd.grad(loss, list(store.values()), materialize_grads=True)
    return torch.cat([loss.detach()[None], *(g.flatten() for g in gradients)])


def seeded(elbo, *arguments, **keywords):
    """The loss and its gradient, from seed 1 and after any first call's set-up."""
    elbo.differentiable_loss(*arguments, **keywords)
    torch.manual_seed(1)
    return with_gradient(elbo.differentiable_loss(*arguments, **keywords))


def by_hand(estimator, K, beta=1.0, row_weights=1.0, **options):
    torch.manual_seed(1)
    joint = aisle.Joint(
        dist.Normal(pyro.param("mean"), 1.0), lambda z: dist.Normal(z, 1.0).log_prob(X), beta
    )
    q = dist.Normal(pyro.param("slope") * X, pyro.param("sd"))
    losses = aisle.estimate(joint, q, K=K, estimator=estimator, **options).losses
    return with_gradient((row_weights * losses).sum())


def assert_close(found, expected, tolerance=1e-4):
    torch.testing.assert_close(found, expected, atol=tolerance, rtol=1e-4, check_dtype=False)


def assert_mean(draws, expected):
    draws = torch.stack(draws)
    error = (draws.mean(0) - expected).abs()
    assert (error <= 4 * draws.std(0) / len(draws) ** 0.5 + 1e-4).all(), (draws.mean(0), expected)


@pytest.mark.parametrize("K", [4, 7])  # the plate has 4 rows
def test_iwae_is_renyi(K):
    renyi = RenyiELBO(num_particles=K, vectorize_particles=True, max_plate_nesting=1)
    found = seeded(ELBO(K, "iwae"), model, guide, X)
    torch.manual_seed(1)
    loss = renyi.loss_and_grads(model, guide, X)
    gradients = [pyro.param(name).unconstrained().grad.item() for name in ("mean", "sd", "slope")]
    assert_close(found, torch.tensor([loss, *gradients]))


@pytest.mark.parametrize("name", ["iwae_dreg", "aisle_kl", "rws", "aisle_chi2", "vimco"])
def test_estimators_match_a_port_by_hand(name):
    assert_close(seeded(ELBO(6, name), model, guide, X), by_hand(name, 6))


@pytest.mark.parametrize("name", ["iwae", "iwae_dreg", "vimco"])
@pytest.mark.parametrize("beta", [1.0, 0.3])
@pytest.mark.parametrize("scale", [0.1, torch.tensor([1.0, 2.0, 3.0, 0.5])])
def test_a_shared_scale_stays_outside_the_weights_and_a_kl_weight_inside(name, beta, scale):
    scaled = [poutine.scale(f, scale=scale) for f in (model, guide)]
    found = seeded(ELBO(6, name), *scaled, X, beta)
    assert_close(found, by_hand(name, 6, beta, scale))


def test_a_kl_weight_is_refused_where_estimate_refuses_it():
    with pytest.raises(ValueError, match=r"beta|β"):
        ELBO(4, "aisle_kl").differentiable_loss(model, guide, X, 0.3)


def test_regularised_weights():
    found = seeded(ELBO(6, "aisle_kl", exponent=0.5), model, guide, X)
    assert_close(found, by_hand("aisle_kl", 6, exponent=0.5))


def test_an_uneven_scale_is_refused():
    with pytest.raises(ValueError, match=r"scale of site 'z'.*elbo"):
        ELBO(4).loss(model, guide, X, torch.tensor([1.0, 2.0, 3.0, 0.5]))


@pytest.mark.parametrize("beta", [1.0, torch.tensor([1.0, 2.0, 3.0, 0.5])])
@pytest.mark.slow_after(1)
def test_elbo_at_one_particle_has_the_mean_gradient_of_trace_elbo(beta):
    elbo = ELBO(1, "elbo")
    draws = [with_gradient(elbo.differentiable_loss(model, guide, X, beta)) for _ in range(150)]
    many = Trace_ELBO(num_particles=200_000, vectorize_particles=True, max_plate_nesting=1)
    assert_mean(draws, with_gradient(many.differentiable_loss(model, guide, X, beta)))


def test_batches_may_change_size():
    elbo = ELBO(3)
    for x in (X[:1], X, X[:3], X[:1]):
        assert_close(elbo.loss(model, exact_guide, x), -evidence(x).sum().item())


def test_a_subsample_is_drawn_once_and_scaled_outside_the_weights():
    seen = []

    def subsampled(x, size):
        with pyro.plate("rows", len(x), subsample_size=size) as rows:
            seen.append(rows)
            pyro.sample("z", dist.Normal(x[rows] / 2, 0.9))

    loss = ELBO(20_000).loss(model, subsampled, X, size=2)
    assert_close(loss, -2 * evidence(X[seen[-1]]).sum().item(), 0.03)


@pytest.mark.slow
def test_the_noise_sd_survives_subsampling():
    x = (1 + 0.4**2) ** 0.5 * torch.randn(400)

    def noisy():
        sd = pyro.param("noise", torch.tensor(1.0), constraint=dist.constraints.positive)
        with pyro.plate("rows", 400, subsample_size=100) as rows:
            pyro.sample("x", dist.Normal(pyro.sample("z", dist.Normal(0, 0.8)), sd), obs=x[rows])

    def encoder():
        with pyro.plate("rows", 400, subsample_size=100) as rows:
            pyro.sample("z", dist.Normal(param("slope", 0.2) * x[rows], param("sd", 0.0).exp()))

    optimiser = pyro.optim.ClippedAdam({"lr": 0.05, "lrd": 0.993, "clip_norm": 1e9})
    svi = SVI(noisy, encoder, optimiser, ELBO(16))
    for _ in range(500):
        svi.step()
    assert_close(pyro.param("noise").detach(), (x.square().mean() - 0.64).sqrt(), 0.03)


def test_the_model_follows_a_subsample_that_the_guide_chose_itself():
    def choosing(is_guide):
        with pyro.plate("rows", 4, subsample=torch.randperm(4)[:2]) as rows:
            seen.append(rows)
            z = pyro.sample("z", dist.Normal(X[rows] / 2 * is_guide, 0.5 ** (is_guide / 2)))
            if not is_guide:
                pyro.sample("x", dist.Normal(z, 1.0), obs=X[rows])

    seen, elbo = [], ELBO(3)
    pair = lambda: choosing(False), lambda: choosing(True)
    for _ in range(4):
        loss = elbo.loss(*pair)
        assert_close(loss, -2 * evidence(X[seen[-1]]).sum().item())


def hierarchy(x, size=None):
    g = pyro.sample("g", dist.Normal(0.0, 1.0))
    pyro.deterministic("twice", 2 * g)
    with pyro.plate("rows", len(x), subsample_size=size) as rows:
        pyro.sample("x", dist.Normal(pyro.sample("z", dist.Normal(g, 1.0)), 1.0), obs=x[rows])


def hierarchy_guide(x, size=None):
    g = pyro.sample("g", dist.Normal(param("loc", 0.3), 0.7))
    with pyro.plate("rows", len(x), subsample_size=size) as rows:
        pyro.sample("z", dist.Normal(param("slope", 0.4) * (g + x[rows]), 0.9))


@pytest.mark.parametrize("name", ["iwae", "iwae_dreg", "aisle_kl", "rws"])
@pytest.mark.slow_after(1)
def test_a_global_latent_makes_two_levels(name):
    x = torch.randn(30)
    elbo = ELBO(200, name, local_K=50)
    loss = elbo.differentiable_loss(hierarchy, hierarchy_guide, x)
    assert_close(loss.item(), -gaussian_evidence(x, 2, 1), 0.35)  # joint weights are 2 nats off
    assert with_gradient(loss).isfinite().all()


@pytest.mark.parametrize("name", ["iwae_dreg", "aisle_kl"])
@pytest.mark.slow
def test_subsampled_groups_give_the_global_latent_its_elbo_gradient(name):
    elbo = ELBO(32, name)
    draws = [elbo.differentiable_loss(hierarchy, hierarchy_guide, X, 2) for _ in range(40)]
    expected = 0.3 - (X - 0.3).sum() / 2
    assert_mean([with_gradient(loss)[1] for loss in draws], expected)


@pytest.mark.parametrize("name", ["iwae", "iwae_dreg", "aisle_kl", "rws"])
@pytest.mark.slow
def test_two_levels_have_the_gradient_of_a_port_by_hand(name):
    elbo = ELBO(40, name, local_K=4)
    found = [elbo.differentiable_loss(hierarchy, hierarchy_guide, X) for _ in range(40)]

    def ported():
        return aisle.estimate_hierarchy(
            dist.Normal(0.0, 1.0).log_prob,
            dist.Normal(pyro.param("loc"), 0.7),
            lambda z, g: dist.Normal(g[:, None], 1.0).log_prob(z) + dist.Normal(z, 1.0).log_prob(X),
            lambda g: dist.Normal(pyro.param("slope") * (g[:, None] + X), 0.9),
            K=40,
            local_K=4,
            estimator=name,
        ).loss

    assert_mean([with_gradient(loss) - with_gradient(ported()) for loss in found], 0.0)


def nested(size=None):
    with pyro.plate("columns", 4):
        z = pyro.sample("z", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 3, subsample_size=size) as rows:
            pyro.sample("x", dist.Normal(z, 1.0), obs=TABLE[rows])


def nested_guide(size=None):
    with pyro.plate("columns", 4):
        pyro.sample("z", dist.Normal(TABLE.sum(0) / 4 + param("shift", 0.0), 0.5))


def test_an_inner_plate_of_observations():
    assert_close(ELBO(4).loss(nested, nested_guide), -gaussian_evidence(TABLE.T, 1, 1))


def test_a_subsample_inside_the_weights_gives_the_elbo_and_a_warning():
    elbo = ELBO(16, "iwae")
    with pytest.warns(UserWarning, match="'x' is in the subsampled plate 'rows'"):
        draws = [
            with_gradient(elbo.differentiable_loss(nested, nested_guide, 1)) for _ in range(99)
        ]
    assert_mean(draws, torch.tensor([-gaussian_evidence(TABLE.T, 1, 1), 0.0]))
    with pytest.raises(ValueError, match="whole data"):
        convert(nested, nested_guide, 1)


def test_latents_at_two_depths_of_nested_plates():
    def deep(observe=True):
        with pyro.plate("columns", 4):
            g = pyro.sample("g", dist.Normal(0.0, 1.0))
            with pyro.plate("rows", 3):
                z = pyro.sample("z", dist.Normal(g, 1.0))
                pyro.sample("x", dist.Normal(z, 1.0), obs=TABLE)

    def posterior():
        with pyro.plate("columns", 4):
            g = pyro.sample("g", dist.Normal(TABLE.sum(0) / 5, 0.4**0.5))
            with pyro.plate("rows", 3):
                pyro.sample("z", dist.Normal((g + TABLE) / 2, 0.5**0.5))

    exact = gaussian_evidence(TABLE.T, 2, 1)
    assert_close(ELBO(3).loss(deep, posterior), -exact)
    log_joint, q = convert(deep, posterior)
    assert q.sample((2,))["z"].shape == (2, 4, 3)
    assert_close(aisle.log_evidence(log_joint, q, K=3).sum().item(), exact)


def test_sibling_and_sequential_plates():
    def siblings(is_guide=False):
        for name, x in (("a", X), ("b", X[:3])):
            with pyro.plate(name, len(x)):
                z = pyro.sample(f"z{name}", dist.Normal(x / 2 * is_guide, 0.5 ** (is_guide / 2)))
                if not is_guide:
                    pyro.sample(f"x{name}", dist.Normal(z, 1.0), obs=x)
        for i in (i for loop in (pyro.plate("c", 1), pyro.markov([1])) for i in loop):
            z = pyro.sample(f"z{i}", dist.Normal(X[i] / 2 * is_guide, 0.5 ** (is_guide / 2)))
            if not is_guide:
                pyro.sample(f"x{i}", dist.Normal(z, 1.0), obs=X[i])

    exact = sum(evidence(x).sum().item() for x in (X, X[:3], X[:2]))
    assert_close(ELBO(4).loss(siblings, lambda: siblings(True)), -exact)


def test_a_penalty_outside_the_plate_counts_once():
    def penalised(x):
        model(x)
        pyro.factor("penalty", -((pyro.param("mean") - 2) ** 2))

    found = seeded(ELBO(6), penalised, guide, X)
    assert_close(found, by_hand("iwae_dreg", 6) + torch.tensor([4.0, -4.0, 0.0, 0.0]))
    assert_close(aisle.log_evidence(*convert(penalised, exact_guide, X), K=2), evidence(X) - 1)


@pytest.mark.parametrize("inside", [False, True])
def test_a_term_that_couples_rows_makes_them_share_weights(inside):
    def coupled(x):
        with pyro.plate("rows", 4):
            z = pyro.sample("z", dist.Normal(0.0, 1.0))
            if inside:
                pyro.sample("x", dist.Normal(z + z.sum(-1, keepdim=True) / 4, 1.0), obs=x)
        if not inside:
            pyro.sample("x", dist.Normal(z.sum(-1, keepdim=True), 1.0), obs=x[0])

    exact = gaussian_evidence(X, 2, 0.75) if inside else gaussian_evidence(X[:1], 1, 4)
    assert_close(ELBO(100_000).loss(coupled, guide, X), -exact, 0.03)


def test_masks():
    keep = torch.tensor([True, False, True, True])
    masked = [poutine.mask(f, mask=keep) for f in (model, exact_guide)]
    assert_close(ELBO(4).loss(*masked, X), -evidence(X[keep]).sum().item())
    # The guide still draws the masked row, whose prior integrates to 1.
    assert_close(ELBO(20_000).loss(masked[0], guide, X), -evidence(X[keep]).sum().item(), 0.03)
    with pytest.raises(ValueError, match="guide masks site 'z'"):
        ELBO(4).loss(model, masked[1], X)

    def reading(x):
        with pyro.plate("rows", 4):
            z = pyro.sample("z", dist.Normal(0.0, 1.0).mask(keep))
            pyro.sample("x", dist.Normal(z, 1.0), obs=x)

    with pytest.raises(ValueError, match="'x' depends on masked draws of 'z'"):
        ELBO(4).loss(reading, masked[1], X)


def test_obs_mask():
    keep = torch.tensor([True, False, True, True])

    def partly_seen():
        with pyro.plate("rows", 4):
            z = pyro.sample("z", dist.Normal(0.0, 1.0))
            pyro.sample("x", dist.Normal(z, 1.0), obs=X, obs_mask=keep)

    def imputing():
        with pyro.plate("rows", 4):
            z = pyro.sample("z", dist.Normal(keep * X / 2, 0.5 ** (keep / 2)))
            with poutine.mask(mask=~keep):
                pyro.sample("x_unobserved", dist.Normal(z, 1.0))

    assert_close(ELBO(4).loss(partly_seen, imputing), -evidence(X[keep]).sum().item())


def mixture(x):
    with pyro.plate("rows", len(x)):
        pyro.sample("x", dist.Normal(pyro.sample("z", dist.Bernoulli(0.3)), 1.0), obs=x)


def mixture_guide(x, **infer):
    with pyro.plate("rows", len(x)):
        pyro.sample("z", dist.Bernoulli(logits=param("logit", 0.5)), infer=infer)


@pytest.mark.parametrize(("K", "name"), [(1, "elbo"), (8, "elbo"), (2, "vimco")])
@pytest.mark.slow_after(1)
def test_discrete_guides_against_a_sum_over_states(K, name):
    x, elbo = X.repeat(50), ELBO(K, name)
    scaled = [poutine.scale(f, scale=0.02) for f in (mixture, mixture_guide)]
    draws = [with_gradient(elbo.differentiable_loss(*scaled, x)) for _ in range(40)]
    z = torch.tensor([[0.0], [1.0]])
    log_q = dist.Bernoulli(logits=pyro.param("logit")).log_prob(z)
    log_w = dist.Bernoulli(0.3).log_prob(z) + dist.Normal(z, 1.0).log_prob(X) - log_q
    if name == "vimco":
        log_w, log_q = torch.logaddexp(log_w, log_w[:, None]) - math.log(2), log_q + log_q[:, None]
    assert_mean(draws, with_gradient(-(log_q.exp() * log_w).sum()))


def rates(counts):
    rate = pyro.sample("rate", dist.Gamma(2.0, 1.0))
    with pyro.plate("rows", len(counts)):
        pyro.sample("counts", dist.Poisson(rate), obs=counts)


COUNTS = torch.tensor([1.0, 3.0, 2.0])
COUNTS_EVIDENCE = math.lgamma(8) - 8 * math.log(4) - math.log(12)


@pytest.mark.parametrize("kind", [autoguide.AutoNormal, autoguide.AutoMultivariateNormal, None])
def test_automatic_guides_keep_their_jacobians(kind):
    auto = kind and kind(rates, init_scale=0.8)
    if auto:
        assert_close(ELBO(20_000).loss(rates, auto, COUNTS), -COUNTS_EVIDENCE, 0.05)
    log_joint, q = convert(rates, auto, COUNTS)
    found = aisle.posterior(log_joint, q, K=20_000)
    assert_close(found.expectation(lambda z: q.constrained(z)["rate"]).item(), 2.0, 0.03)
    annealed = aisle.anneal(log_joint, q, K=200, steps=5)
    assert_close(annealed.log_evidence.item(), COUNTS_EVIDENCE, 0.2)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [autoguide.AutoNormal, autoguide.AutoMultivariateNormal])
def test_automatic_guides_on_a_hierarchy_learn_the_posterior_mean(kind):
    auto = kind(hierarchy, init_scale=0.7)
    optimiser = pyro.optim.ClippedAdam({"lr": 0.1, "lrd": 0.98})
    svi = SVI(hierarchy, auto, optimiser, ELBO(32, "aisle_kl", local_K=8))
    for _ in range(200):
        svi.step(X)
    assert_close(auto.median()["g"], X.sum() / 6, 0.06)
    assert_close(auto.median()["z"], (X + X.sum() / 6) / 2, 0.06)


def test_annealing_moves_discrete_and_continuous_sites():
    def both(x):
        g = pyro.sample("g", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 2):
            pyro.sample("x", dist.Normal(g + pyro.sample("z", dist.Bernoulli(0.5)), 1.0), obs=x)

    states = torch.tensor([[0.0, 0.0], [0.0, 1.0], [1.0, 0.0], [1.0, 1.0]])
    exact = math.log(sum(math.exp(gaussian_evidence(X[:2] - z, 1, 1)) for z in states) / 4)
    found = aisle.anneal(*convert(both, None, X[:2]), K=500, steps=4)
    assert_close(found.log_evidence.item(), exact, 0.1)


@pytest.mark.parametrize("kind", [autoguide.AutoNormal, autoguide.AutoMultivariateNormal])
def test_a_pyro_module_with_a_simplex_in_each_row(kind):
    class Shares(pyro.nn.PyroModule):
        @pyro.nn.PyroSample
        def shares(self):
            return dist.Dirichlet(torch.full((3,), 2.0))

        def forward(self, counts):
            with pyro.plate("rows", 2):
                pyro.sample("counts", dist.Multinomial(4, self.shares), obs=counts)

    counts, shares = torch.tensor([[1.0, 3.0, 0.0], [2.0, 1.0, 1.0]]), Shares()
    auto = kind(shares, init_scale=1.0)
    exact = dist.DirichletMultinomial(torch.full((3,), 2.0), 4).log_prob(counts).sum().item()
    assert_close(ELBO(20_000).loss(shares, auto, counts), -exact, 0.06)
    log_joint, q = convert(shares, auto, counts)
    found = aisle.posterior(log_joint, q, K=20_000)
    assert_close(found.expectation(lambda z: q.constrained(z)["shares"]), (counts + 2) / 10, 0.02)


def test_point_estimates_alone_are_trace_elbo():
    auto = autoguide.AutoDelta(rates)
    assert_close(seeded(ELBO(), rates, auto, COUNTS), seeded(Trace_ELBO(), rates, auto, COUNTS))


@pytest.mark.parametrize("name", ["iwae_dreg", "aisle_kl", "rws"])
@pytest.mark.slow_after(1)
def test_a_point_estimate_beside_local_latents_gets_the_evidences_gradient(name):
    auto = autoguide.AutoGuideList(hierarchy)
    start = autoguide.init_to_value(values={"g": torch.tensor(1.5)})
    auto.append(autoguide.AutoDelta(poutine.block(hierarchy, expose=["g"]), init_loc_fn=start))
    auto.append(autoguide.AutoNormal(poutine.block(hierarchy, hide=["g"]), init_scale=1.5))
    loss = ELBO(20_000, name).differentiable_loss(hierarchy, auto, X)
    assert_close(loss, -evidence(X - 1.5).sum() + 1.5**2 / 2 + math.log(2 * math.pi) / 2, 0.1)
    assert_close(with_gradient(loss)[1], 1.5 - (X - 1.5).sum() / 2, 0.1)


def test_a_guide_with_dropout_has_one_mask_for_a_step():
    def two(x, is_guide=False):
        with pyro.plate("rows", len(x)):
            loc = nn.functional.dropout(param("slope", 0.2) * x) if is_guide else 0.0
            a = pyro.sample("a", dist.Normal(loc, 0.7 if is_guide else 0.5**0.5))
            z = pyro.sample("z", dist.Normal(a, 0.5**0.5))
            if not is_guide:
                pyro.sample("x", dist.Normal(z, 1.0), obs=x)

    for name in ("iwae_dreg", "rws"):
        loss = ELBO(20_000, name).differentiable_loss(two, lambda x: two(x, True), X)
        assert_close(loss, -evidence(X).sum(), 0.05)


def chain(x, dropout):
    with pyro.plate("rows", len(x)):
        a = pyro.sample("a", dist.Normal(dropout(param("slope", 0.2) * x), 1.0), infer=AUXILIARY)
        pyro.sample("b", dist.Normal(a, 1.0), infer=AUXILIARY)
        pyro.sample("z", dist.Delta(dropout(x)))


def test_dropout_may_be_switched_on_later():
    elbo, dropout = ELBO(4), nn.Dropout().eval()
    pair = model, lambda x: chain(x, dropout)
    elbo.loss(*pair, X)
    elbo.loss(*pair, X)
    dropout.train()
    assert with_gradient(elbo.differentiable_loss(*pair, X)).isfinite().all()


def test_batch_norm_on_the_data_keeps_a_weight_for_each_row():
    def normalising(x):
        seen = nn.functional.batch_norm(x[:, None], None, None, training=True)[:, 0]
        exact_guide(seen * x.std(correction=0) + x.mean())

    assert_close(aisle.log_evidence(*convert(model, normalising, X), K=3), evidence(X))


def test_a_coupling_that_starts_at_zero_is_noticed():
    def coupled(x, strength):
        with pyro.plate("rows", 4):
            z = pyro.sample("z", dist.Normal(0.0, 1.0))
        pyro.sample("x", dist.Normal(strength * z.sum(-1, keepdim=True), 1.0), obs=x[0])

    def same_guide(x, strength):
        guide(x)

    elbo = ELBO(100_000)
    for strength in torch.tensor([0.0, 1.0]):
        exact = gaussian_evidence(X[:1], 1, 4 * strength)
        assert_close(elbo.loss(coupled, same_guide, X, strength), -exact, 0.03)


def test_an_argument_that_leaves_zero_starts_a_new_survey():
    @dataclass  # which makes it unhashable
    class Neighbours:
        def __call__(self, x, rho):
            with pyro.plate("rows", 2):
                z = pyro.sample("z", dist.Normal(0.0, 1.0))
                pyro.sample("x", dist.Normal(z + rho * z.flip(-1), 1.0), obs=x)

    elbo, pair = ELBO(100_000), (Neighbours(), lambda x, rho: guide(x))
    for rho in (0.0, 1.0):
        exact = gaussian_evidence(X[:2], 1 + (1 - rho) ** 2, 2 * rho)
        assert_close(elbo.loss(*pair, X[:2], rho), -exact, 0.02)


def test_a_handler_may_surround_the_call():
    with poutine.scale(scale=0.5):
        assert_close(ELBO(3).loss(model, exact_guide, X), -evidence(X).sum().item() / 2)


def test_a_gradient_survives_the_first_call_under_autocast():
    layer = nn.Linear(1, 1)

    def decoded(x):
        with pyro.plate("rows", 4):
            z = pyro.sample("z", dist.Normal(0.0, 1.0))
            pyro.sample("x", dist.Normal(layer(z[..., None])[..., 0].float(), 1.0), obs=x)

    torch.manual_seed(1)
    (expected,) = torch.autograd.grad(ELBO(9).differentiable_loss(decoded, guide, X), layer.weight)
    torch.manual_seed(1)
    with torch.autocast("cpu"):
        loss = ELBO(9).differentiable_loss(decoded, guide, X)
    assert_close(torch.autograd.grad(loss, layer.weight)[0], expected, 0.05)


def test_a_guide_whose_support_moves_is_refused():
    def uniform(x):
        with pyro.plate("rows", 4):
            pyro.sample("z", dist.Uniform(x - param("width", 1.0), x + 1))

    with pytest.raises(ValueError, match="support moves with its parameters"):
        ELBO(4).differentiable_loss(model, uniform, X)
    with pytest.raises(ValueError, match="bounds of site 'z'"):
        aisle.anneal(*convert(model, uniform, X), K=4, steps=2)


def test_a_used_loss_can_be_pickled():
    elbo = ELBO(3)
    elbo.loss(model, lambda x: exact_guide(x), X)
    copy = pickle.loads(pickle.dumps(elbo))
    assert_close(copy.loss(model, exact_guide, X), -evidence(X).sum().item())


def test_modules_train_in_a_plain_torch_loop():
    class Encoder(pyro.nn.PyroModule):
        def __init__(self):
            super().__init__()
            self.slope = nn.Parameter(torch.tensor(0.0))

        def forward(self, x):
            with pyro.plate("rows", len(x)):
                pyro.sample("z", dist.Normal(self.slope * x, 0.5**0.5))

    with pyro.settings.context(module_local_params=True):
        encoder = Encoder()

        def fixed(x):
            with pyro.plate("rows", len(x)):
                pyro.sample("x", dist.Normal(pyro.sample("z", dist.Normal(0, 1)), 1.0), obs=x)

        module = ELBO(4, "aisle_kl")(fixed, encoder)
        optimiser = torch.optim.SGD(module.parameters(), lr=0.05)
        for _ in range(20):
            optimiser.zero_grad()
            module(X).backward()
            optimiser.step()
    assert_close(encoder.slope.item(), 0.5)


def test_svi_finds_the_parameters():
    svi = SVI(model, guide, pyro.optim.SGD({"lr": 1.0}), ELBO(20_000))
    assert_close(svi.evaluate_loss(X), -evidence(X).sum().item(), 0.05)
    svi.step(X)
    assert_close(pyro.param("mean").detach(), X.sum() / 2, 0.05)


def test_a_shared_parameter_needs_one_objective():
    def sharing(x):
        with pyro.plate("rows", len(x)):
            pyro.sample("z", dist.Normal(param("mean", 0.0) + 0.2 * x, 1.0))

    assert_close(seeded(ELBO(20_000), model, sharing, X)[1], -X.sum() / 2, 0.05)
    with pytest.raises(ValueError, match="uses a parameter of the model"):
        ELBO(4, "aisle_kl").differentiable_loss(model, sharing, X)


@pytest.mark.slow
def test_check_gradients_sees_a_converted_model():
    def loss_for(estimator):
        return aisle.estimate(*convert(model, guide, X), K=8, estimator=estimator).loss

    loss_for("iwae")
    assert aisle.check_gradients(loss_for, pyro.get_param_store(), "iwae_dreg") == []


@pytest.mark.parametrize(
    "mean",
    [
        lambda z: z[0],
        lambda z: z.sum(),
        lambda z: z - z.mean(0),
        lambda z: z.reshape(4),
        lambda z: torch.stack([z[i - 1] for i in range(4)]),
    ],
)
@pytest.mark.parametrize("K", [4, 50_000])
def test_a_model_need_not_broadcast(mean, K):
    def careless(x):
        with pyro.plate("rows", 4):
            z = pyro.sample("z", dist.Normal(0.0, 1.0))
            pyro.sample("x", dist.Normal(mean(z), 1.0), obs=x)

    A = torch.stack([mean(unit).expand(4) for unit in torch.eye(4)], 1)
    covariance = (A.T @ A + torch.eye(4)).inverse()

    def exact(x):
        latent = dist.MultivariateNormal(covariance @ A.T @ x, covariance)
        drawn = pyro.sample("all", latent, infer=AUXILIARY)
        with pyro.plate("rows", 4):
            pyro.sample("z", dist.Delta(drawn))

    found = ELBO(K).loss(careless, exact if K == 4 else guide, X)
    assert_close(found, -gaussian_evidence(X, 1, A @ A.T), 0.06)


def half_of_eight(x):
    with pyro.plate("rows", 8, subsample=torch.arange(4)):
        pyro.sample("z", dist.Normal(x, 1.0))


@pytest.mark.parametrize(
    ("pair", "message"),
    [
        ((model, lambda x: None), "lacks the model's latent site 'z'"),
        ((model, half_of_eight), "Plate 'rows' has two sizes"),
        ((rates, lambda x: pyro.sample("rate", RejectionGamma(2 + X[0], X[3]))), "'rate' is only"),
        ((model, autoguide.AutoNormalMessenger(model)), "guide observes site 'x'"),
        ((model, hierarchy_guide), "'g' is not latent in the model"),
        ((mixture, lambda x: mixture_guide(x, enumerate="parallel")), "'z' is marked for enum"),
        ((pyro.infer.config_enumerate(mixture), lambda x: None), "'z' is marked for enum"),
        ((mixture, mixture_guide), "site 'z'.*no rsample.*vimco"),
    ],
)
def test_refusals_name_the_site(pair, message):
    with pytest.raises(ValueError, match=message):
        ELBO(4).differentiable_loss(*pair, X.abs().round())


@pytest.mark.slow
def test_without_pyro_only_the_bridge_fails():
    code = "import sys; sys.modules['pyro'] = None; import aisle; aisle.estimate; import aisle.pyro"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "pip install '.[pyro]'" in result.stderr.splitlines()[-1]
