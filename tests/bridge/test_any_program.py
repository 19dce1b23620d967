"""Programs that do not broadcast, or that hide a link, a mini-batch or a bound."""

import math
import warnings
from functools import partial

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
import zuko
from pyro import poutine
from pyro.contrib.zuko import ZukoToPyro
from pyro.distributions.testing.rejection_gamma import RejectionGamma
from pyro.distributions.transforms import block_autoregressive, iterated
from pyro.infer import Trace_ELBO, autoguide
from pyro.infer.reparam import LocScaleReparam
from pyro.nn import PyroModule, PyroSample
from scipy import stats
from test_tutorial_models import gradients, network, normal, own_parameters  # noqa: F401
from torch import nn

import aisle
from aisle.pyro import ELBO, convert

POSITIVE, ONES = dist.constraints.positive, torch.ones(3)
pytestmark = pytest.mark.filterwarnings(
    "ignore:.*Found vars", "ignore:This program cannot run under"
)


def prodlda():
    encoder = nn.Sequential(
        nn.Linear(5, 4), nn.Dropout(0.2), nn.Linear(4, 4), nn.BatchNorm1d(4, affine=False)
    )
    decoder = nn.Sequential(nn.Dropout(0.2), nn.Linear(2, 5), nn.BatchNorm1d(5, affine=False))

    def model(x):
        pyro.module("decoder", decoder)
        with pyro.plate("documents", len(x)):
            topics = pyro.sample("z", dist.Normal(x.new_zeros(len(x), 2), 1.0).to_event(1))
            words = decoder(topics.softmax(-1)).softmax(dim=1)
            pyro.sample("x", dist.Multinomial(4, words), obs=x)

    def guide(x):
        pyro.module("encoder", encoder)
        with pyro.plate("documents", len(x)):
            pyro.sample("z", normal(0.3 * encoder(x)).to_event(1))

    return model, guide, dist.Multinomial(4, torch.ones(5)).sample((4,))


def conditional_vae():
    prior, decoder, encoder = network(2, 4), network(4, 3), network(5, 4)

    def model(x, y):
        pyro.module("model", nn.ModuleList([prior, decoder]))
        with pyro.plate("data"):
            z = pyro.sample("z", normal(prior(x)).to_event(1))
            logits = decoder(torch.cat([z, x], 1)).view(len(x), -1)
            pyro.sample("y", dist.Bernoulli(logits=logits).to_event(1), obs=y)

    def guide(x, y):
        pyro.module("encoder", encoder)
        with pyro.plate("data"):
            pyro.sample("z", normal(encoder(torch.cat([x, y], 1))).to_event(1))

    return model, guide, torch.randn(4, 2), torch.rand(4, 3).round()


def module_regression():
    class Regression(PyroModule):
        def __init__(self):
            super().__init__()
            self.linear = PyroModule[nn.Linear](2, 1)
            self.linear.weight = PyroSample(dist.Normal(0.0, 1.0).expand([1, 2]).to_event(2))
            self.linear.bias = PyroSample(dist.Normal(0.0, 1.0).expand([1]).to_event(1))

        def forward(self, x, y):
            mean = self.linear(x).squeeze(-1)
            with pyro.plate("data", len(x)):
                pyro.sample("y", dist.Normal(mean, 1.0), obs=y)

    model = Regression()
    return model, autoguide.AutoNormal(model, init_scale=0.7), torch.randn(4, 2), torch.randn(4)


def banana():
    z = pyro.sample("z", dist.Normal(torch.zeros(2), 1.0).to_event(1))
    pyro.sample("x", dist.Normal(z[0] + z[1] ** 2 / 4, 1.0), obs=torch.tensor(1.0))


def flow_guide():
    flow = zuko.flows.MAF(2, transforms=1, hidden_features=[3])

    def guide():
        pyro.module("flow", flow)
        pyro.sample("z", ZukoToPyro(flow()))

    return banana, guide


def single_cell():
    encoder = nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4), nn.Tanh(), nn.Linear(4, 4))
    decoder = nn.Sequential(nn.Linear(2, 4), nn.BatchNorm1d(4), nn.Tanh(), nn.Linear(4, 3))

    def model(x):
        pyro.module("decoder", decoder)
        spread = pyro.param("spread", 3 * ONES, constraint=POSITIVE)
        with pyro.plate("cells", len(x)):
            z = pyro.sample("z", dist.Normal(torch.zeros(2), 1.0).to_event(1))
            mean = x.sum(1, keepdim=True) * decoder(z).softmax(1)
            counts = dist.NegativeBinomial(spread, logits=(mean / spread).log())
            pyro.sample("x", counts.to_event(1), obs=x)

    def guide(x):
        pyro.module("encoder", encoder)
        with pyro.plate("cells", len(x)):
            pyro.sample("z", normal(encoder(x.log1p())).to_event(1))

    return model, guide, 1 + torch.poisson(torch.ones(4, 3))


