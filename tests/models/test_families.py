"""Ordinal, categorical and count outputs against SciPy and hand algebra."""

import itertools
import math

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.special import expit, softmax

from aisle.data.dataset import ColumnType, Dataset
from aisle.errors import InputError
from aisle.models.belief_net import SigmoidBeliefNet
from aisle.models.factor import Factor
from aisle.models.vae import VAE, TwoLayerVAE
from aisle.proposals.encoders import Encoder
from aisle.proposals.experts import Experts

NAN = math.nan
TYPES = (
    ColumnType("categorical", ("a", "b", "c"), (1, 2, 1)),
    ColumnType("ordinal", ("1", "2", "4", "5"), (1, 1, 1, 1)),
    ColumnType("numeric"),
    ColumnType("count"),
    ColumnType("ordinal", ("low", "high"), (3, 1)),
    ColumnType("binary", ("no", "yes"), (2, 2)),
    ColumnType("ordinal", ("-2", "-1", "0", "1"), (1, 1, 1, 1)),
)
X = torch.tensor(
    [
        [0, 1, 10.0, 0, 0, 1, 1],
        [1, 2, NAN, 7, 1, 0, 0],
        [2, 4, 31.5, NAN, 0, NAN, -1],
        [NAN, 5, 22.0, 2, NAN, 1, NAN],
        [1, NAN, 18.0, 1, 0, 0, -2],
        [NAN] * 7,
    ],
    dtype=torch.float64,
)
DATA = Dataset(X, types=TYPES).summary


def shaken(module, spread=0.5):
    for parameter in module.double().parameters():
        parameter.data += spread * torch.randn_like(parameter)
    return module


@torch.no_grad()
def test_the_density_is_that_of_the_reported_parameters():
    model, z = shaken(Factor(DATA, 2)), np.array([0.7, -1.2])
    p = {name: values.numpy() for name, values in model.column_parameters().items()}
    slope = np.c_[p["z1"], p["z2"]] @ z
    linear = slope + p["intercept"]

    def graded(i, levels):
        above = [expit(slope[i] + p[f"d{c}"][i]) for c in range(1, len(levels))]
        return dict(zip(levels, -np.diff([1, *above, 0]), strict=True)).get

    size = 1 / p["dispersion"][5]
    densities = [
        dict(enumerate(softmax(linear[:3]))).get,
        graded(3, [1, 2, 4, 5]),
        stats.norm(linear[4], p["noise_sd"][4]).pdf,
        stats.nbinom(size, size / (size + np.exp(linear[5]))).pmf,
        graded(6, [0, 1]),
        stats.bernoulli(expit(linear[7])).pmf,
        graded(8, [-2, -1, 0, 1]),
    ]
    expected = [
        sum(np.log(f(v)) for f, v in zip(densities, row, strict=True) if not np.isnan(v))
        for row in X.tolist()
    ]
    found = model.log_joint(torch.tensor(z).expand(1, len(X), 2), X)[0]
    np.testing.assert_allclose(found - stats.norm.logpdf(z).sum(), expected, atol=1e-8)
    assert linear[0] == 0

    means = model.expected_observation(torch.tensor(z)).split([t.slots for t in TYPES])
    for column, density, mean in zip(TYPES, densities, means, strict=True):
        if column.is_one_hot:
            np.testing.assert_allclose(mean, [density(level) for level in column.levels])
    np.testing.assert_allclose([means[2][0], means[3][0]], [linear[4], np.exp(linear[5])])


@pytest.mark.parametrize("kind", [Factor, VAE, TwoLayerVAE, SigmoidBeliefNet])
def test_each_models_draws_follow_its_density(kind):
    """Under the model's own draws, the score of log_joint has mean zero."""
    sizes = {VAE: (4,), TwoLayerVAE: (3, 4)}.get(kind, ())
    model = shaken(kind(DATA, 2, *sizes), 0.1)
    with torch.no_grad():
        z, x = model.sample_joint(50_000)
    scores = torch.autograd.grad(model.log_joint(z, x).mean(), list(model.parameters()))
    assert max(score.abs().max() for score in scores if score.numel()) < 0.05


def test_labelled_columns_alone_sum_to_one():
    model = shaken(Factor(DATA.select([0, 1, 6]), 1))
    x = torch.tensor(list(itertools.product(*(TYPES[j].levels for j in (0, 1, 6))))).double()
    total = model.outputs.log_prob(torch.randn(1, 1, 5).double(), x).exp().sum()
    assert total.item() == pytest.approx(1)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_gradients_are_finite_with_gaps_and_far_in_the_tails(dtype):
    model, x = Factor(DATA, 2).to(dtype), X.to(dtype)
    for proposal in (Experts(DATA, 2).to(dtype), Encoder(DATA, 2, 4).to(dtype)):
        total = model.log_joint(1000 * proposal(x).rsample((3,)), x).sum()
        gradients = torch.autograd.grad(total, [*model.parameters(), *proposal.parameters()])
        assert total.isfinite() and all(gradient.isfinite().all() for gradient in gradients)


def test_a_value_that_is_no_label_has_no_density():
    x = X[:2].clone()
    x[0, 1] = 3
    assert Factor(DATA, 1).log_joint(torch.zeros(1, 2, 1), x).isnan().tolist() == [[True, False]]


def test_one_output_for_all_columns_is_refused():
    with pytest.raises(InputError, match=r"model\.output=auto"):
        VAE(DATA, 2, output="gaussian")
