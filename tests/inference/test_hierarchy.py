"""estimate_hierarchy against written-out gradients, quadrature and exact Gaussian algebra."""

import itertools
import math

import numpy as np
import pytest
import torch
from torch.distributions import Bernoulli, Independent, MultivariateNormal, Normal

import aisle
from aisle import estimators
from aisle.inference.estimators.base import ImpossiblePairing

FOUR = ("aisle_kl", "rws", "iwae", "iwae_dreg")
F64 = torch.float64
# Three groups, of 1, 2 and 4 rows: g ~ N(mu, 1), z_i ~ N(g, tau), x ~ N(z_i, 1).
GROUP = torch.tensor([0, 1, 1, 2, 2, 2, 2])
X = torch.tensor([0.3, 1.4, 0.9, -0.2, 0.5, 1.1, 0.1], dtype=F64)
SIZES = torch.bincount(GROUP).to(F64)
START = {
    "mu": 0.2,
    "tau": 0.8,
    "loc": 0.1,
    "scale": 0.8,
    "slope": [0.3, 0.1, 0.4],
    "shift": [0.2, 0.5, 0.0],
    "sd": [0.8] * 3,
}
THETA, PHI = ("mu", "tau"), ("loc", "scale", "slope", "shift", "sd")


def leaves(values=START):
    return {k: torch.as_tensor(v, dtype=F64).clone().requires_grad_() for k, v in values.items()}


def model(p, batch=()):
    def log_groups(z, g):
        rows = Normal(z[..., GROUP], 1.0).log_prob(X)
        return Normal(g[..., None], p["tau"]).log_prob(z).index_add(-1, GROUP, rows)

    return {
        "log_prior": Normal(p["mu"], 1.0).log_prob,
        "q": Normal(p["loc"], p["scale"]).expand(batch),
        "log_groups": log_groups,
        "local_q": lambda g: Normal(p["shift"] + p["slope"] * g[..., None], p["sd"]),
    }


def ascent(value, p, names=None):
    found = torch.autograd.grad(
        value, [p[n] for n in names or p], retain_graph=True, materialize_grads=True
    )
    return torch.cat([part.flatten() for part in found])


def exact_evidence(p):
    covariance = 1 + p["tau"] ** 2 * (GROUP[:, None] == GROUP) + torch.eye(len(X))
    return MultivariateNormal(p["mu"].expand(len(X)), covariance).log_prob(X)


def exact_posterior():
    tau2, totals = START["tau"] ** 2, torch.zeros(3, dtype=F64).index_add(0, GROUP, X)
    local, each = 1 / (1 / tau2 + SIZES), 1 / (tau2 + 1 / SIZES)
    variance = 1 / (1 + each.sum())
    loc = variance * (START["mu"] + (each * totals / SIZES).sum())
    return START | {
        "loc": loc,
        "scale": variance.sqrt(),
        "slope": local / tau2,
        "shift": local * totals,
        "sd": local.sqrt(),
    }


def log_weights_of(p, drawn, global_noise, local_noise):
    """The densities use `p`, and the draws use `drawn`."""
    m = model(p)
    g = drawn["loc"] + drawn["scale"] * global_noise
    z = drawn["shift"] + drawn["slope"] * g[..., None] + drawn["sd"] * local_noise
    local = m["log_groups"](z, g) - m["local_q"](g).log_prob(z)
    groups = (local.logsumexp(0) - math.log(len(z))).sum(-1)
    return m["log_prior"](g) - m["q"].log_prob(g) + groups, local


