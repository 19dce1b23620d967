"""The closed forms of the folded and the gamma–Poisson models, against quadrature."""

import pytest
import torch
from torch.distributions import Independent, Normal

from aisle.models.non_gaussian import Folded, GammaPoisson


@pytest.mark.parametrize("kind", [Folded, GammaPoisson])
def test_the_likelihood_and_the_moments_are_exact(kind):
    model = kind(1).double()
    for parameter in model.parameters():
        parameter.data += 0.3 * torch.randn(1)
    x, z = model.simulate(20).double(), torch.linspace(-20, 10, 60_001, dtype=torch.float64)
    log_gamma = model.log_joint(z[:, None, None], x)
    evidence, pi = log_gamma.logsumexp(0) + (z[1] - z[0]).log(), log_gamma.softmax(0)
    torch.testing.assert_close(model.exact_log_likelihood(x), evidence, atol=1e-6, rtol=0)
    mean = z @ pi
    sd = (z.square() @ pi - mean.square()).sqrt()
    best, wide = Normal(mean, sd), Normal(mean + 0.2, 2 * sd)
    excess = (pi * (best.log_prob(z[:, None]) - wide.log_prob(z[:, None]))).sum(0).mean()
    found = model.metrics(lambda x: Independent(Normal(wide.loc[:, None], 2 * sd[:, None]), 1), x)
    expected = {"sd_ratio": excess.new_tensor(2), "excess_kl": excess}
    torch.testing.assert_close(found, expected, atol=1e-5, rtol=0)


@pytest.mark.parametrize("kind", [Folded, GammaPoisson])
def test_the_likelihood_sums_to_one(kind):
    x = torch.arange(0.0, 100) if kind is GammaPoisson else torch.linspace(-10, 10, 2001)
    total = kind(1).exact_log_likelihood(x[:, None]).exp().sum() * (x[1] - x[0])
    assert abs(total - 1) < 1e-3
