"""The `gradients` score against closed forms, on every kind of model."""

import math
import random

import numpy as np
import pytest
import torch
from torch import nn
from torch.distributions import Bernoulli, Independent, Normal

from aisle.inference.estimators.catalogue import sleep
from aisle.inference.estimators.table import find_estimator
from aisle.inference.regularisation import Regularisation
from aisle.scores import gradients
from aisle.scores.gradients import gradient_scores
from aisle.training.optimisers import OptimiserChoice
from aisle.training.problem import Problem
from aisle.training.schedules import StepSize

ROWS = 4
X = torch.tensor([[1.0, -0.5], [2.0, 0.0], [0.0, -1.5], [1.0, -2.0]])
MEAN = X.mean(0)


class Model(nn.Module):
    """z ~ N(μ, I) and x ~ N(z, I), at μ = 0. So ∇ log p(x) = x / 2, and z | x ~ N(x / 2, I / 2)."""

    def __init__(self, learn=True):
        super().__init__()
        self.mu = nn.Parameter(torch.zeros(2), requires_grad=learn)

    def log_joint(self, z, x):
        return -((z - self.mu) ** 2 + (x - z) ** 2).sum(-1) / 2

    def sample_joint(self, rows):
        z = self.mu + torch.randn(rows, 2)
        return z, z + torch.randn(rows, 2)


class Proposal(nn.Module):
    """N(b, I), whatever x is. The inclusive KL's ascent direction is x / 2 − b."""

    def __init__(self, b=-0.5):
        super().__init__()
        self.b = nn.Parameter(torch.zeros(2) + b)

    def forward(self, x):
        return Independent(Normal(self.b.expand(len(x), 2), 1.0), 1)


def make_problem(model, proposal, estimator="iwae", K=1, x=X, weights=None, **extra):
    size, adam = StepSize(0.1, "constant"), OptimiserChoice("adam")
    rule, weights = find_estimator(estimator), weights or Regularisation()
    return Problem(model, proposal, x, rule, weights, K, 1, len(x), 0, adam, size, size, **extra)


def assert_scores(found, part, mean, variance, reference):
    """`variance` is each coordinate's, for one row."""
    variance = variance / ROWS
    truth = {
        "snr": mean.norm() / math.sqrt(variance * len(mean)),
        "variance": variance,
        "bias": (mean - reference).norm() / reference.norm(),
    }
    for name, value in truth.items():
        error = found[f"gradients/{part}_{name}_se"]
        assert abs(found[f"gradients/{part}_{name}"] - value) < 4 * error, (name, value)
        assert error < 0.2 * value, name


@pytest.mark.parametrize("piece_bytes", [2**28, 1])
def test_one_particle_has_a_closed_form_in_any_pieces(monkeypatch, piece_bytes):
    monkeypatch.setattr(gradients, "PIECE_BYTES", piece_bytes)
    b = torch.full((2,), -0.5)
    found = gradient_scores(make_problem(Model(), Proposal()), 0)
    assert len(found) == 12
    assert_scores(found, "theta", b, 1, MEAN / 2)  # z − μ
    assert_scores(found, "phi", MEAN - 2 * b, 4, MEAN / 2 - b)  # μ + x − 2z


def test_the_reference_has_standard_weights():
    flat = Regularisation(exponent=0)
    found = gradient_scores(make_problem(Model(), Proposal(), "aisle_kl", 4, weights=flat), 0)
    b = torch.full((2,), -0.5)
    assert_scores(found, "theta", b, 1 / 4, MEAN / 2)
    assert_scores(found, "phi", MEAN - 2 * b, 1 / 4, MEAN / 2 - b)  # the path is x − z − b


def test_the_sleep_phase_counts_and_a_fixed_model_has_no_theta():
    asleep, b = sleep("rws", 1), torch.full((2,), -0.5)
    problem = make_problem(Model(learn=False), Proposal(), asleep.wake, sleep=asleep)
    found = gradient_scores(problem, 0)
    assert not any("theta" in name for name in found)
    assert_scores(found, "phi", -b, 1, MEAN / 2 - b)  # z − b, with z from the prior


@pytest.mark.parametrize("estimator", ["exclusive_kl", "aisle_chi2"])
def test_an_estimator_of_another_divergence_is_held_to_its_own(estimator):
    found = gradient_scores(make_problem(Model(learn=False), Proposal(0.0), estimator, 64), 0)
    assert found["gradients/phi_bias"] < 0.1  # it is 1 or more from the inclusive KL's gradient


def test_a_shared_parameter_is_held_to_the_evidence_alone():
    model, proposal = Model(), Proposal()
    proposal.b = model.mu
    found = gradient_scores(make_problem(model, proposal), 0)
    assert not any("phi" in name for name in found)
    assert_scores(found, "theta", MEAN, 1, MEAN / 2)  # x − z


