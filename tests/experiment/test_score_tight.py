"""The tight score, the fit's check and the gaps, each against an exact answer."""

import math

import pytest
import torch
from torch import nn
from torch.distributions import (
    Bernoulli,
    Categorical,
    Independent,
    MultivariateNormal,
    Normal,
    Poisson,
    TransformedDistribution,
)

import aisle
from aisle.data.dataset import Dataset
from aisle.inference.annealing.free_normal import FreeNormal
from aisle.inference.estimators.base import ImpossiblePairing
from aisle.inference.estimators.table import find_estimator
from aisle.inference.regularisation import Regularisation
from aisle.models.factor import Factor
from aisle.models.linear_gaussian import LinearGaussian
from aisle.models.mixture import Mixture
from aisle.scores.bounds import log_likelihoods
from aisle.scores.gaps import Refittable, elbos
from aisle.scores.slack import checked_slack, corrected
from aisle.scores.starts import has_wrong_density
from aisle.scores.tight import (
    Effort,
    Tight,
    exact_method,
    has_impossible_bound,
    tight_log_likelihoods,
)
from aisle.training.optimisers import OptimiserChoice
from aisle.training.problem import Problem
from aisle.training.schedules import StepSize

EFFORT = Effort(chains=8, steps=250, leapfrogs=3, particles=4000)
LOADINGS = torch.tensor([[2.0, 1.0], [1.0, 2.0], [1.5, 1.5]])


def quietly(share):
    assert 0 <= share <= 1