@pytest.mark.parametrize("batch", [(), (2,)])
@pytest.mark.parametrize("name", FOUR)
def test_each_gradient_is_its_formula_on_the_same_draws(name, batch):
    torch.manual_seed(0)
    p, fixed = leaves(), leaves()
    result = aisle.estimate_hierarchy(**model(p, batch), K=4, local_K=5, estimator=name)
    g, z = result.particles.detach(), result.local_particles
    with torch.no_grad():
        e = (g - p["loc"]) / p["scale"], (z - p["shift"] - p["slope"] * g[..., None]) / p["sd"]
    whole, local = log_weights_of(p, p, *e)
    v = whole.softmax(0).detach()
    m = v[..., None] * local.softmax(0).detach()
    path, local_path = log_weights_of(fixed, p, *e)
    if name == "iwae":
        phi = ascent(whole.logsumexp(0).sum(), p, PHI)
    elif name == "aisle_kl":
        phi = ascent(path.logsumexp(0).sum(), p, PHI)
    elif name == "rws":
        scores = (v * model(p)["q"].log_prob(g)).sum()
        phi = ascent(scores + (m * model(p)["local_q"](g).log_prob(z)).sum(), p, PHI)
    else:
        top, own = (v**2 * path).sum(), (m**2 * local_path).sum()
        phi = torch.cat([ascent(top, p, PHI[:2]), ascent(own, p, PHI[2:])])
    expected = torch.cat([ascent(whole.logsumexp(0).sum(), p, THETA), phi])
    torch.testing.assert_close(ascent(-result.losses.sum(), p), expected)
    torch.testing.assert_close(result.log_evidence, whole.logsumexp(0).detach() - math.log(4))
    torch.testing.assert_close((result.weights, result.local_weights), (v, m))
    torch.testing.assert_close(result.ess, 1 / v.square().sum(0))
    within = 1 / local.softmax(0).square().sum(0).detach()
    torch.testing.assert_close(result.local_ess, (v[..., None] * within).sum(0))
    assert isinstance(result, aisle.Estimate) and not result.log_evidence.requires_grad


class GivenNoise(Normal):
    def __init__(self, loc, scale, noise):
        super().__init__(loc, scale)
        self.noise = noise

    def rsample(self, shape):
        return self.loc + self.scale * self.noise


def test_dreg_has_the_mean_of_the_bounds_gradient_by_quadrature():
    """Two global draws, with two local draws each, make six dimensions."""
    nodes, masses = np.polynomial.hermite_e.hermegauss(6)
    grid = torch.tensor(list(itertools.product(range(6), repeat=6))).T
    noise, mass = torch.tensor(nodes)[grid], torch.tensor(masses / masses.sum())[grid].prod(0)
    e, local_e = noise[:2], noise[2:].view(2, 2, -1, 1)
    p = leaves({"loc": 0.0, "scale": 0.8, "slope": 0.35, "shift": 0.7, "sd": 0.7})
    x, one = torch.tensor(1.0, dtype=F64), torch.tensor(1.0, dtype=F64)

    def log_groups(z, g):
        return Normal(g[..., None], one).log_prob(z) + Normal(z, one).log_prob(x)

    def local_q(g):
        return GivenNoise(p["shift"] + p["slope"] * g[..., None], p["sd"], local_e)

    prior, q = Normal(0 * one, one), GivenNoise(p["loc"], p["scale"], e)
    g = q.rsample(())
    z = local_q(g).rsample(())
    local = (log_groups(z, g) - local_q(g).log_prob(z)).logsumexp(0)[..., 0]
    exact = ascent(mass @ (prior.log_prob(g) - q.log_prob(g) + local).logsumexp(0), p)

    def error(name):
        result = aisle.estimate_hierarchy(
            prior.log_prob, q, log_groups, local_q, K=2, local_K=2, estimator=name
        )
        return (ascent(-mass @ result.losses, p) - exact).abs().max()

    assert error("iwae") < 1e-10 and error("iwae_dreg") < 1e-3
    assert error("aisle_kl") > 0.05


def test_the_evidence_is_unbiased():
    torch.manual_seed(1)
    p = leaves()
    with torch.no_grad():
        result = aisle.estimate_hierarchy(**model(p, (20000,)), K=2, local_K=3)
        ratio = (result.log_evidence - exact_evidence(p)).exp()
    assert abs(ratio.mean() - 1) < 4 * ratio.std() / 20000**0.5 < 0.05
    assert not result.loss.requires_grad


