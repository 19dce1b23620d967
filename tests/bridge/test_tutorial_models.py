"""The kinds of model in Pyro's tutorials, written as its users write them."""

import math
from types import SimpleNamespace

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import SVI, RenyiELBO, Trace_ELBO, TraceEnum_ELBO, config_enumerate
from pyro.infer.autoguide import AutoDelta, AutoMultivariateNormal, AutoNormal
from torch import nn

from aisle.pyro import ELBO

simplex = dist.constraints.simplex


@pytest.fixture(autouse=True)
def own_parameters():
    with pyro.get_param_store().scope():
        yield


def gradients(loss, model, guide, *args, repeats=16):
    """A row for each repeat: the loss, and then its gradient in every parameter."""
    rows = []
    for _ in range(repeats):
        value = loss.loss_and_grads(model, guide, *args)
        parameters = [p for _, p in sorted(pyro.get_param_store().named_parameters())]
        parts = [torch.zeros_like(p) if p.grad is None else p.grad for p in parameters]
        rows.append(torch.cat([torch.tensor([value]), *(part.flatten() for part in parts)]))
        for parameter in parameters:
            parameter.grad = None
    return torch.stack(rows)


def assert_same_mean(ours, theirs):
    """Equal within the noise, which is small enough to tell a gradient that is a fifth larger."""
    se = (ours.var(0) / len(ours) + theirs.var(0) / len(theirs)).sqrt() + 1e-4
    assert ((ours.mean(0) - theirs.mean(0)).abs() / se).max() < 5
    assert ((1.2 * ours.mean(0) - theirs.mean(0)).abs() / se)[1:].max() > 5


def assert_like(peer, loss, *program, repeats=16):
    theirs = gradients(peer, *program, repeats=repeats)
    assert_same_mean(gradients(loss, *program, repeats=repeats), theirs)


def many(kind, K=300, **options):
    return kind(num_particles=K, vectorize_particles=True, **options)


def network(inputs, outputs):
    return nn.Sequential(nn.Linear(inputs, 4), nn.Softplus(), nn.Linear(4, outputs))


def normal(outputs):
    loc, log_scale = outputs.chunk(2, -1)
    return dist.Normal(loc, log_scale.exp())


def join(*parts):
    """Concatenate along the last dimension, and broadcast the others."""
    shape = torch.broadcast_shapes(*(part.shape[:-1] for part in parts))
    return torch.cat([part.expand(*shape, -1) for part in parts], -1)


def pixels(*shape):
    return (torch.rand(shape) < 0.3).float()


class VAE(nn.Module):
    def __init__(self):
        super().__init__()
        self.encoder, self.decoder = network(6, 4), network(2, 6)

    def model(self, x):
        pyro.module("decoder", self.decoder)
        with pyro.plate("data", x.shape[0]):
            prior = dist.Normal(x.new_zeros(x.shape[0], 2), x.new_ones(x.shape[0], 2))
            image = self.decoder(pyro.sample("latent", prior.to_event(1))).sigmoid()
            pyro.sample("obs", dist.Bernoulli(image).to_event(1), obs=x.reshape(-1, 6))
            return image

    def guide(self, x):
        pyro.module("encoder", self.encoder)
        with pyro.plate("data", x.shape[0]):
            pyro.sample("latent", normal(self.encoder(x.reshape(-1, 6))).to_event(1))


def test_a_vae_has_the_elbos_gradient():
    vae = VAE()
    loss = ELBO(K=300, estimator="elbo")
    assert_like(many(Trace_ELBO), loss, vae.model, vae.guide, pixels(40, 1, 2, 3))


@pytest.mark.parametrize("estimator", ["iwae", "iwae_dreg"])
def test_a_vae_has_the_weighted_bounds_gradient(estimator):
    vae = VAE()
    loss = ELBO(K=5, estimator=estimator)
    assert_like(many(RenyiELBO, 5), loss, vae.model, vae.guide, pixels(400, 1, 2, 3))


