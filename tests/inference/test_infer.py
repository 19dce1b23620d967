"""`infer` and `AutoProposal` against exact answers, and the verdict on what they cannot do."""

import math
import warnings

import pytest
import torch
from torch.distributions import (
    Beta,
    Cauchy,
    Dirichlet,
    Exponential,
    Gamma,
    HalfCauchy,
    LKJCholesky,
    MultivariateNormal,
    Normal,
    StudentT,
)
from torch.distributions.constraints import boolean, positive, real, unit_interval

import aisle

slow = pytest.mark.slow
SCALAR, PAIR = {"x": (real, ())}, {"x": (real, (2,))}
SCORES = torch.tensor([28.0, 8, -3, 7, -1, 1, 18, 12])
ERRORS = torch.tensor([15.0, 10, 16, 11, 9, 11, 10, 18])


def double(*values):
    return torch.tensor(values, dtype=torch.float64).squeeze(0)


def infer(log_joint, latents, **options):
    """The result, whose `warnings` must be the very ones that were raised."""
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        result = aisle.infer(log_joint, latents, **{"seed": 0} | options)
    assert tuple(str(each.message) for each in raised) == result.warnings
    assert result.summary().warnings == result.warnings
    return result


def assert_moments(result, name, mean, sd):
    found = result.expectation()[name]
    spread = result.expectation(lambda z: (z[name] - found) ** 2).sqrt()
    assert ((found - mean) / sd).abs().max() < 0.1
    assert (spread / sd - 1).abs().max() < 0.1


def assert_exact(result, log_evidence=0.0, **moments):
    assert result.warnings == ()
    assert result.log_evidence.item() == pytest.approx(log_evidence, abs=0.05)
    for name, (mean, sd) in moments.items():
        assert_moments(result, name, mean, sd)


def product(parts):
    return lambda z: sum(p.log_prob(z[n]).reshape(len(z[n]), -1).sum(-1) for n, p in parts.items())


def constrained_parts():
    return {
        "rate": Gamma(torch.tensor([3.0, 9.0]), 2.0),
        "chance": Beta(2.0, 5.0),
        "shares": Dirichlet(torch.tensor([[2.0, 3, 9], [4, 4, 2]])),
    }


def schools(centred):
    def log_joint(z):
        mu, tau = z["mu"][:, None], z["tau"][:, None]
        theta = z["e"] if centred else mu + tau * z["e"]
        effects = (Normal(mu, tau) if centred else Normal(0.0, 1.0)).log_prob(z["e"])
        prior = Normal(0.0, 5.0).log_prob(z["mu"]) + HalfCauchy(5.0).log_prob(z["tau"])
        return prior + (effects + Normal(theta, ERRORS).log_prob(SCORES)).sum(-1)

    return log_joint, {"mu": (real, ()), "tau": (positive, ()), "e": (real, (8,))}


@pytest.mark.parametrize("covariance", ["full", "diagonal"])
def test_the_proposal_learns_in_a_users_loop(covariance):
    torch.manual_seed(0)
    parts = constrained_parts()
    proposal = aisle.AutoProposal(
        {n: (p.support, p.mean.shape) for n, p in parts.items()}, covariance
    )
    optimiser = torch.optim.Adam(proposal.parameters(), 0.05)
    before = aisle.posterior(product(parts), proposal(), K=8000).ess
    for _ in range(80):
        optimiser.zero_grad()
        aisle.estimate(product(parts), proposal(), K=64).loss.backward()
        optimiser.step()
    result = aisle.posterior(product(parts), proposal(), K=8000)
    assert result.ess > max(3000, 5 * before)
    assert_exact(result, **{n: (p.mean, p.stddev) for n, p in parts.items()})
    chains = aisle.anneal(product(parts), proposal(), K=200, steps=2, leapfrogs=1)
    assert chains.log_evidence.abs() < 0.2


@pytest.mark.parametrize("df", [3.0, math.inf])
def test_the_proposal_has_the_tails_asked_for(df):
    x = torch.tensor([-30.0, 0.5, 4.0])
    exact = StudentT(df) if df < math.inf else Normal(0.0, 1.0)
    found = aisle.AutoProposal(SCALAR, df=df)().log_prob({"x": x})
    torch.testing.assert_close(found, exact.log_prob(x))


def test_constrained_latents():
    parts = constrained_parts()
    result = infer(product(parts | (more := {"factor": LKJCholesky(2, 3.0)})), parts | more)
    assert_exact(result, **{n: (p.mean, p.stddev) for n, p in parts.items()})
    correlation = result.expectation(lambda z: z["factor"][:, 1, 0] ** 2)
    assert correlation.item() == pytest.approx(1 / 7, abs=0.01)


def test_scales_twelve_orders_apart():
    mean, sd = double(3.0, -5e6, 1e3), double(1e-6, 1e6, 1.0)
    standard = MultivariateNormal(double(0, 0, 0), 0.99 + 0.01 * torch.eye(3).double())
    result = infer(lambda z: standard.log_prob((z["x"] - mean) / sd), {"x": (real, (3,))})
    assert_exact(result, x=(mean, sd))


