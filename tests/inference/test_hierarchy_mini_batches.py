"""`total_groups` and `elbo` on a hierarchy, against exact Gaussian algebra and enumeration."""

import itertools
import math

import pytest
import torch
from torch.distributions import Bernoulli, Normal, Uniform, kl_divergence

import aisle
from aisle.inference.estimators.base import ImpossiblePairing

FIVE = ("aisle_kl", "rws", "iwae", "iwae_dreg", "elbo")
F64 = torch.float64
# g ~ N(mu, 1), z_i ~ N(g, tau²) and x_i ~ N(z_i, 1).
X = torch.tensor([0.3, 1.4, -0.9, 2.1, 0.5, 1.1], dtype=F64)
START = {"mu": 0.2, "tau": 0.8, "loc": 0.1, "scale": 0.6, "slope": 0.3, "shift": 0.2, "sd": 0.9}
THETA_AND_GLOBAL = 4
POSTERIOR = {"slope": 1 / 1.64, "shift": 0.64 / 1.64, "sd": (0.64 / 1.64) ** 0.5}


def leaves(values=START):
    return {k: torch.tensor(v, dtype=F64, requires_grad=True) for k, v in values.items()}


def model(p, x):
    """One hierarchy for each row of x."""
    return {
        "log_prior": Normal(p["mu"], 1.0).log_prob,
        "q": Normal(p["loc"], p["scale"]).expand(x.shape[:-1]),
        "log_groups": lambda z, g: (
            Normal(g[..., None], p["tau"]).log_prob(z) + Normal(z, 1.0).log_prob(x)
        ),
        "local_q": lambda g: Normal(p["shift"] * x + p["slope"] * g[..., None], p["sd"]),
    }


def ascent(value, p):
    return torch.stack(
        torch.autograd.grad(value, list(p.values()), retain_graph=True, materialize_grads=True)
    )


def every_pair(repeats):
    return X[torch.combinations(torch.arange(len(X)))].repeat(repeats, 1)


def expected_log_normal(gap, variance, sd):
    """E log N(y; 0, sd²), for a y with the mean `gap` and this variance."""
    return Normal(0.0, sd).log_prob(gap) - variance / (2 * sd**2)


def global_kl(p):
    return kl_divergence(Normal(p["loc"], p["scale"]), Normal(p["mu"], 1.0))


def collapsed_elbo(p):
    """The ELBO of g, with z integrated out: the objective's limit as local_K grows."""
    each = expected_log_normal(X - p["loc"], p["scale"] ** 2, (1 + p["tau"] ** 2).sqrt())
    return each.sum() - global_kl(p)


def ordinary_elbo(p):
    z, noise = p["shift"] * X + p["slope"] * p["loc"], p["sd"] ** 2
    prior = expected_log_normal(
        z - p["loc"], ((p["slope"] - 1) * p["scale"]) ** 2 + noise, p["tau"]
    )
    rows = expected_log_normal(X - z, (p["slope"] * p["scale"]) ** 2 + noise, 1.0)
    return (prior + rows + Normal(z, p["sd"]).entropy()).sum() - global_kl(p)


def assert_mean_gradient(result, p, expected, count=None, chunks=10, error=0.06):
    """Within five standard errors, which come from chunks of the batch and must be small."""
    found = torch.stack([ascent(-part.mean(), p) for part in result.losses.chunk(chunks)])
    found, se = found.mean(0)[:count], found.std(0)[:count] / chunks**0.5
    assert se.max() < error
    assert ((found - expected[:count]).abs() < 5 * se + 1e-9).all(), (found, expected, se)