class Given(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.forward, self.unused = function, nn.Parameter(torch.zeros(()))


class Linear(nn.Module):
    """z ~ N(0, I) and x ~ N(LOADINGS z, I)."""

    marginal = MultivariateNormal(torch.zeros(3), LOADINGS @ LOADINGS.T + torch.eye(3))
    precision = LOADINGS.T @ LOADINGS + torch.eye(2)
    particles = 0

    def log_joint(self, z, x):
        self.particles += z[..., 0].numel() * (3 if z.requires_grad else 1)
        return Normal(0, 1).log_prob(z).sum(-1) + Normal(z @ LOADINGS.T, 1).log_prob(x).sum(-1)


def poor(x):
    return Independent(Normal(x.new_full((len(x), 2), 2.0), 0.3), 1)


def problem_of(model, proposal, x, **extra):
    step = StepSize(0.1, "constant", (0.9, 0.999), 1e-8, None)
    parts = model, Given(proposal), x, find_estimator("iwae"), Regularisation()
    return Problem(*parts, 4, 1, len(x), 0, OptimiserChoice("adam"), step, step, **extra)


@pytest.fixture(autouse=True)
def without_gradients():
    with torch.no_grad():
        yield


def assert_within_its_error(tight, exact, largest):
    error = tight.errors.square().sum().sqrt() / len(exact)
    assert 0 < error < largest
    assert abs((tight.values - exact).mean()) < 4 * error


@pytest.mark.slow
def test_annealing_finds_what_a_poor_proposal_misses():
    x = Linear.marginal.sample((20,))
    problem, exact = problem_of(Linear(), poor, x), Linear.marginal.log_prob(x)
    tight = tight_log_likelihoods(problem, x, EFFORT, quietly)
    assert (exact - log_likelihoods(problem, x, 500, quietly)).mean() > 5
    assert tight.method == "annealing"
    assert 0 < tight.errors.mean() < 0.5
    assert (exact - tight.values).mean().item() == pytest.approx(0, abs=0.3)


def test_few_states_are_summed_whatever_the_proposal():
    model, x = Mixture(), torch.tensor([[3.0], [120.0]])
    problem = problem_of(model, lambda x: Categorical(torch.eye(20)[0].expand(len(x), 20)), x)
    tight = tight_log_likelihoods(problem, x, EFFORT, quietly)
    exact = (model.logits.log_softmax(0) + Normal(10 * torch.arange(20), 5).log_prob(x)).logsumexp(
        1
    )
    assert tight.method == "exact sum"
    assert not tight.errors.any()
    torch.testing.assert_close(tight.values.float(), exact)


def test_latents_that_annealing_refuses_get_a_larger_K():
    class Thinned(nn.Module):
        def log_joint(self, z, x):
            return Poisson(3.0).log_prob(z) + Normal(z, 1).log_prob(x[:, 0])

    x = torch.linspace(0, 6, 10)[:, None]
    problem = problem_of(Thinned(), lambda x: Poisson(x.new_full((len(x),), 4.0)), x)
    tight = tight_log_likelihoods(problem, x, EFFORT, quietly)
    assert tight.method == "larger K"
    assert_within_its_error(
        tight, Thinned().log_joint(torch.arange(40.0)[:, None], x).logsumexp(0), 0.02
    )


def test_a_subclass_with_another_density_does_not_inherit_the_exact_likelihood():
    class Overridden(LinearGaussian):
        def log_likelihood(self, t, z, x):
            return super().log_likelihood(t, z, x) - 1

    x = LinearGaussian(4).simulate(6)
    assert exact_method(problem_of(LinearGaussian(4), None, x), x) == "exact_log_likelihood"
    model = Overridden(4)
    problem = problem_of(
        model,
        lambda x: (
            lambda t, z: (
                model.transition(t, z, x).expand((6,)) if z is None else model.transition(t, z, x)
            )
        ),
        x,
    )
    tight = tight_log_likelihoods(problem, x, EFFORT, quietly)
    assert tight.method == "larger K"
    assert_within_its_error(tight, model.exact_log_likelihood(x) - 4, 0.05)


def test_a_hierarchy_gets_more_particles_on_both_levels():
    class Nested(nn.Module):
        def log_prior(self, g, x):
            return Normal(0, 1).log_prob(g)

        def log_groups(self, z, g, x):
            return Normal(g[..., None], 1).log_prob(z) + Normal(z, 1).log_prob(x)

    def proposal(x):
        return Normal(x.new_zeros(len(x)), 1.0), lambda g: Normal(g[..., None] + 0 * x, 1.0)

    marginal = MultivariateNormal(torch.zeros(5), 1 + 2 * torch.eye(5))
    problem = problem_of(Nested(), proposal, x := marginal.sample((6,)), local_K=2)
    assert_within_its_error(
        tight_log_likelihoods(problem, x, EFFORT, quietly), marginal.log_prob(x), 0.05
    )
    assert problem.local_K == 2


def test_the_factor_model_is_exact_for_numeric_columns_with_gaps():
    x = torch.randn(30, 4) * torch.tensor([1, 5, 0.2, 2]) + 3
    x[0, 1] = math.nan
    model = Factor(Dataset(x).summary, 2).eval()
    model.loadings.normal_(), model.outputs.bias.normal_(), model.outputs.log_noise.normal_()
    own = model.outputs.describe(model.loadings)
    covariance = own["slopes"] @ own["slopes"].T + own["noise_sd"].square().diag()
    for row, found in zip(x[:2], model.exact_log_likelihood(x), strict=False):
        seen = ~row.isnan()
        marginal = MultivariateNormal(own["intercept"][seen], covariance[seen][:, seen])
        torch.testing.assert_close(found, marginal.log_prob(row[seen]), rtol=1e-4, atol=1e-4)
    bits = (x > 3).float()
    assert Factor(Dataset(bits).summary, 2).exact_log_likelihood(bits) is None


@pytest.mark.parametrize("K", [20, pytest.param(1000, marks=pytest.mark.slow)])
def test_the_check_takes_fewer_evaluations_than_the_score_and_sees_its_slack(K):
    model, x = Linear(), Linear.marginal.sample((2000,))
    problem = problem_of(model, poor, x)
    bounds = log_likelihoods(problem, x, K, quietly)
    model.particles = 0
    slack, error, *_ = checked_slack(problem, x, bounds, K, len(x), quietly)
    assert 0 < model.particles <= max(K * len(x), 1_000_000)  # it has a least number of steps
    assert slack > 2 * error
    if K > 20:  # it can afford annealing
        assert slack == pytest.approx(
            (Linear.marginal.log_prob(x) - bounds).mean().item(), abs=3 * error
        )


def test_the_check_does_without_a_gradient():
    class Opaque(Linear):
        def log_joint(self, z, x):
            return super().log_joint(torch.from_numpy(z.numpy()), x)

    x = Linear.marginal.sample((40,))
    slack, *_ = checked_slack(
        problem_of(Opaque(), poor, x), x, torch.full((40,), -1e3), 500, 4000, quietly
    )
    assert slack > 900


def test_the_gaps_of_a_diagonal_proposal():
    x = Linear.marginal.sample((20,))
    own, refitted = elbos(problem_of(Linear(), poor, x), x, 300, quietly)
    precision, exact = Linear.precision, Linear.marginal.log_prob(x)
    posterior = MultivariateNormal(x @ LOADINGS @ precision.inverse(), precision_matrix=precision)
    start = MultivariateNormal(torch.full((2,), 2.0), 0.09 * torch.eye(2))
    least = (precision.diag().log().sum() - precision.logdet()) / 2
    assert (exact - refitted).mean() == pytest.approx(least.item(), abs=0.08)
    assert (exact - own).mean() == pytest.approx(
        torch.distributions.kl_divergence(start, posterior).mean().item(), rel=0.02
    )


def test_a_family_that_holds_the_posterior_has_no_approximation_gap():
    x = Linear.marginal.sample((8,))
    full = problem_of(Linear(), lambda x: MultivariateNormal(x[:, :2] * 0, torch.eye(2)), x)
    mixture = problem_of(
        Mixture(5),
        lambda x: Categorical(logits=-9 * torch.arange(5.0) + 0 * x),
        y := 40 * torch.rand(8, 1),
    )
    summed = tight_log_likelihoods(mixture, y, EFFORT, quietly).values
    for problem, exact in ((full, Linear.marginal.log_prob(x)), (mixture, summed)):
        _, refitted = elbos(problem, problem.x, 200, quietly)
        assert (exact - refitted).mean() == pytest.approx(0, abs=0.05)


def test_which_proposals_can_be_refitted():
    layered = aisle.Layered(Bernoulli(torch.full((3,), 0.3)), lambda z: Normal(z[0], 1.0))
    z = layered.sample((4,))
    torch.testing.assert_close(Refittable(layered).build().log_prob(z), layered.log_prob(z))
    for q in (TransformedDistribution(Normal(0, 1), []), aisle.Stratified(Normal(0, 1))):
        with pytest.raises(ImpossiblePairing, match="cannot be refitted"):
            Refittable(q)


class Folded(nn.Module):
    """x = |z| + noise, so each of D dimensions has two modes."""

    def log_joint(self, z, x):
        return (Normal(0, 1).log_prob(z) + Normal(z.abs(), 0.15).log_prob(x)).sum(-1)

    def exact(self, x):
        grid = torch.linspace(-6, 6, 1201)[:, None, None, None]
        return (self.log_joint(grid, x[..., None]).logsumexp(0) + math.log(0.01)).sum(-1)


class FoldedWithPrior(Folded):
    def prior(self, x):
        return Independent(Normal(x.new_zeros(x.shape[1]), 1), 1)

    def log_likelihood(self, z, x):
        return Normal(z.abs(), 0.15).log_prob(x).sum(-1)


def one_mode(x):
    return Independent(Normal(x, 0.15), 1)


def folded_rows(rows, D):
    return torch.randn(rows, D).abs() + 0.15 * torch.randn(rows, D)


@pytest.mark.parametrize(
    ("model", "D"), [(Folded, 2), (FoldedWithPrior, 6), (Folded, 6), (FoldedWithPrior, 2)]
)
@pytest.mark.slow
def test_the_modes_that_a_proposal_lost_are_counted(model, D):
    x = folded_rows(60, D)
    problem, exact = problem_of(model(), one_mode, x), model().exact(x)
    assert (exact - log_likelihoods(problem, x, 500, quietly)).mean() > 0.4 * D
    tight = tight_log_likelihoods(problem, x, Effort(8, 100, 5, 4000), quietly)
    assert (tight.method, tight.start) == ("annealing", "shared")
    assert (exact - tight.values).mean().item() == pytest.approx(0, abs=0.03 * D)


@pytest.mark.parametrize("D", [2, 6])
@pytest.mark.parametrize("model", [Folded, FoldedWithPrior])
def test_even_the_briefest_check_sees_a_lost_mode(model, D):
    x = folded_rows(100, D)
    problem = problem_of(model(), one_mode, x)
    bounds = log_likelihoods(problem, x, 100, quietly)
    check = checked_slack(problem, x, bounds, 100, 200, quietly)
    assert check.slack > max(0.4 * (model().exact(x) - bounds).mean(), 2 * check.error)


def test_a_lost_mode_of_many_bits_is_counted():
    class Agreeing(nn.Module):
        """Nearly all the mass lies on all 14 bits off, or all on."""

        def log_joint(self, z, x):
            return 0.8 * (z.sum(-1) - 7).square() + x[:, 0] * (z.mean(-1) - 0.5)

    x, on = torch.randn(30, 1), torch.arange(15.0)
    ways = torch.tensor([math.log(math.comb(14, n)) for n in range(15)])
    exact = (ways + 0.8 * (on - 7).square() + x * (on / 14 - 0.5)).logsumexp(1)
    problem = problem_of(
        Agreeing(), lambda x: Independent(Bernoulli(0.99 + 0 * x.expand(-1, 14)), 1), x
    )
    assert (exact - log_likelihoods(problem, x, 500, quietly)).mean() > 0.5
    tight = tight_log_likelihoods(problem, x, Effort(8, 100, 5, 4000), quietly)
    assert tight.method == "annealing"
    assert (exact - tight.values).mean().item() == pytest.approx(0, abs=0.15)


def test_the_wide_start_is_normalised_on_every_kind_of_latent():
    def like(rows):
        simplex = torch.distributions.Dirichlet(torch.ones(rows, 3))
        label = Categorical(logits=torch.zeros(rows, 4))
        return aisle.Layered(
            simplex, label, lambda z: torch.distributions.Gamma(3 + z[1].float(), 3.0)
        )

    wide = FreeNormal(like(5), torch.zeros(3), torch.full((3,), 2.0))
    assert aisle.log_evidence(like(5).log_prob, wide, K=4000).mean() == pytest.approx(0, abs=0.05)


def test_a_proposal_with_a_wrong_density_does_not_inflate_the_score():
    class Unnormalised(Independent):
        def log_prob(self, z):
            return super().log_prob(z) - 2

    x = Linear.marginal.sample((40,))
    problem = problem_of(Linear(), lambda x: Unnormalised(Normal(0 * x[:, :2], 1), 1), x)
    tight = tight_log_likelihoods(problem, x, Effort(8, 10, 3, 4000), quietly)
    assert (Linear.marginal.log_prob(x) - tight.values).mean().item() == pytest.approx(0, abs=0.15)
    assert has_impossible_bound(tight, log_likelihoods(problem, x, 500, quietly))


def test_a_filter_with_a_poor_proposal_is_scored_by_the_bootstrap():
    class Unknown(LinearGaussian):
        exact_log_likelihood = None

    model = Unknown(4)
    x = model.simulate(6)

    def astray(x):
        def step(t, z):
            good = model.transition(t, z, x)
            return Independent(Normal(good.mean + 3, 0.1), len(good.event_shape))

        return step

    tight = tight_log_likelihoods(problem_of(model, astray, x), x, EFFORT, quietly)
    assert tight.start == "shared"
    assert_within_its_error(tight, LinearGaussian.exact_log_likelihood(model, x), 0.05)


def test_a_few_rows_slack_corrects_the_bound_of_all():
    truth = 20 * torch.randn(5000, dtype=torch.float64)
    bounds = truth - 1 - 0.3 * torch.randn(5000)
    few = Tight("annealing", truth[:50], torch.zeros(50))
    value, error = corrected(few, bounds[:50], bounds.mean().item(), 5000)
    assert error < 0.06
    assert value == pytest.approx(truth.mean().item(), abs=3 * error)
    wild = truth - 1e4 * torch.rand(5000)
    value, error = corrected(few, wild[:50], wild.mean().item(), 5000)
    assert value == pytest.approx(truth[:50].mean().item())
    assert error == pytest.approx(20 / 50**0.5, rel=0.3)


@pytest.mark.parametrize("missing", [0, 3])
def test_a_discrete_proposals_wrong_density_is_seen(missing):
    class Bits(Independent):
        def log_prob(self, z):
            return super().log_prob(z) - missing

    x = torch.randn(30, 20)
    problem = problem_of(Linear(), lambda x: Bits(Bernoulli(logits=2 * x), 1), x)
    assert has_wrong_density(problem, x) == bool(missing)