@pytest.mark.parametrize("name", ["aisle_kl", "rws"])
def test_the_kl_gradients_approach_the_exact_ones(name):
    torch.manual_seed(2)
    p, best = leaves(), leaves(exact_posterior())
    # The expectation of log q under the posterior, in closed form.
    loc, scale, slope, shift, sd = (best[n].detach() for n in PHI)
    gap = shift - p["shift"] + (slope - p["slope"]) * loc
    local = (gap**2 + ((slope - p["slope"]) * scale) ** 2 + sd**2) / p["sd"] ** 2
    top = ((loc - p["loc"]) ** 2 + scale**2) / p["scale"] ** 2
    cross = -top / 2 - p["scale"].log() - (local / 2 + p["sd"].log()).sum()
    result = aisle.estimate_hierarchy(**model(p, (20,)), K=200, local_K=50, estimator=name)
    expected = ascent(exact_evidence(p) + cross, p)
    torch.testing.assert_close(ascent(-result.loss, p), expected, atol=0.06, rtol=0)


@pytest.mark.parametrize("name", ["aisle_kl", "iwae_dreg"])
def test_at_the_posterior_the_evidence_is_exact_and_the_path_gradient_is_zero(name):
    p = leaves(exact_posterior())
    result = aisle.estimate_hierarchy(**model(p), K=5, local_K=4, estimator=name)
    torch.testing.assert_close(result.log_evidence, exact_evidence(p).detach())
    assert ascent(result.loss, p, PHI).abs().max() < 1e-12


@pytest.mark.parametrize("name", FOUR)
def test_dicts_tuples_and_other_families_give_the_same_gradient(name):
    """The same model, with a second global and a second local whose proposals are exact."""
    p = leaves()
    m = model(p)
    torch.manual_seed(3)
    plain = aisle.estimate_hierarchy(**m, K=4, local_K=5, estimator=name)
    g, z = plain.particles.detach(), plain.local_particles
    local = m["local_q"](g)
    e, local_e = ((g - p["loc"]) / p["scale"]).detach(), ((z - local.loc) / local.scale).detach()
    spare = Independent(Normal(torch.zeros(2, dtype=F64), 1.0), 1)

    def local_q(g):
        own = m["local_q"](g["mean"])
        first = GivenNoise(own.loc, own.scale, local_e)
        return aisle.Layered(first, lambda z: Normal(z[0] + g["spare"][..., :1], 1.0))

    def log_groups(z, g):
        second = Normal(z[0] + g["spare"][..., :1], 1.0).log_prob(z[1])
        return m["log_groups"](z[0], g["mean"]) + second

    result = aisle.estimate_hierarchy(
        lambda g: m["log_prior"](g["mean"]) + spare.log_prob(g["spare"]),
        aisle.Layered(mean=GivenNoise(p["loc"], p["scale"], e), spare=spare),
        log_groups,
        local_q,
        K=4,
        local_K=5,
        estimator=name,
    )
    torch.testing.assert_close(ascent(result.loss, p), ascent(plain.loss, p))


def coins(p, batch=()):
    x = torch.tensor([0.2, 1.5], dtype=F64)
    return {
        "log_prior": Bernoulli(logits=p["prior"]).log_prob,
        "q": Bernoulli(logits=p["top"].expand(batch)),
        "log_groups": lambda z, g: (
            Bernoulli(logits=2 * g[..., None] - 1).log_prob(z) + Normal(z, p["sd"]).log_prob(x)
        ),
        "local_q": lambda g: Bernoulli(logits=p["own"] + p["slope"] * g[..., None]),
    }


COINS = {"prior": 0.3, "sd": 0.7, "top": -0.4, "own": [0.3, -0.2], "slope": 0.5}