def test_a_discrete_proposal():
    class Coin(nn.Module):
        def log_joint(self, z, x):
            return (z * x).sum(-1)  # the posterior's logits are x

    class Guess(Proposal):
        def forward(self, x):
            return Independent(Bernoulli(logits=self.b.expand(len(x), 2)), 1)

    found = gradient_scores(make_problem(Coin(), Guess(0.0), "rws"), 0)
    assert found["gradients/phi_bias"] == pytest.approx(1, abs=0.3)  # one particle learns nothing
    assert found["gradients/phi_variance"] == pytest.approx(1 / 4 / ROWS, rel=0.3)  # z − 1/2
    assert (
        gradient_scores(make_problem(Coin(), Guess(0.0), "rws", 64), 0)["gradients/phi_bias"] < 0.1
    )


def test_a_sequence():
    class Steps(Model):
        def transition(self, t, z, x):
            return Normal(self.mu[t].expand(len(x)), 1.0)

        def log_likelihood(self, t, z, x):
            return Normal(z, 1.0).log_prob(x[:, t])

        log_joint = property()  # which makes it a model of sequences

    class Guess(Proposal):
        def forward(self, x):
            return lambda t, z: Normal(self.b[t].expand(len(x)), 1.0)

    b = torch.full((2,), -0.5)
    found = gradient_scores(make_problem(Steps(), Guess()), 0)
    assert_scores(found, "theta", b, 1, MEAN / 2)
    assert_scores(found, "phi", MEAN - 2 * b, 4, MEAN / 2 - b)


@pytest.mark.parametrize("piece_bytes", [2**28, pytest.param(1, marks=pytest.mark.slow)])
def test_a_hierarchy_whole_or_in_chunks(monkeypatch, piece_bytes):
    class Levels(Model):
        """The first coordinate is the global latent, and the second is that of one group."""

        def log_prior(self, g, x):
            return -((g - self.mu[0]) ** 2 + (x[:, 0] - g) ** 2) / 2

        def log_groups(self, z, g, x):
            return -((z - self.mu[1]) ** 2 + (x[:, 1:] - z) ** 2) / 2

        log_joint = property()

    class Guess(Proposal):
        def forward(self, x):
            q = Normal(self.b[0].expand(len(x)), 1.0)
            return q, lambda g: Normal(self.b[1].expand(*g.shape, 1), 1.0)

    b = torch.full((2,), -0.5)
    monkeypatch.setattr(gradients, "PIECE_BYTES", piece_bytes)
    found = gradient_scores(make_problem(Levels(), Guess(), K=1, local_K=1), 0)
    assert_scores(found, "theta", b, 1, MEAN / 2)
    assert_scores(found, "phi", MEAN - 2 * b, 4, MEAN / 2 - b)


def test_a_reference_that_is_too_large_leaves_the_bias_unknown(monkeypatch):
    monkeypatch.setattr(gradients, "ROW_BYTES", 1)
    found = gradient_scores(make_problem(Model(), Proposal()), 0, draws=16)
    assert [name for name, value in found.items() if math.isnan(value)] == [
        name for name in found if "bias" in name
    ]


def test_the_batch_is_the_same_for_every_seed():
    seen = []

    class Watched(Proposal):
        def forward(self, x):
            seen.append(x)
            return super().forward(x)

    problem = make_problem(Model(), Watched(), x=torch.rand(100, 2), prepare=torch.bernoulli)
    assert gradient_scores(problem, 0, draws=16) != gradient_scores(problem, 1, draws=16)
    batches = [x for x in seen if len(x) == gradients.ROWS]
    assert len(batches) > 32 and all(torch.equal(x, batches[0]) for x in batches)


def test_it_leaves_everything_as_it_was_in_any_mode():
    class Restless(Proposal):
        def __init__(self):
            super().__init__()
            self.norm, self.frozen = nn.BatchNorm1d(2), nn.Dropout().eval()
            self.register_buffer("calls", torch.zeros(()))

        def forward(self, x):
            self.calls += 1
            return Independent(
                Normal(self.b + self.norm(x) + np.random.rand() * random.random(), 1), 1
            )

    def everything():
        state = {name: value.tolist() for name, value in problem.modules.state_dict().items()}
        streams = (
            torch.get_rng_state().tolist(),
            np.random.get_state()[1].tolist(),
            random.getstate(),
        )
        return state, streams, [part.training for part in problem.modules.modules()]

    problem = make_problem(Model(), Restless())
    problem.model.mu.grad = torch.ones(2)
    before, found = everything(), gradient_scores(problem, 0, draws=16)
    assert everything() == before
    assert problem.model.mu.grad.tolist() == [1, 1] and problem.proposal.b.grad is None
    problem.modules.eval()
    with torch.no_grad():
        assert gradient_scores(problem, 0, draws=16) == found


def test_gradients_are_scored_after_a_choice_of_precision_for_cudnn(request):
    cudnn = torch.backends.cudnn
    before, cudnn.conv.fp32_precision = cudnn.conv.fp32_precision, "ieee"
    request.addfinalizer(lambda: setattr(cudnn.conv, "fp32_precision", before))
    with gradients.differentiating(make_problem(Model(), nn.Linear(2, 2)), 0):
        assert not cudnn.enabled
    assert cudnn.enabled and cudnn.conv.fp32_precision == "ieee"