PROGRAMS = [conditional_vae, module_regression, flow_guide, prodlda, single_cell]


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("make", PROGRAMS)
def test_a_program_runs_as_it_was_written(make):
    model, guide, *data = program = make()
    theirs = gradients(Trace_ELBO(num_particles=5), *program, repeats=60)
    ours = gradients(ELBO(5, "elbo"), *program, repeats=60)
    se = ((ours.var(0) + theirs.var(0)) / 60).sqrt() + 1e-4
    assert ((ours.mean(0) - theirs.mean(0)).abs() / se).max() < 4.5
    assert (theirs.mean(0).abs() / se)[1:].max() > 4.5

    # The evidence is the mean likelihood of the prior's draws, by Pyro's own handlers.
    with torch.no_grad():
        traces = (poutine.trace(model).get_trace(*data) for _ in range(1000))
        terms = torch.stack([t.log_prob_sum(lambda _, site: site["is_observed"]) for t in traces])
    evidence, weighted = terms.logsumexp(0) - math.log(len(terms)), ELBO(8)
    bounds = -torch.tensor([weighted.loss(model, guide, *data) for _ in range(40)])
    assert -theirs[:, 0].mean() < bounds.mean() < evidence + 3 * bounds.std() / 40**0.5 + 0.05
    assert gradients(weighted, *program, repeats=1).isfinite().all()


def test_a_loop_is_told_once_and_gives_the_same_answer():
    def model():
        z = pyro.sample("z", dist.Normal(0.0, 1.0))
        pyro.sample("x", dist.Normal(z if z > 0 else z + 0, 1.0), obs=torch.tensor(1.0))

    def posterior():
        pyro.sample("z", dist.Normal(0.5, 0.5**0.5))

    loss = ELBO(3)
    with pytest.warns(UserWarning, match="runs once for each particle"):
        loss.loss(model, posterior)
    assert -loss.loss(model, posterior) == pytest.approx(stats.norm.logpdf(1, 0, 2**0.5), 1e-5)


class Scribbled(dist.Normal):
    def rsample(self, sample_shape=()):
        noise = torch.empty(self.batch_shape)
        noise.normal_()
        return self.loc + noise


@pytest.mark.parametrize(
    "q",
    [
        dist.Beta(ONES, 2 * ONES),
        dist.Dirichlet(ONES),
        dist.Gamma(ONES, 2.0),
        dist.Laplace(ONES, 1.0),
        dist.StudentT(9 * ONES),
        dist.Uniform(0 * ONES, 1.0),
        dist.Categorical(torch.ones(3, 3)),
        dist.Bernoulli(ONES / 4),
        dist.Poisson(ONES),
        dist.LKJCholesky(2, ONES),
        Scribbled(ONES, 1.0),
    ],
    ids=lambda q: type(q).__name__,
)
def test_each_particle_makes_its_own_draw(q):
    def model():
        with pyro.plate("rows", 3):
            pyro.sample("z", q)

    found = convert(model, model)[1].sample((600,))["z"].flatten(1)[:, -1]
    plain = dist.Normal(1.0, 1.0) if isinstance(q, Scribbled) else q
    assert stats.ks_2samp(found, plain.sample((600, 1)).flatten(1)[:, -1]).pvalue > 1e-3


def test_a_beta_site_has_its_path():
    def guide():
        pyro.sample("p", dist.Beta(pyro.param("a", torch.tensor(2.0)), 3.0))

    model = partial(pyro.sample, "p", dist.Beta(4.0, 1.0))
    found = gradients(ELBO(20_000, "elbo"), model, guide, repeats=1)[0]
    exact = torch.distributions.kl_divergence(
        dist.Beta(a := pyro.param("a"), 3.0), dist.Beta(4.0, 1.0)
    )
    expected = torch.stack([exact.detach(), *torch.autograd.grad(exact, a)])
    torch.testing.assert_close(found, expected, atol=0.04, rtol=0)