def test_rws_on_discrete_levels_approaches_the_enumerated_gradient():
    torch.manual_seed(4)
    p = leaves(COINS)
    m, states = coins(p), torch.tensor(list(itertools.product([0, 1], repeat=3)), dtype=F64)
    g, z = states[:, 0], states[:, 1:]
    joint = m["log_prior"](g) + m["log_groups"](z, g).sum(-1)
    log_q = m["q"].log_prob(g) + m["local_q"](g).log_prob(z).sum(-1)
    expected = ascent(joint.logsumexp(0) + joint.softmax(0).detach() @ log_q, p)
    result = aisle.estimate_hierarchy(**coins(p, (20,)), K=200, local_K=50, estimator="rws")
    torch.testing.assert_close(ascent(-result.loss, p), expected, atol=0.03, rtol=0)


@pytest.mark.parametrize("name", ["aisle_kl", "iwae", "iwae_dreg"])
def test_path_estimators_refuse_a_discrete_level(name):
    m, discrete = model(leaves()), coins(leaves(COINS))
    for level in ("q", "local_q"):
        with pytest.raises(ImpossiblePairing, match="Bernoulli has no rsample"):
            aisle.estimate_hierarchy(**m | {level: discrete[level]}, estimator=name)


@pytest.mark.parametrize("name", FOUR)
def test_zero_weights_take_no_gradient_and_spoil_no_other(name):
    """Observation 0 is impossible. In observation 1, one group rules out the first global draw."""
    dead = torch.zeros(4, 2, 3, dtype=torch.bool)
    dead[:, 0, 1] = dead[0, 1, 2] = True

    def run(penalty):
        torch.manual_seed(5)
        p = leaves()
        m = model(p, (2,))
        masked = {"log_groups": lambda z, g: m["log_groups"](z, g).masked_fill(dead, penalty)}
        return aisle.estimate_hierarchy(**m | masked, K=4, local_K=5, estimator=name), p

    (result, p), (nearly, other) = run(-math.inf), run(-1e4)
    assert result.log_evidence[0] == -math.inf and result.ess[0] == 0
    assert not result.local_ess[0].any() and not ascent(result.losses[0], p).any()
    torch.testing.assert_close(ascent(result.losses.sum(), p), ascent(nearly.losses[1], other))


@pytest.mark.parametrize("name", FOUR)
def test_a_further_loss_on_the_global_draws_gets_its_true_gradient(name):
    p = leaves()
    result = aisle.estimate_hierarchy(**model(p), estimator=name)
    both = ascent(result.loss + result.particles.mean(), p, ["loc"])
    assert (both - ascent(result.loss, p, ["loc"])).item() == pytest.approx(1)


@pytest.mark.parametrize(
    "estimator",
    [
        *("aisle_chi2", "rws_dreg", "vimco", "exclusive_kl", "iwae_gdreg"),
        estimators.miwae(2),
        aisle.Estimator("rws", score=lambda w: w.log),
    ],
)
def test_other_estimators_are_refused_by_name(estimator):
    with pytest.raises(ImpossiblePairing, match="not known to be valid on a hierarchy") as error:
        aisle.estimate_hierarchy(**model(leaves()), estimator=estimator)
    assert str(error.value).startswith(getattr(estimator, "name", estimator))


def test_regularised_weights_are_refused():
    with pytest.raises(TypeError, match="ess_target"):
        aisle.estimate_hierarchy(**model(leaves()), estimator="rws", ess_target=0.5)


ZEROS = torch.zeros(3, dtype=F64)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"log_prior": lambda g: -g[:, None]}, "log_prior returned shape"),
        ({"log_groups": lambda z, g: -z.square().sum(-1)}, "log_groups returned shape"),
        ({"log_groups": lambda z, g: z.mul_(2)}, "in place"),
        ({"local_q": lambda g: Normal(ZEROS, 1.0)}, "has batch shape"),
        ({"local_q": lambda g: Normal(g + ZEROS, 1.0)}, "has batch shape"),
        ({"local_q": lambda g: Normal(g + ZEROS, 1.0).expand((3, 3))}, "another axis"),
        ({"log_groups": lambda z, g: Normal(g, 1.0).log_prob(z)}, "another axis"),
        ({"log_groups": lambda z, g: Normal(g[:, None, None], 1.0).log_prob(z)}, "another axis"),
        ({"local_q": lambda g: Normal(g[:, None] + torch.randn(3), 1.0)}, "two different values"),
        ({"q": aisle.Stratified(Normal(0.0, 1.0))}, "Stratified"),
        ({"local_K": 0}, "local_K must be at least 1"),
    ],
)
def test_mistakes_are_refused_even_where_every_axis_has_one_length(change, message):
    torch.manual_seed(6)
    with pytest.raises(ValueError, match=message):
        aisle.estimate_hierarchy(**model(leaves()) | {"K": 3, "local_K": 3} | change)