def test_flat_priors_and_float32_data():
    torch.manual_seed(1)
    design = torch.stack([torch.ones(30), 100 + 15 * torch.randn(30)])
    y = torch.tensor([20.0, 0.6]) @ design + torch.randn(30)
    result = infer(lambda z: Normal(z["x"] @ design, 1.0).log_prob(y).sum(-1), PAIR)
    covariance = (design.double() @ design.double().T).inverse()
    assert result.warnings == ()
    assert_moments(result, "x", covariance @ design.double() @ y.double(), covariance.diag().sqrt())


@pytest.mark.parametrize(
    ("log_density", "mean", "sd"),
    [
        (lambda x: 2 * x.log() - x - math.log(2), 3.0, 3**0.5),
        pytest.param(lambda x: (-x).where(x > 0, -math.inf), 1.0, 1.0, marks=slow),
        pytest.param(lambda x: ((x > 5) & (x < 6)).double().log(), 5.5, 12**-0.5, marks=slow),
    ],
    ids=["nan", "wall", "box"],
)
def test_regions_without_density(log_density, mean, sd):
    assert_exact(infer(lambda z: log_density(z["x"]), SCALAR), x=(mean, sd))


@slow
def test_errors_on_wild_draws_are_zero_density():
    def log_joint(z):  # the factor fails for x ≤ 0, and validation for x ≥ 40
        Exponential(40 - z["x"])
        root = torch.linalg.cholesky(z["x"][:, None, None])[:, 0, 0]
        return Normal(10.0, 1.0).log_prob(root**2)

    assert_exact(infer(log_joint, SCALAR), x=(10.0, 1.0))


@slow
def test_errors_near_the_mass_are_reported():
    result = infer(lambda z: Exponential(1.0).log_prob(z["x"]), SCALAR, draws=5000)
    assert any("raised an error" in text and "support" in text for text in result.warnings)
    assert_moments(result, "x", 1.0, 1.0)


@slow
def test_eight_schools_against_quadrature():
    tau = torch.linspace(-12, 9, 4000).double().exp()
    covariance = 25 + torch.diag_embed(tau[:, None] ** 2 + ERRORS**2)
    terms = MultivariateNormal(0 * SCORES.double(), covariance).log_prob(SCORES.double())
    terms += HalfCauchy(5.0).log_prob(tau) + tau.log() + math.log(21 / 3999)
    mean = terms.softmax(0) @ tau
    sd = (terms.softmax(0) @ (tau - mean) ** 2).sqrt()
    assert_exact(infer(*schools(centred=False)), terms.logsumexp(0).item(), tau=(mean, sd))


@slow
def test_the_centred_form_is_right_or_caught():
    result = infer(*schools(centred=True))
    assert result.log_evidence.item() == pytest.approx(-31.311, abs=0.15)
    assert "'tau'" in result.warnings[0] and "funnel" in str(result.summary())


@slow
@pytest.mark.parametrize(("mean", "sd", "size"), [(500.0, 1.0, 1), (20.0, 0.3, 2), (0.0, 0.01, 3)])
def test_a_far_or_narrow_half_of_the_mass_is_found(mean, sd, size):
    def log_joint(z):
        halves = (Normal(m, s).log_prob(z["x"]).sum(-1) for m, s in [(0.0, 1.0), (mean, sd)])
        return torch.logaddexp(*halves) - math.log(2)

    assert infer(log_joint, {"x": (real, (size,))}).log_evidence.abs() < 0.05


@slow
def test_a_banana():
    def log_joint(z):
        x, y = z["x"].unbind(-1)
        return Normal(0.0, 1.0).log_prob(x) + Normal(x**2, 0.2).log_prob(y)

    for seed in range(2):  # y's sd rests on the far ends, which weighted draws miss
        assert_exact(infer(log_joint, PAIR, seed=seed), x=(double(0, 1), double(1, 2.04**0.5)))


@slow
@pytest.mark.parametrize("seed", range(4))
def test_a_summit_of_rounding_errors_is_not_taken(seed):
    y = double(0, 0, 1, 1, 2, 2, 3, 4, 5, 6, 9, 4)

    def log_joint(z):
        a, b = (z["m"] * z["k"])[:, None], ((1 - z["m"]) * z["k"])[:, None]
        above = (a + y).lgamma() + (b + 20 - y).lgamma() - (a + b + 20).lgamma()
        below = a.lgamma() + b.lgamma() - (a + b).lgamma()
        return HalfCauchy(5.0).log_prob(z["k"]) + (above - below).sum(-1)

    m, log_k = torch.cartesian_prod(torch.arange(0.0025, 1, 0.005), torch.arange(-4, 20, 0.05)).T
    grid = (log_joint({"m": m.double(), "k": log_k.double().exp()}) + log_k).softmax(0)
    result = infer(log_joint, {"m": (unit_interval, ()), "k": (positive, ())}, seed=seed)
    found = result.expectation(lambda z: z["k"].log())
    assert not result.warnings and abs(found - grid @ log_k.double()) < 0.05