LINKS = {
    "zero": lambda z: pyro.param("rho", torch.tensor(0.0)) * z,
    "dead": lambda z: pyro.param("gate", torch.tensor(-1.0)).relu() * z,
    "threshold": lambda z: (z > 6).float(),
    "faint": lambda z: 1e-9 * z,
}


@pytest.mark.parametrize(
    ("link", "prior"),
    [
        *((name, dist.Normal(0.0, 1.0)) for name in LINKS),
        ("zero", dist.Categorical(torch.tensor([0.999, 0.001]))),
    ],
)
@pytest.mark.parametrize(("source", "target"), [(0, 32), (36, 35)])
def test_a_single_link_between_two_rows_is_found(link, prior, source, target):
    def model(strength):
        with pyro.plate("rows", 37):
            z = pyro.sample("z", prior)
            mean = z + (torch.arange(37) == target) * (LINKS[link](z[source]) if strength else 0)
            pyro.sample("x", dist.Normal(mean.float(), 1.0), obs=torch.zeros(37))

    for strength, shape in ((1, (2,)), (0, (2, 37))):
        log_joint, q = convert(model, None, strength)
        assert log_joint(q.sample((2,))).shape == shape


def test_a_link_behind_a_branch_is_found_later():
    links = []

    def model():
        with pyro.plate("rows", 4):
            z = pyro.sample("z", dist.Normal(0.0, 1.0))
            pyro.sample("x", dist.Normal(z.roll(1) if links else z, 1.0), obs=torch.zeros(4))

    log_joint, q = convert(model, None)
    links.append(1)
    with pytest.raises(ValueError, match="Call convert again"):
        for _ in range(10):
            aisle.estimate(log_joint, q, K=2)


Y = torch.randn(200, 3, generator=torch.Generator().manual_seed(0))


def by_factor(y):
    mean = pyro.sample("mean", dist.Normal(torch.zeros(3), 5.0).to_event(1))
    y = Y[torch.randperm(200)[:10]] if y is None else y
    pyro.factor("data", 20 * dist.Normal(mean, 1.0).log_prob(y).sum())


def by_scaled_prior(y):
    with pyro.plate("genes", 3):
        with poutine.scale(scale=1 / 20):
            mean = pyro.sample("mean", dist.Normal(0.0, 5.0))
        with pyro.plate("cells", 10):
            pyro.sample("y", dist.Normal(mean, 1.0), obs=y)


def guide_for(model):
    def guide(y):
        q = dist.Normal(pyro.param("m", torch.zeros(3)), 0.1)
        if model is by_factor:
            return pyro.sample("mean", q.to_event(1))
        with pyro.plate("genes", 3), poutine.scale(scale=1 / 20):
            return pyro.sample("mean", q)

    return guide


@pytest.mark.parametrize(
    ("model", "given"), [(by_factor, True), (by_factor, False), (by_scaled_prior, True)]
)
def test_a_mini_batch_that_is_scaled_by_hand_gets_the_elbo(model, given):
    guide, found = guide_for(model), []
    for loss in (ELBO(8), ELBO(8, "elbo")):
        with (
            pytest.warns(UserWarning, match="data change")
            if not found
            else poutine.scale(scale=1.0)
        ):
            for y in Y[:30].split(10):
                torch.manual_seed(0)
                last = gradients(loss, model, guide, y if given else None, repeats=1)
        found.append(last)
    torch.testing.assert_close(*found)


def test_a_scale_on_the_likelihood_alone_is_no_kl_weight():
    def model(y):
        with pyro.plate("genes", 3):
            mean = pyro.sample("mean", dist.Normal(0.0, 5.0))
            with pyro.plate("cells", 10), poutine.scale(scale=20.0):
                pyro.sample("y", dist.Normal(mean, 1.0), obs=y)

    with pytest.raises(ValueError, match="For a mini-batch"):
        ELBO(4).loss(model, autoguide.AutoNormal(model), Y[:10])


def test_an_encoder_that_starts_at_zero_keeps_its_weights_on_changing_batches():
    def model(y):
        with pyro.plate("rows", len(y)):
            pyro.sample("y", dist.Normal(pyro.sample("z", dist.Normal(0.0, 1.0)), 1.0), obs=y)

    def guide(y):
        with pyro.plate("rows", len(y)):
            pyro.sample("z", dist.Normal(pyro.param("slope", torch.tensor(0.0)) * y, 1.0))

    loss = ELBO(20_000)
    for y in Y[:9, 0].split(3):
        found = -loss.differentiable_loss(model, guide, y).item()
    assert found == pytest.approx(stats.norm.logpdf(y, 0, 2**0.5).sum(), abs=0.03)