@pytest.mark.parametrize("sizes", [(1, 1), (2, 3)])
@pytest.mark.parametrize("total", [None, 6])
def test_elbo_has_the_ordinary_elbos_mean_gradient(total, sizes):
    torch.manual_seed(0)
    p, (K, local_K) = leaves(), sizes
    x = X.expand(9000 // K**2, -1) if total is None else every_pair(1000 // K)
    result = aisle.estimate_hierarchy(
        **model(p, x), K=K, local_K=local_K, estimator="elbo", total_groups=total
    )
    assert_mean_gradient(result, p, ascent(ordinary_elbo(p), p), error=0.12)
    if K == 1:
        assert result.log_evidence.mean().item() == pytest.approx(ordinary_elbo(p).item(), abs=0.2)


@pytest.mark.parametrize("name", FIVE)
def test_exact_local_proposals_give_the_collapsed_elbo_and_its_gradient(name):
    torch.manual_seed(1)
    p = leaves(START | POSTERIOR)
    result = aisle.estimate_hierarchy(
        **model(p, every_pair(400)), K=2, local_K=2, estimator=name, total_groups=6
    )
    assert_mean_gradient(result, p, ascent(collapsed_elbo(p), p), THETA_AND_GLOBAL, error=0.1)
    assert result.log_evidence.mean().item() == pytest.approx(collapsed_elbo(p).item(), abs=0.15)


def written_out(p, drawn, x, noise, local_noise):
    """The global and local log-weights. The densities use `p`, and the draws use `drawn`."""
    m = model(p, x)
    g = drawn["loc"] + drawn["scale"] * noise
    z = drawn["shift"] * x + drawn["slope"] * g[..., None] + drawn["sd"] * local_noise
    local = m["log_groups"](z, g) - m["local_q"](g).log_prob(z)
    return m["log_prior"](g) - m["q"].log_prob(g), local


@pytest.mark.parametrize("name", FIVE)
def test_each_gradient_is_its_formula_on_the_same_draws(name):
    torch.manual_seed(2)
    p, fixed, x = leaves(), leaves(), X.view(2, 3)
    m = model(p, x)
    result = aisle.estimate_hierarchy(**m, K=4, local_K=5, estimator=name, total_groups=30)
    g, z = result.particles, result.local_particles
    local_q = m["local_q"](g.detach())
    noise = ((g - p["loc"]) / p["scale"]).detach(), ((z - local_q.loc) / p["sd"]).detach()
    own, local = written_out(p, p, x, *noise)
    own_path, local_path = written_out(fixed, p, x, *noise)
    u = local.softmax(0).detach()

    def slope(own, local, coefficient):
        return ascent((own + 10 * (coefficient * local).sum((0, -1))).mean(0).sum(), p)

    t = 1 / 5 if name == "elbo" else u
    expected = slope(own, local, t)
    if name != "iwae":
        expected[2:] = slope(own_path, local_path, t)[2:]
    if name == "iwae_dreg":
        expected[4:] = slope(own_path, local_path, u**2)[4:]
    if name == "rws":
        held = model(fixed, x)["log_groups"](z, g) + local_q.log_prob(z)
        expected[2:] = slope(own_path, held, u)[2:]
    torch.testing.assert_close(ascent(-result.losses.sum(), p), expected)

    bound = (own + 10 * local.exp().mean(0).log().sum(-1)).mean(0).detach()
    torch.testing.assert_close((result.log_evidence, -result.losses), (bound, bound))
    torch.testing.assert_close(result.weights, torch.full((4, 2), 1 / 4, dtype=F64))
    torch.testing.assert_close(result.local_weights, u / 4)
    torch.testing.assert_close(result.local_ess, (1 / u.square().sum(0)).mean(0))
    assert result.ess.isnan().all() and result.log_weights.isnan().all()


@pytest.mark.parametrize("name", FIVE[:4])
def test_many_local_draws_make_up_for_a_poor_local_proposal(name):
    torch.manual_seed(3)
    p = leaves()
    result = aisle.estimate_hierarchy(
        **model(p, every_pair(10)), K=10, local_K=60, estimator=name, total_groups=6
    )
    found, exact = ascent(-result.loss, p), ascent(collapsed_elbo(p), p)
    torch.testing.assert_close(found[:4], exact[:4], atol=0.35, rtol=0)
    assert (ascent(ordinary_elbo(p), p) - exact)[:4].abs().max() > 2


@pytest.mark.parametrize("name", FIVE)
def test_a_global_layer_that_depends_on_another_is_counted_once(name):
    def gradient(name):
        torch.manual_seed(4)
        p = leaves()
        m = model(p, X)
        layers = {
            "log_prior": lambda g: m["log_prior"](g[0]) + Normal(g[0], 1.0).log_prob(g[1]),
            "q": aisle.Layered(m["q"], lambda g: Normal(g[0], 1.0)),
            "log_groups": lambda z, g: m["log_groups"](z, g[1]),
            "local_q": lambda g: m["local_q"](g[1]),
        }
        result = aisle.estimate_hierarchy(**layers, K=3, local_K=1, estimator=name, total_groups=60)
        g, z = result.particles, result.local_particles
        if name != "rws":
            local = layers["local_q"](g)
            z = local.loc + ((z - local.loc) / local.scale).detach() * local.scale
        # With a given noise, log q(z | g) is constant in g, and so is the second layer's ratio.
        log_q = model(leaves(), X)["q"].log_prob(g[0]) * (name != "iwae")
        by_hand = m["log_prior"](g[0]) - log_q + 10 * layers["log_groups"](z, g).sum((0, -1))
        return ascent(-result.loss, p)[2], ascent(by_hand.mean(), p)[2]

    torch.testing.assert_close(*gradient(name))


@pytest.mark.parametrize("is_discrete", [False, True], ids=["continuous g", "discrete g"])
def test_rws_on_discrete_locals_approaches_the_enumerated_gradient(is_discrete):
    torch.manual_seed(5)
    p = leaves({"prior": 0.3, "sd": 0.9, "top": -0.4, "own": 0.3, "slope": 0.5})

    def family(parameter):
        return Bernoulli(logits=parameter) if is_discrete else Normal(parameter, 1.0)

    def groups_of(x):
        return lambda z, g: (
            Bernoulli(logits=2 * g[..., None] - 1).log_prob(z) + Normal(z, p["sd"]).log_prob(x)
        )

    def local_q(g, x):
        return Bernoulli(logits=p["own"] * x + p["slope"] * g[..., None])

    g = torch.tensor([0, 1], dtype=F64) if is_discrete else torch.linspace(-8, 8, 161, dtype=F64)
    z, log_q = torch.tensor([0, 1], dtype=F64)[:, None, None], family(p["top"]).log_prob(g)
    joint, mass = groups_of(X)(z, g), log_q.softmax(0)
    bound = mass @ (family(p["prior"]).log_prob(g) - log_q + joint.logsumexp(0).sum(-1))
    wake = mass.detach() @ (joint.softmax(0).detach() * local_q(g, X).log_prob(z)).sum((0, -1))

    x = every_pair(20)
    parts = family(p["prior"]).log_prob, family(p["top"].expand(len(x))), groups_of(x)
    result = aisle.estimate_hierarchy(
        *parts, lambda g: local_q(g, x), K=4, local_K=100, estimator="rws", total_groups=6
    )
    assert_mean_gradient(result, p, ascent(bound + wake, p), error=0.08)


@pytest.mark.parametrize("name", FIVE)
def test_one_impossible_global_draw_leaves_its_hierarchy_no_bound_and_no_gradient(name):
    p = leaves()
    m, dead = model(p, X.view(2, 3)), torch.zeros(4, 2, 3, dtype=torch.bool)
    dead[0, 0, 1] = True
    masked = {"log_groups": lambda z, g: m["log_groups"](z, g).masked_fill(dead, -math.inf)}
    result = aisle.estimate_hierarchy(**m | masked, K=4, estimator=name, total_groups=9)
    assert result.log_evidence[0] == -math.inf and not result.weights[:, 0].any()
    assert not ascent(result.losses[0], p).any()
    assert ascent(result.losses.sum(), p).isfinite().all()


def test_iwae_allows_a_global_support_that_moves():
    torch.manual_seed(6)
    p = leaves({"half": 0.7})
    q, zeros = Uniform(-p["half"], p["half"]).expand((3000,)), torch.zeros(4, 3000, 1, dtype=F64)
    parts = Normal(0.0, 1.0).log_prob, q, lambda z, g: -z.square(), lambda g: Normal(zeros, 1.0)
    result = aisle.estimate_hierarchy(*parts, K=4, local_K=1, estimator="iwae", total_groups=5)
    assert_mean_gradient(result, p, ascent(p["half"].log() - p["half"] ** 2 / 6, p))


COIN = {"q": Bernoulli(torch.tensor(0.5, dtype=F64))}


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"total_groups": 5}, ValueError, "total_groups is 5, but local_q has 6 groups"),
        ({"total_groups": 0}, ValueError, "total_groups must be at least 1"),
        ({"total_groups": 60.5}, TypeError, "total_groups must be a whole number"),
        (COIN, ImpossiblePairing, "Bernoulli has no rsample.*rws"),
        (COIN | {"estimator": "rws", "K": 1}, ImpossiblePairing, "K of at least 2"),
    ],
)
def test_mistakes_are_refused_with_the_cure(change, error, message):
    with pytest.raises(error, match=message):
        aisle.estimate_hierarchy(**model(leaves(), X) | {"total_groups": 60} | change)


