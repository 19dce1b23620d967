"""The built-in models' priors and likelihoods, and the gradients that need them apart."""

import pytest
import torch

from aisle.data.dataset import Dataset
from aisle.inference.estimators.table import find_estimator
from aisle.models.factor import Factor
from aisle.models.vae import VAE, TwoLayerVAE
from aisle.proposals.encoders import Encoder, TwoLayerEncoder
from aisle.training.kinds import kind_of

GDREG = find_estimator("iwae_gdreg")


def built(name):
    x = torch.bernoulli(torch.full((20, 4), 0.5))
    data = Dataset(x).summary
    if name == "two layers":
        model = TwoLayerVAE(data, 2, lower=3, hidden=4)
        return model, TwoLayerEncoder(model, data, 2, hidden=4), x
    return VAE(data, 2, 4) if name == "vae" else Factor(data, 2), Encoder(data, 2, 4), x


@pytest.mark.parametrize("name", ["vae", "two layers", "factor"])
def test_the_parts_sum_to_the_joint(name):
    model, proposal, x = built(name)
    z = proposal(x).rsample((3,))
    parts = model.prior(x).log_prob(z) + model.log_likelihood(z, x)
    torch.testing.assert_close(parts, model.log_joint(z, x))


@pytest.mark.parametrize("beta", [1, 0.5])
def test_gdreg_on_two_layers_has_the_mean_of_plain_autograd(beta):
    model, proposal, x = built("two layers")
    with torch.no_grad():  # a proposal wider than the prior, so that the weights are tame
        for parameter in proposal.parameters():
            parameter.mul_(0.1)
        for parameter in model.lower_given_upper.parameters():
            parameter.mul_(0.6)
    x = x[:1].expand(40_000, -1)
    leaves = [p for p in (*model.parameters(), *proposal.parameters()) if p.requires_grad]

    def gradient(loss):
        slopes = torch.autograd.grad(loss, leaves, materialize_grads=True)
        return torch.cat([slope.flatten() for slope in slopes])

    q = proposal(x)
    z = q.rsample((3,))
    likelihood = model.log_likelihood(z, x)
    log_w = likelihood + beta * (model.log_joint(z, x) - likelihood - q.log_prob(z))
    plain = gradient(-log_w.logsumexp(0).mean())
    found = kind_of(model).estimate(model, proposal, x, K=3, estimator=GDREG, beta=beta)
    assert plain.abs().max() > 0.2
    torch.testing.assert_close(gradient(found.loss), plain, atol=0.025, rtol=0)