class SemiSupervised(nn.Module):
    def __init__(self, join=join):
        super().__init__()
        self.classifier, self.encoder, self.decoder = network(6, 3), network(9, 4), network(5, 6)
        self.join = join

    def model(self, x, y=None):
        pyro.module("networks", self)
        with pyro.plate("data"):
            z = pyro.sample("z", dist.Normal(torch.zeros(len(x), 2), 1.0).to_event(1))
            y = pyro.sample("y", dist.OneHotCategorical(torch.ones(len(x), 3) / 3), obs=y)
            logits = self.decoder(self.join(z, y))
            pyro.sample("x", dist.Bernoulli(logits=logits).to_event(1), obs=x)

    def guide(self, x, y=None):
        with pyro.plate("data"):
            if y is None:
                y = pyro.sample("y", dist.OneHotCategorical(logits=self.classifier(x)))
            pyro.sample("z", normal(self.encoder(self.join(x, y))).to_event(1))

    def classify(self, x, y):
        pyro.module("networks", self)
        with pyro.plate("data"), poutine.scale(scale=46.0):
            pyro.sample("label", dist.OneHotCategorical(logits=self.classifier(x)), obs=y)


def labels(rows):
    return torch.eye(3)[torch.arange(rows) % 3]


@pytest.mark.slow
def test_a_semi_supervised_vae_with_labels():
    vae, x = SemiSupervised(), pixels(400, 6)
    loss = ELBO(K=5, estimator="iwae_dreg")
    assert_like(many(RenyiELBO, 5), loss, vae.model, vae.guide, x, labels(400))


@pytest.mark.slow
def test_a_semi_supervised_vae_without_labels_has_the_elbos_gradient():
    vae, x, peer = SemiSupervised(), pixels(20, 6), many(TraceEnum_ELBO, max_plate_nesting=1)
    theirs = gradients(peer, vae.model, config_enumerate(vae.guide), x)
    assert_same_mean(gradients(ELBO(K=300, estimator="elbo"), vae.model, vae.guide, x), theirs)


def test_a_semi_supervised_vae_without_labels_has_the_weighted_bounds_gradient():
    vae, x = SemiSupervised(), pixels(200, 6)
    pyro.module("networks", vae)

    def loss_and_grads(model, guide, x):
        """Sum over the three particles' labels by hand, so that no score is needed."""
        y = torch.eye(3)[torch.cartesian_prod(*[torch.arange(3)] * 3)][:, :, None]
        log_q = dist.OneHotCategorical(logits=vae.classifier(x)).log_prob(y)
        q = normal(vae.encoder(join(x, y)))
        z = q.rsample()
        log_p = dist.Bernoulli(logits=vae.decoder(join(z, y))).log_prob(x).sum(-1) - math.log(3)
        log_w = log_p + (dist.Normal(0.0, 1.0).log_prob(z) - q.log_prob(z)).sum(-1) - log_q
        loss = -(log_q.sum(1).exp() * (log_w.logsumexp(1) - math.log(3))).sum()
        loss.backward()
        return loss.item()

    by_hand = SimpleNamespace(loss_and_grads=loss_and_grads)
    assert_like(by_hand, ELBO(K=3, estimator="vimco"), vae.model, vae.guide, x)


def test_a_semi_supervised_vaes_further_loss_for_its_classifier():
    vae = SemiSupervised()
    program = vae.classify, lambda x, y: None, pixels(20, 6), labels(20)
    theirs = gradients(Trace_ELBO(), *program, repeats=1)
    torch.testing.assert_close(gradients(ELBO(K=5), *program, repeats=1), theirs)


def test_a_semi_supervised_vae_that_enumerates_is_refused():
    vae = SemiSupervised()
    with pytest.raises(ValueError, match=r"'y'.*enumerat|enumerat.*'y'"):
        ELBO(K=5).loss(vae.model, config_enumerate(vae.guide), pixels(20, 6))


def test_a_semi_supervised_vae_may_concatenate_without_broadcasting():
    vae = SemiSupervised(lambda *parts: torch.cat(parts, -1))
    program = vae.model, vae.guide, pixels(20, 6)
    assert_like(Trace_ELBO(num_particles=12), ELBO(K=300, estimator="elbo"), *program, labels(20))