def test_a_flow_with_no_inverse_trains_where_it_can():
    guide = autoguide.AutoNormalizingFlow(banana, partial(iterated, 1, block_autoregressive))
    for estimator in ("elbo", "iwae"):
        found = gradients(ELBO(8, estimator), banana, guide, repeats=1)
        assert found.isfinite().all() and found[0, 1:].any()
    assert aisle.estimate(*convert(banana, guide), K=4, estimator="iwae").loss.isfinite()
    with pytest.raises(ValueError, match="no inverse"):
        ELBO(8).loss(banana, guide)


def mixed():
    pyro.sample("z", dist.Normal(pyro.sample("coin", dist.Bernoulli(0.5)), 1.0))


def branching():
    if pyro.sample("coin", dist.Bernoulli(pyro.param("p", torch.tensor(0.5)))):
        pyro.sample("z", dist.Normal(0.0, 1.0))


@pytest.mark.parametrize(
    "pair",
    [
        lambda: (branching, branching),
        lambda: (banana, lambda: None),
        lambda: (mixed, mixed),
        lambda: (banana, autoguide.AutoNormalMessenger(banana)),
        lambda: [
            partial(pyro.sample, "z", kind(ONES[0], ONES[0]))
            for kind in (dist.Gamma, RejectionGamma)
        ],
    ],
)
def test_elbo_takes_whatever_trace_elbo_does(pair):
    model, guide = pair()
    with pytest.warns(UserWarning, match="Pyro's own Trace_ELBO|Found vars"):
        (loss := ELBO(30, "elbo")).loss(model, guide)
        found = []
        for each in (loss, Trace_ELBO(30)):
            torch.manual_seed(0)
            found.append(each.loss(model, guide))
    assert found[0] == pytest.approx(found[1], abs=1e-4)


def test_the_elbo_of_a_support_that_moves():
    def guide():
        width = pyro.param("width", torch.tensor(2.0))
        pyro.sample("z", dist.Uniform(-width, width))

    model = partial(pyro.sample, "z", dist.Normal(0.0, 1.0))
    found = gradients(ELBO(40_000, "elbo"), model, guide, repeats=1)
    assert found[0, 1].item() == pytest.approx(2 / 3 - 1 / 2, abs=0.015)


def test_a_draw_outside_the_priors_bounds_has_no_weight():
    model = partial(pyro.sample, "z", dist.Exponential(1.0))
    guide = partial(pyro.sample, "z", dist.Normal(3.0, 1.5))
    assert ELBO(50_000, "rws").loss(model, guide) == pytest.approx(0, abs=0.03)


def observing(prior):
    def model():
        z = pyro.sample("z", prior)
        pyro.sample("x", dist.Normal(z, 1.0).to_event(z.ndim), obs=torch.zeros(z.shape))

    return model


def bounded():
    a = pyro.sample("a", dist.Uniform(0.0, 1.0))
    b = pyro.sample("b", dist.Uniform(a, 1.0))
    pyro.sample("x", dist.Bernoulli(b), obs=torch.tensor(1.0))


def partly_seen():
    with pyro.plate("rows", 2):
        c = pyro.sample(
            "c", dist.Normal(0.0, 1.0), obs=torch.zeros(2), obs_mask=torch.tensor([True, False])
        )
        pyro.sample("y", dist.Normal(c, 1.0), obs=torch.zeros(2))


def correlation():
    matrix = pyro.sample("matrix", dist.LKJ(2, 1.0))
    pyro.sample("x", dist.Bernoulli((1 + matrix[0, 1]) / 2), obs=torch.tensor(1.0))


def vague():
    rate = pyro.sample("rate", dist.Gamma(1e-3, 1e-3))
    pyro.sample("x", dist.Poisson(rate), obs=torch.tensor(9.0))


EVIDENCES = {
    "bounded": (bounded, math.log(3 / 4)),
    "flat": (observing(dist.Normal(0.0, 1.0).mask(False)), 0),
    "improper": (observing(dist.ImproperUniform(POSITIVE, (), ())), math.log(1 / 2)),
    "box": (observing(dist.Uniform(-10 * ONES.cumsum(0), 10.0).to_event(1)), -math.log(24_000)),
    "obs_mask": (partly_seen, 2 * stats.norm.logpdf(0) + stats.norm.logpdf(0, 0, 2**0.5)),
    "lkj": (correlation, math.log(1 / 2)),
    "vague": (vague, stats.nbinom.logpmf(9, 1e-3, 1e-3 / 1.001)),
}