def trained(name, scale_inside=False, N=1000, B=50, steps=500, replicates=4):
    """τ and q(g)'s mean and sd, averaged over replicates, and their exact values."""
    torch.manual_seed(7)
    data = 0.5 + 1.5 * Normal(0.0, 1.0).icdf((torch.arange(N) + 0.5) / N)
    log_tau, loc, log_scale, slope, shift, log_sd = parameters = [
        torch.full((replicates, 1), start, requires_grad=True)
        for start in (0.0, 0.0, -2.0, 0.3, 0.3, 0.0)
    ]
    optimiser = torch.optim.Adam(parameters, lr=0.1, betas=(0.5, 0.9))
    for _ in range(steps):
        x = data[torch.rand(replicates, N).argsort()[:, :B]]
        p = {"mu": 0.0, "tau": log_tau.exp(), "loc": loc[:, 0], "scale": log_scale[:, 0].exp()}
        m = model(p | {"slope": slope, "shift": shift, "sd": log_sd.exp()}, x)
        if scale_inside:
            m["log_groups"] = lambda z, g, own=m["log_groups"]: N / B * own(z, g)
        total = None if scale_inside else N
        result = aisle.estimate_hierarchy(**m, K=8, local_K=8, estimator=name, total_groups=total)
        optimiser.zero_grad()
        result.loss.backward()
        optimiser.step()
        optimiser.param_groups[0]["lr"] *= 0.03 ** (1 / steps)
    precision = 1 + N / data.var()  # the variance of x is 1 + τ²
    exact = (data.var() - 1).sqrt(), 0.5 * (1 - 1 / precision), precision**-0.5
    found = log_tau.exp().mean(), loc.mean(), log_scale.exp().mean()
    return [value.item() for value in found], [value.item() for value in exact]