def regression(county, floor, y, pick=lambda effects, county: effects[..., county]):
    """An intercept for each county, with the houses in one long table."""
    mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
    slope = pyro.sample("slope", dist.Normal(0.0, 1.0))
    with pyro.plate("counties", 4):
        effects = pyro.sample("effects", dist.Normal(mean, 0.7))
    with pyro.plate("houses", len(y)):
        pyro.sample("y", dist.Normal(pick(effects, county) + slope * floor, 1.0), obs=y)


def nested_regression(county, floor, y):
    """The same model, with each county's houses in a plate inside its own."""
    mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
    slope = pyro.sample("slope", dist.Normal(0.0, 1.0))
    with pyro.plate("counties", 4):
        effects = pyro.sample("effects", dist.Normal(mean, 0.7))
        with pyro.plate("houses", 3):
            pyro.sample("y", dist.Normal(effects + slope * floor.view(3, 4), 1.0), obs=y.view(3, 4))


def houses():
    return torch.arange(12) % 4, torch.randn(12), 1 + torch.randn(12)


@pytest.mark.slow
@pytest.mark.parametrize("automatic", [AutoNormal, AutoMultivariateNormal])
@pytest.mark.parametrize("model", [nested_regression, regression])
def test_a_hierarchical_regression_finds_its_evidence(model, automatic):
    county, floor, y = data = houses()
    covariance = 1 + floor.outer(floor) + 0.49 * (county[:, None] == county) + torch.eye(12)
    exact = dist.MultivariateNormal(torch.zeros(12), covariance).log_prob(y).item()
    guide = automatic(model, init_scale=0.5)
    svi = SVI(model, guide, pyro.optim.Adam({"lr": 0.04}), ELBO(K=16, estimator="aisle_kl"))
    for _ in range(60):
        svi.step(*data)
    loss = ELBO(K=300, estimator="iwae")
    found = -sum(loss.loss(model, guide, *data) for _ in range(10)) / 10
    assert found == pytest.approx(exact, abs=0.1)


@pytest.mark.parametrize("model", [nested_regression, regression])
def test_a_hierarchical_regression_has_the_elbos_gradient(model):
    guide, loss = AutoNormal(model, init_scale=0.5), ELBO(K=50, estimator="elbo")
    assert_like(many(Trace_ELBO), loss, model, guide, *houses())


@pytest.mark.parametrize("K", [4, 12])  # as many as counties, and as houses
def test_a_hierarchical_regression_may_index_from_the_left(K):
    def model(*data):
        regression(*data, pick=lambda effects, county: effects[county])

    data, guide, found = houses(), AutoNormal(regression, init_scale=0.5), []
    guide(*data)
    for each in (model, regression):
        torch.manual_seed(0)
        found.append(gradients(ELBO(K=K), each, guide, *data, repeats=1))
    torch.testing.assert_close(*found)


POINTS = torch.tensor([-2.1, -1.4, -0.2, 0.9, 1.6, 2.4])


def mixture(x):
    shares = pyro.param("shares", torch.tensor([0.3, 0.7]), constraint=simplex)
    locs = pyro.param("locs", torch.tensor([-0.5, 0.5]))
    with pyro.plate("data", len(x)):
        assignment = pyro.sample("assignment", dist.Categorical(shares))
        pyro.sample("x", dist.Normal(locs[assignment], 1.0), obs=x)


def assignments(x):
    probs = pyro.param("probs", torch.ones(len(x), 2) / 2, constraint=simplex)
    with pyro.plate("data", len(x)):
        pyro.sample("assignment", dist.Categorical(probs))


def test_a_mixture_with_a_discrete_guide_has_the_likelihoods_gradient():
    ours = gradients(ELBO(K=2000, estimator="rws"), mixture, assignments, POINTS)
    exact = TraceEnum_ELBO(max_plate_nesting=1)
    theirs = gradients(exact, config_enumerate(mixture), lambda x: None, POINTS, repeats=2)
    of_the_model = [0, 1, 2, -2, -1]  # the loss, `locs` and `shares`
    assert_same_mean(ours[:, of_the_model], theirs[:, of_the_model])