@pytest.mark.slow_after(2)
@pytest.mark.parametrize("name", EVIDENCES)
def test_infer_finds_the_evidence(name):
    model, exact = EVIDENCES[name]
    found = aisle.infer(*convert(model, None), seed=0)
    assert found.log_evidence.item() == pytest.approx(exact, abs=0.02)


def test_an_automatic_guide_takes_an_obs_mask():
    guide = autoguide.AutoNormal(partly_seen, init_scale=1.2)
    found = -ELBO(20_000).loss(partly_seen, guide)
    assert found == pytest.approx(EVIDENCES["obs_mask"][1], abs=0.02)


def test_infer_gives_deterministic_and_reparametrised_sites():
    @poutine.reparam(config={"z": LocScaleReparam(0.0)})
    def model():
        z = pyro.sample("z", dist.Normal(1.0, 2.0))
        pyro.sample("x", dist.Normal(pyro.deterministic("half", z / 2), 1.0), obs=ONES[0] + 0.5)

    means = aisle.infer(*convert(model, autoguide.AutoNormal(model)), seed=0).expectation()
    assert {name: round(mean.item(), 1) for name, mean in means.items()} == {
        "z_decentered": 0.5,
        "z": 2.0,
        "half": 1.0,
    }


@pytest.mark.parametrize("way", ["index", "closure", "wrapped"])
def test_changing_data_are_seen_however_they_arrive(way):
    loss, step = ELBO(4), 0

    def model(index):
        rows = Y[10 * (index if way == "index" else step) :][:10]
        by_factor(rows)

    guide = guide_for(by_factor)
    with pytest.warns(UserWarning, match="data change"):
        for step in range(2):
            now = poutine.scale(model, 1.0) if way == "wrapped" else model
            loss.differentiable_loss(now, guide, step if way == "index" else None)


@pytest.mark.parametrize("choose", [np.random.choice, np.random.default_rng(0).choice])
def test_a_subsample_from_numpy(choose):
    x = 10 * Y[:, 0]

    def model():
        with pyro.plate("rows", 200) as rows:
            z = pyro.sample("z", dist.Normal(0.0, 1.0).mask(False))
            pyro.sample("x", dist.Normal(z, 1.0), obs=x[rows])

    def guide():
        rows = torch.as_tensor(choose(200, 50))
        with pyro.plate("rows", 200, subsample=rows):
            pyro.sample("z", dist.Normal(x[rows], 1.0))

    with warnings.catch_warnings(action="ignore"):
        assert ELBO(4, "elbo").loss(model, guide) == pytest.approx(0, abs=1e-2)


def test_a_scaled_guides_own_noise_is_not_its_draws():
    def model():
        with pyro.plate("rows", 4096), poutine.scale(scale=1 / 4096):
            z = pyro.sample("z", dist.Normal(0.0, 1.0))
            pyro.sample("x", dist.Normal(z, 1.0), obs=torch.zeros(4096))

    def guide():
        noisy = torch.randn(4096)
        with pyro.plate("rows", 4096), poutine.scale(scale=1 / 4096):
            pyro.sample("z", dist.Normal(noisy, 1.0))

    exact = 1.5 + 0.5 * math.log(2 * math.pi)
    assert ELBO(1, "iwae").loss(model, guide) == pytest.approx(exact, abs=0.15)


def test_a_converted_guide_gets_new_dropout_at_each_step():
    def guide():
        pyro.sample("z", dist.Normal(nn.functional.dropout(torch.ones(40)), 1e-3).to_event(1))

    _, q = convert(guide, guide)
    assert (q.rsample((1,))["z"] - q.rsample((1,))["z"]).abs().max() > 1


def test_bad_data_are_refused_between_surveys():
    def model(y):
        with pyro.plate("rows", 3):
            pyro.sample("y", dist.Bernoulli(logits=pyro.sample("z", dist.Normal(0.0, 1.0))), obs=y)

    loss, guide = ELBO(2), autoguide.AutoNormal(model)
    for _ in range(3):
        loss.differentiable_loss(model, guide, ONES)
    with pytest.raises(ValueError, match="site 'y' lie outside"):
        loss.differentiable_loss(model, guide, -99 * ONES)


def test_a_flow_can_be_saved_after_a_step(tmp_path):
    guide = autoguide.AutoIAFNormal(banana)
    assert gradients(ELBO(4, "iwae"), banana, guide, repeats=3).isfinite().all()
    torch.save(guide, tmp_path / "guide.pt")