def test_a_right_model_with_fixed_sizes_or_its_own_noise_is_not_refused():
    m = model(leaves())
    for log_groups in (
        lambda z, g: m["log_groups"](z.view(3, 3, 3), g),
        lambda z, g: m["log_groups"](z, g) + torch.randn_like(z),
    ):
        result = aisle.estimate_hierarchy(**m | {"log_groups": log_groups}, K=3, local_K=3)
        assert result.loss.isfinite()


@pytest.mark.parametrize("name", FOUR)
def test_torch_func_gives_the_same_gradient_or_refuses(name):
    def loss(p):
        torch.manual_seed(7)
        return aisle.estimate_hierarchy(**model(p), K=4, local_K=2, estimator=name).loss

    p = leaves()
    if name == "iwae_dreg":
        with pytest.raises(ImpossiblePairing, match=r"torch\.func"):
            torch.func.grad(loss)(p)
    else:
        found = torch.cat([part.flatten() for part in torch.func.grad(loss)(p).values()])
        torch.testing.assert_close(found, ascent(loss(p), p))


@pytest.mark.parametrize("name", FOUR)
def test_each_observations_loss_reaches_its_own_parameters_alone(name):
    """The batch is as long as K and local_K, so that no shape would show a mix-up."""
    p = leaves(START | {"loc": [0.1] * 4, "shift": [[0.2, 0.5, 0.0]] * 4})
    result = aisle.estimate_hierarchy(**model(p, (4,)), K=4, local_K=4, estimator=name)
    for key in ("loc", "shift"):
        whole = ascent(result.losses.sum(), p, [key]).view(4, -1)
        own = ascent(result.losses[1], p, [key]).view(4, -1)
        torch.testing.assert_close(own, whole * (torch.arange(4) == 1)[:, None])


@pytest.mark.parametrize("level", ["q", "local_q"])
@pytest.mark.parametrize("name", FOUR)
def test_a_proposal_that_shares_the_models_parameter_is_refused_under_a_divergence(name, level):
    def loss(mu, tau):
        priors = {"q": Normal(mu, 1.0), "local_q": lambda g: Normal(g[:, None] + ZEROS, tau)}
        return aisle.estimate_hierarchy(**model(p) | {level: priors[level]}, estimator=name).loss

    p = leaves()
    assert loss(p["mu"].detach(), p["tau"].detach()).isfinite()
    if name.startswith("iwae"):
        assert loss(p["mu"], p["tau"]).isfinite()
    else:
        with pytest.raises(ImpossiblePairing, match="uses a parameter of the model"):
            loss(p["mu"], p["tau"])


@pytest.mark.slow
@pytest.mark.parametrize("name", FOUR)
@pytest.mark.usefixtures("unvalidated")
def test_torch_compile_gives_the_same_gradient_or_refuses(name):
    def loss(p):
        return aisle.estimate_hierarchy(**model(p), K=4, local_K=2, estimator=name).loss

    def seeded(function):
        torch.manual_seed(8)
        return ascent(function(p := leaves()), p)

    torch.compiler.reset()
    compiled = torch.compile(loss, backend="aot_eager")
    if name == "iwae_dreg":
        with pytest.raises(ImpossiblePairing, match=r"torch\.compile"):
            seeded(compiled)
    else:
        torch.testing.assert_close(seeded(compiled), seeded(loss))