def bayesian_mixture(x, summed):
    shares = pyro.sample("shares", dist.Dirichlet(2 * torch.ones(2)))
    locs = pyro.sample("locs", dist.Normal(torch.tensor([-1.0, 1.0]), 1.0).to_event(1))
    with pyro.plate("data", len(x)):
        if summed:
            parts = dist.Categorical(shares), dist.Normal(locs, 1.0)
            pyro.sample("x", dist.MixtureSameFamily(*parts), obs=x)
        else:
            parallel = {"enumerate": "parallel"}
            assignment = pyro.sample("assignment", dist.Categorical(shares), infer=parallel)
            pyro.sample("x", dist.Normal(locs[assignment], 1.0), obs=x)


@pytest.mark.parametrize("automatic", [AutoNormal, AutoDelta])
def test_a_mixture_that_sums_over_its_components(automatic):
    guide, loss = automatic(bayesian_mixture), ELBO(K=300, estimator="elbo")
    assert_like(many(Trace_ELBO), loss, bayesian_mixture, guide, POINTS, True)


def test_a_mixture_that_enumerates_is_refused():
    guide = AutoDelta(poutine.block(bayesian_mixture, hide=["assignment"]))
    with pytest.raises(ValueError, match="'assignment'"):
        ELBO(K=5).loss(bayesian_mixture, guide, POINTS, False)


class DeepMarkov(nn.Module):
    """Sequences of unequal lengths, with a guide that reads each one backwards."""

    def __init__(self):
        super().__init__()
        self.transition, self.emitter, self.combiner = network(2, 4), network(2, 3), network(5, 4)
        self.rnn = nn.RNN(3, 3, batch_first=True)
        self.start, self.guides_start = nn.Parameter(torch.zeros(2)), nn.Parameter(torch.zeros(2))

    def model(self, x, mask, annealing=1.0):
        pyro.module("dmm", self)
        z = self.start.expand(len(x), 2)
        with pyro.plate("sequences", len(x)):
            for t in pyro.markov(range(x.size(1))):
                present = mask[:, t : t + 1]
                with poutine.scale(scale=annealing):
                    z = pyro.sample(f"z_{t}", normal(self.transition(z)).mask(present).to_event(1))
                notes = dist.Bernoulli(logits=self.emitter(z))
                pyro.sample(f"x_{t}", notes.mask(present).to_event(1), obs=x[:, t])

    def guide(self, x, mask, annealing=1.0):
        pyro.module("dmm", self)
        future = self.rnn(x.flip(1))[0].flip(1)
        z = self.guides_start.expand(len(x), 2)
        with pyro.plate("sequences", len(x)):
            for t in pyro.markov(range(x.size(1))):
                q = normal(self.combiner(join(z, future[:, t])))
                with poutine.scale(scale=annealing):
                    z = pyro.sample(f"z_{t}", q.mask(mask[:, t : t + 1]).to_event(1))


def music(rows):
    return pixels(rows, 3, 3), torch.arange(3) <= torch.arange(rows)[:, None] % 3


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("annealing", [0.2, 1.0])
@pytest.mark.parametrize("estimator", ["iwae_dreg", "iwae"])
def test_a_deep_markov_model_has_the_weighted_bounds_gradient(estimator, annealing):
    dmm, loss = DeepMarkov(), ELBO(K=5, estimator=estimator)
    assert_like(many(RenyiELBO, 5), loss, dmm.model, dmm.guide, *music(300), annealing)


@pytest.mark.slow
def test_a_deep_markov_model_warms_up_with_the_elbo():
    dmm, loss = DeepMarkov(), ELBO(K=100, estimator="elbo")
    assert_like(many(Trace_ELBO, 100), loss, dmm.model, dmm.guide, *music(12), 0.2)
