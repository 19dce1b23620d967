"""A draw is made in 32 bits or refused, and check_gradients sees through rounding."""

import runpy

import pyro
import pytest
import torch
from torch import distributions as D
from workspace import ROOT

import aisle

PLANTED = runpy.run_path(str(ROOT / "scripts/checks/planted_faults.py"))


@pytest.fixture(autouse=True)
def float32(float64):
    torch.set_default_dtype(torch.float32)
    torch.manual_seed(0)


class CastUp(D.Normal):
    def rsample(self, sample_shape=()):
        return super().rsample(sample_shape).float()


FAMILIES = {
    "subclass": CastUp,
    "log-normal": D.LogNormal,
    "laplace": D.Laplace,
    "affine": lambda m, s: D.TransformedDistribution(D.Normal(0 * m, 1.0), D.AffineTransform(m, s)),
    "multivariate": lambda m, s: D.MultivariateNormal(m[None], scale_tril=s[None, None]),
}


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("family", FAMILIES)
def test_draws_and_weights_are_those_of_float32(family, dtype):
    def run(narrow):
        torch.manual_seed(0)
        mean = torch.tensor(4.0, requires_grad=True)
        q = FAMILIES[family](mean.to(narrow), torch.tensor(2.0**-7).to(narrow))

        def log_joint(z):
            return -50 * (z.reshape(len(z)).log() - 1) ** 2

        with torch.autocast("cpu", dtype, enabled=narrow == dtype):
            result = aisle.estimate(log_joint, q, K=500, estimator="iwae_dreg")
            weights = aisle.posterior(log_joint, q, K=50).log_weights
        return result.particles, result.log_weights, weights

    torch.testing.assert_close(run(dtype), run(torch.float32), rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize("cast", [torch.Tensor.float, torch.Tensor.clone])
def test_an_encoder_under_autocast_gets_the_exact_gradient(cast):
    """KL(π‖q) has the slope (m − μ) / s² in q's mean. At 4, bfloat16 moves in steps of 4s."""
    s, encoder = 2.0**-7, torch.nn.Linear(1, 1, bias=False)
    torch.nn.init.constant_(encoder.weight, 4.0)
    with torch.autocast("cpu", torch.bfloat16):
        q = D.Normal(cast(encoder(torch.ones(1))), s)
        result = aisle.estimate(D.Normal(4 + s / 2, s).log_prob, q, K=20_000, estimator="rws")
    result.loss.backward()
    assert encoder.weight.grad.item() == pytest.approx(-0.5 / s, rel=0.06)
    assert result.log_evidence.item() == pytest.approx(0, abs=0.02)


@pytest.mark.parametrize("autocast", [True, False])
def test_a_16_bit_decoder_with_float32_sums_gets_the_exact_evidence(autocast):
    """Summed in bfloat16, these log-densities near −1,000 would be good to 4 nats."""
    decoder, x = torch.nn.Linear(1, 700, bias=False).bfloat16(), torch.randn(700)
    means = torch.stack([torch.zeros(700), decoder.weight.detach()[:, 0].float() / 16])
    exact = D.Normal(means, 1.0).log_prob(x).sum(-1).logsumexp(0)

    def log_joint(z):
        mean = decoder(z[:, None] if autocast else z[:, None].bfloat16()) / 16
        return D.Normal(mean.float(), 1.0).log_prob(x).sum(-1)

    with torch.autocast("cpu", torch.bfloat16, enabled=autocast):
        q = D.Bernoulli(logits=torch.tensor(0.0).bfloat16())
        result = aisle.estimate(log_joint, q, K=2000, estimator="rws")
    assert result.log_evidence.item() == pytest.approx(exact.item(), abs=0.07)


def test_annealing_moves_in_float32():
    q = CastUp(torch.tensor(100.0).bfloat16(), 0.25)
    with torch.autocast("cpu", torch.bfloat16):
        z = aisle.anneal(lambda z: -8 * (z - 100) ** 2, q, K=50, steps=1).particles
    assert z.unique().numel() > 45


def test_sequences_and_hierarchies_draw_in_float32():
    seen = []

    def narrow(shape=()):
        return CastUp(torch.full(shape, 100.0).bfloat16(), 0.25)

    def density(z):
        seen.append(z.unique().numel() / z.numel())
        return -z

    with torch.autocast("cpu", torch.bfloat16):
        aisle.estimate_sequence(lambda t, z: narrow(), lambda t, z: density(z), length=2, K=50)
        aisle.estimate_hierarchy(
            density, narrow(), lambda z, g: density(z), lambda g: narrow((50, 2)), K=50, local_K=3
        )
    assert min(seen) > 0.9


@pytest.mark.parametrize(
    "rsample",
    [
        lambda q, shape: q.rsample(shape),
        lambda q, shape: q.rsample(shape).float().exp().log(),
        lambda q, shape: (q.loc + torch.randn(shape)).bfloat16().float(),
        lambda q, shape: (torch.randn(*shape, 1) @ torch.ones(1, 1))[:, 0].float() + q.loc,
    ],
)
def test_a_draw_that_cannot_be_mended_is_refused(rsample):
    hidden = D.Normal(torch.tensor(100.0).bfloat16(), 1.0)
    q = PLANTED["Proposal"](lambda shape: rsample(hidden, shape), hidden.log_prob)
    for name in ("estimate", "posterior", "log_evidence", "anneal"):
        with torch.autocast("cpu", torch.bfloat16), pytest.raises(ValueError, match="16 bits"):
            getattr(aisle, name)(lambda z: -z, q, K=4)


def test_a_network_between_two_draws_may_run_in_16_bits():
    lift = torch.nn.Linear(1, 1)

    def second(first):
        return D.Normal(lift(first[:, None])[:, 0].float(), 1e-3)

    def rsample(shape):
        return (first := torch.randn(shape)), second(first).rsample()

    q = PLANTED["Proposal"](rsample, lambda z: second(z[0]).log_prob(z[1]))
    with torch.autocast("cpu", torch.bfloat16):
        first, z = aisle.posterior(q.log_prob, q, K=2000).particles
        assert (z - second(first).loc).std().item() == pytest.approx(1e-3, rel=0.1)


@pytest.mark.parametrize(
    ("way", "inside"),
    [
        ("plain", True),
        ("step", True),
        *(
            pytest.param(way, inside, marks=pytest.mark.slow)
            for way, inside in [("plain", False), ("layered", True), ("batch_norm", False)]
        ),
    ],
)
def test_a_mixed_precision_loss_is_checked(way, inside):
    model, autocast = PLANTED["Model"](), torch.autocast("cpu", torch.bfloat16)
    model.x = 30 * model.x if way == "plain" else model.x
    estimator, words = PLANTED["FAULTS"].get(way, ("iwae_dreg", None))
    loss_for, check = getattr(model, way), aisle.check_gradients
    loss_for, check = (autocast(loss_for), check) if inside else (loss_for, autocast(check))
    problems = check(loss_for, model, estimator)
    assert words in problems[0] if words else problems == []


@pytest.mark.parametrize("step", [0.0, 0.5])
def test_rounding_in_large_counts_is_no_edge(step):
    counts, mean = (
        torch.randint(200_000, 400_000, (16,)).float(),
        torch.nn.Parameter(torch.zeros(16)),
    )

    def log_joint(z):
        likelihood = D.NegativeBinomial(1e5 * (z / 10).exp(), logits=1 - z / 10).log_prob(counts)
        return likelihood + step * (z > 0)

    def loss_for(estimator):
        return aisle.estimate(log_joint, D.Normal(mean, 0.1), K=8, estimator=estimator).loss

    problems = aisle.check_gradients(loss_for, torch.nn.ParameterList([mean]))
    assert ["misses the edge" in problem for problem in problems] == [True] * bool(step)


def test_parameters_may_stand_in_for_a_module():
    model = PLANTED["Model"]()
    assert "share centre" in aisle.check_gradients(model.shared, dict(model.named_parameters()))[0]
    assert "Changing one" in aisle.check_gradients(model.batch_norm, model.parameters())[0]
    assert not model.norm.running_mean.any()
    with pytest.raises(TypeError, match="list or dict of tensors"):
        aisle.check_gradients(model.plain, ["centre"])


@pytest.mark.parametrize("form", [lambda store: store, lambda store: dict(store.items())])
def test_pyros_store_may_stand_in_for_a_module(form):
    def loss_for(estimator):
        q = D.Normal(torch.zeros(64), sd := pyro.param("sd"))
        return aisle.estimate(lambda z: -(z**2) / sd, q, K=4, estimator=estimator).loss

    with (store := pyro.get_param_store()).scope():
        pyro.param("sd", torch.tensor(1.0), constraint=D.constraints.positive)
        assert "share sd" in aisle.check_gradients(loss_for, form(store))[0]