def test_separated_modes_are_weighed_and_reported():
    def log_joint(z):
        left, right = (Normal(m, s).log_prob(z["x"]).sum(-1) for m, s in [(-8, 0.5), (15, 1.0)])
        return torch.logaddexp(left + math.log(0.7), right + math.log(0.3))

    result = infer(log_joint, PAIR)
    assert "2 separate modes" in result.warnings[0]
    assert result.expectation(lambda z: z["x"][:, 0] > 0).item() == pytest.approx(0.3, abs=0.02)
    assert result.log_evidence.abs() < 0.05


@slow
@pytest.mark.parametrize(
    ("log_density", "latent"),
    [
        (lambda x: -(x[:, 0] ** 2), (real, (2,))),
        (lambda x: -((x[:, 0] + 3 * x[:, 1]) ** 2), (real, (2,))),
        (lambda x: (3 * x).sigmoid().log(), (real, ())),
        (lambda x: -x.log() - x, (positive, ())),
        (lambda x: Normal(0.0, (1 + x**2).sqrt()).log_prob(double(6)) - x.log(), (positive, ())),
        (lambda x: 0 * x, (positive, ())),
        (lambda x: -x.log(), (unit_interval, ())),
    ],
    ids=["flat", "ridge", "separation", "scale", "plateau", "flat scale", "chance"],
)
def test_an_improper_posterior_is_caught(log_density, latent):
    assert "improper" in infer(lambda z: log_density(z["x"]), {"x": latent}).warnings[0]


@slow
def test_a_cauchy_is_proper():
    result = infer(lambda z: Cauchy(0.0, 1.0).log_prob(z["x"]), SCALAR)
    assert not any("improper" in text for text in result.warnings)
    assert result.warnings or result.log_evidence.abs() < 0.05


@slow
def test_two_hundred_dimensions():
    index = torch.arange(200).double()
    sd = (index / 50 - 2).exp()
    target = MultivariateNormal(index, sd * 0.9 ** (index - index[:, None]).abs() * sd[:, None])
    assert_exact(infer(lambda z: target.log_prob(z["x"]), {"x": (real, (200,))}), x=(index, sd))


@slow
def test_a_users_flow_is_trained():
    zuko = pytest.importorskip("zuko")
    torch.manual_seed(0)
    flow = zuko.flows.MAF(2, transforms=2, hidden_features=[16])

    def log_joint(z):
        x, y = z["x"].unbind(-1)
        return Normal(0.0, 1.0).log_prob(x) + Normal(x**2, 0.5).log_prob(y)

    result = infer(log_joint, PAIR, proposal=flow)
    assert_exact(result, x=(double(0, 1), double(1, 1.5)))
    assert result.ess > 10_000


@slow
def test_a_pyro_model():
    pyro = pytest.importorskip("pyro")
    from aisle.pyro import convert

    def model(counts):
        rate = pyro.sample("rate", pyro.distributions.Gamma(2.0, 1.0))
        with pyro.plate("rows", len(counts)):
            pyro.sample("spare", pyro.distributions.Normal(rate, 5.0))
            pyro.sample("counts", pyro.distributions.Poisson(rate), obs=counts)

    result = infer(*convert(model, None, torch.tensor([3.0, 0.0, 4.0])))
    log_evidence = math.lgamma(9) - 9 * math.log(4) - math.log(6 * 24)
    assert_exact(result, log_evidence, rate=(9 / 4, 3 / 4), spare=(9 / 4, math.hypot(5, 3 / 4)))


def test_a_seed_repeats_quietly_and_spares_the_global_state(capsys):
    state = torch.get_rng_state()
    runs = [infer(lambda z: -(z["x"] ** 2), {"x": Normal(0.0, 1.0)}, seed=s) for s in (1, 1, 2)]
    assert torch.equal(state, torch.get_rng_state()) and capsys.readouterr().err == ""
    first, again, other = (run.log_evidence for run in runs)
    assert first == again != other
    assert_exact(runs[0], 0.5 * math.log(math.pi), x=(0.0, 0.5**0.5))  # with no prior added
    infer(lambda z: -(z["x"] ** 2), SCALAR, progress=True)
    assert "weighing draws" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("log_joint", "latents", "message"),
    [
        (lambda z: Normal(z["x"], 1.0).log_prob(SCORES).sum(-1), SCALAR, "batched=False"),
        (lambda z: -z["x"].square().sum(), PAIR, r"shape \(\)"),
        (lambda z: -(z["x"][:, 0] ** 2) - z["x"].square().sum(), PAIR, "other draws"),
        (lambda z: z["x"] * math.nan, SCALAR, "NaN or infinite at every point"),
        (lambda z: z["x"], {"x": (boolean, ())}, "discrete"),
        (lambda z: z["x"], {"x": real}, "pair"),
        (lambda z: z["x"], {"x": (real, (10**6, 10**6))}, "Check that shape"),
        (lambda z: z["x"], {"x": (real, (-1,))}, "positive whole"),
    ],
)
def test_bad_input_names_the_cure(log_joint, latents, message):
    with pytest.raises((ValueError, TypeError), match=message):
        aisle.infer(log_joint, latents, seed=0)