@pytest.mark.slow
@pytest.mark.parametrize("name", FIVE)
def test_training_on_a_twentieth_of_the_groups_finds_the_exact_fit(name):
    found, exact = trained(name)
    assert found[:2] == pytest.approx(exact[:2], abs=0.04)
    assert found[2] == pytest.approx(exact[2], rel=0.15)


@pytest.mark.slow
def test_scaling_inside_the_weights_does_not():
    found, exact = trained("aisle_kl", scale_inside=True)
    assert found[2] > 2 * exact[2] and abs(found[0] - exact[0]) > 0.3


@pytest.mark.parametrize("name", FIVE)
def test_the_fitted_proposal_as_the_prior_predicts_a_new_group(name):
    torch.manual_seed(8)
    noise = 1 + START["tau"] ** 2
    variance = 1 / (1 + len(X) / noise)
    loc = variance * (START["mu"] + X.sum().item() / noise)
    new = torch.tensor([2.0], dtype=F64)
    m = model(leaves(START | {"loc": loc, "scale": variance**0.5}), new)
    with torch.no_grad():
        m["log_prior"] = m["q"].log_prob
        result = aisle.estimate_hierarchy(**m, K=4000, local_K=10, estimator=name)

    # Condition the joint Gaussian of all seven x, and of the new z.
    seven = torch.cat([X, new]) - START["mu"]
    covariance = 1 + noise * torch.eye(7, dtype=F64)
    whole, old = (
        torch.distributions.MultivariateNormal(0 * seven[:n], covariance[:n, :n]).log_prob(
            seven[:n]
        )
        for n in (7, 6)
    )
    across = 1 + START["tau"] ** 2 * (torch.arange(7) == 6).double()
    effect = START["mu"] + across @ torch.linalg.solve(covariance, seven)
    found = result.log_evidence, (result.local_weights * result.local_particles).sum()
    torch.testing.assert_close(found, (whole - old, effect), atol=0.04, rtol=0)


@pytest.mark.parametrize(("name", "total"), [*itertools.product(FIVE[:3], [60]), ("elbo", None)])
def test_torch_func_gives_the_same_gradient(name, total):
    def loss(p):
        torch.manual_seed(9)
        m = model(p, X)
        return aisle.estimate_hierarchy(
            **m, K=4, local_K=2, estimator=name, total_groups=total
        ).loss

    p = leaves()
    found = torch.stack(list(torch.func.grad(loss)(p).values()))
    torch.testing.assert_close(found, ascent(loss(p), p))
