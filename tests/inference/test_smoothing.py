"""`filtered`, `smooth`, `forecast` and the final memories, against exact answers."""

import gc
import pickle
import weakref
from copy import deepcopy

import pytest
import torch
from state_spaces import NOISE, kalman
from torch.distributions import (
    AffineTransform,
    Categorical,
    Exponential,
    Independent,
    Normal,
    TransformedDistribution,
    Uniform,
)
from torch.testing import assert_close

import aisle

A = 0.9


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def simulate(T, *batch):
    z = torch.randn(T, *batch)
    for t in range(1, T):
        z[t] += A * z[t - 1]
    return z, z + NOISE * torch.randn_like(z)


def exact(x, seen, drift=0.0):
    """The mean and covariance of all the states of one sequence, given the x that are seen."""
    T = len(x)
    differences = torch.eye(T) - A * torch.ones(T - 1).diag(-1)
    covariance = (differences.T @ differences + (seen / NOISE**2).diag()).inverse()
    return covariance @ (seen * x / NOISE**2 + differences.T @ (drift + 0 * x)), covariance


def linear(x, K, seen=None, drift=None, a=A, **options):
    def transition(t, z):
        return Normal((0 if z is None else a * z) + (0 if drift is None else drift[t]), 1.0)

    def log_likelihood(t, z):
        return Normal(z, NOISE).log_prob(x[t]) * (1 if seen is None else seen[t])

    options = {"length": len(x), "batch_shape": x.shape[1:]} | options
    return aisle.estimate_sequence(transition, log_likelihood, K=K, **options)


def moments(posterior):
    mean = posterior.expectation()
    return mean, (posterior.expectation(torch.square) - mean**2).sqrt()


def test_smoothing_covers_the_truth_where_the_traced_paths_have_collapsed():
    truth, x = simulate(200, 8)
    result = linear(x, K=128)
    paths = result.smooth(100)
    assert paths.shape == (100, 8, 200)
    means, covariances = zip(*(exact(row, torch.ones(200)) for row in x.T), strict=True)
    mean, sd = torch.stack(means), covariances[0].diag().sqrt()
    assert ((paths.mean(0) - mean) / sd).square().mean().sqrt() < 0.25
    assert (paths.std(0) / sd)[:, :20].mean() == pytest.approx(1, abs=0.06)
    low, high = paths.quantile(torch.tensor([0.05, 0.95]), 0)
    covered = ((low < truth.T) & (high > truth.T)).double().mean()
    # Between these quantiles of 100 exact draws lie 99/101 of the nominal 90%.
    assert covered == pytest.approx(0.9 * 99 / 101, abs=0.04)

    assert (result.trajectories.std(0) / sd)[:, :20].mean() < 0.3
    distinct = [[len(step.unique()) for step in row.T] for row in result.trajectories.unbind(1)]
    assert result.distinct_ancestors.tolist() == distinct
    assert result.distinct_ancestors[:, 0].max() <= 2


@pytest.mark.slow
@pytest.mark.parametrize("guided", [False, True])
def test_gaps_lengths_and_covariates_match_the_kalman_answers(guided):
    T, steps, lengths = 6, 3, torch.tensor([[6, 1], [4, 5]])
    x, drift = simulate(T + steps, 2, 2)[1].clamp(-2, 2), torch.randn(T + steps, 2, 2) / 2
    seen = torch.ones_like(x)
    seen[2:4, 0, 0] = seen[3, 1, 0] = seen[0, 1, 1] = 0
    proposal = (lambda t, z: Normal(0.0 if z is None else z / 2, 2.0)) if guided else None
    result = linear(x, 4000, seen, drift, length=lengths, proposal=proposal)
    paths, filtered = result.smooth(800), moments(result.filtered)
    forecast = result.forecast(steps)
    assert forecast.particles.shape == (4000, 2, 2, steps)
    assert_close(result.filtered.ess, result.step_ess)
    assert_close(result.filtered.log_evidence[..., -1], result.log_evidence)
    with pytest.warns(UserWarning, match="repeat the particles"):
        future = forecast.resample(20000)
    for i, j in [(0, 0), (0, 1), (1, 0), (1, 1)]:
        n = int(lengths[i, j])
        given = [
            exact(x[:, i, j], seen[:, i, j] * (torch.arange(T + steps) <= t), drift[:, i, j])
            for t in range(n)
        ]
        for t in range(T):
            mean, covariance = given[s := min(t, n - 1)]
            expected = [mean[s], covariance[s, s].sqrt()]
            assert_close([m[i, j, t] for m in filtered], expected, atol=0.12, rtol=0)
        for draws, window in ((paths[:, i, j, :n], slice(n)), (future[:, i, j], slice(n, n + 3))):
            assert_close(draws.mean(0), mean[window], atol=0.15, rtol=0)
            assert_close(draws.T.cov(), covariance[window, window].squeeze(), atol=0.12, rtol=0.12)
        assert (paths[:, i, j, n:] == paths[:, i, j, n - 1, None]).all()


def test_padding_does_not_reach_the_smoothed_paths():
    x = torch.tensor([[0.5, 0.5], [-1.0, -1.0], [1.0, 9.0], [0.0, 9.0]])
    paths = linear(x, K=1000, length=torch.tensor([4, 2])).smooth(500)
    expected = exact(x[:2, 1], torch.ones(2))[0][[0, 1, 1, 1]]
    assert_close(paths[:, 1].mean(0), expected, atol=0.1, rtol=0)


def test_the_filtered_evidence_is_that_of_the_steps_so_far():
    x = simulate(5)[1]
    filtered = linear(x, K=5000).filtered
    expected = torch.stack([kalman(A, x[: t + 1]) for t in range(5)])
    assert_close(filtered.log_evidence, expected, atol=0.1, rtol=0)
    assert filtered.log_evidence_se.isnan().all()


def forward_backward(start, moves, emissions):
    """Each step's filtered and smoothed probabilities."""
    alphas, betas = [start * emissions[0]], [torch.ones_like(start)]
    for early, late in zip(emissions[1:], emissions[1:].flip(0), strict=True):
        alphas.append(alphas[-1] / alphas[-1].sum() @ moves * early)
        betas.append(moves @ (late * betas[-1] / betas[-1].sum()))
    alpha, beta = torch.stack(alphas), torch.stack(betas[::-1])
    return [p / p.sum(-1, keepdim=True) for p in (alpha, alpha * beta)]


@pytest.mark.slow
def test_discrete_states_match_forward_backward():
    start = torch.tensor([0.6, 0.3, 0.1])
    moves = torch.tensor([[0.8, 0.2, 0.0], [0.05, 0.75, 0.2], [0.3, 0.05, 0.65]])
    emissions = torch.rand(200, 3) + 0.05
    result = aisle.estimate_sequence(
        lambda t, z: Categorical(start if z is None else moves[z]),
        lambda t, z: emissions[t, z].log(),
        length=200,
        K=500,
    )
    filtered, smoothed = forward_backward(start, moves, emissions)

    def one_hot(z):
        return torch.eye(3)[z]

    assert (result.filtered.expectation(one_hot) - filtered).abs().mean() < 0.03
    assert (one_hot(result.smooth(300)).mean(0) - smoothed).abs().mean() < 0.035
    assert (filtered - smoothed).abs().mean() > 2 * 0.035  # the test tells the two apart
    ahead = torch.stack([filtered[-1] @ moves.matrix_power(n) for n in (1, 2)])
    assert_close(result.forecast(2).expectation(one_hot), ahead, atol=0.08, rtol=0)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("keys", [(0, 1), ("level", "pair")], ids=["tuple", "dict"])
def test_structured_states(keys):
    """The vector is the last level and this one, each with a little noise."""
    x, (level, pair) = simulate(5, 2)[1].clamp(-2, 2), keys

    def transition(t, z):
        def second(drawn):
            last = 0 * drawn[level] if z is None else z[level]
            return Independent(Normal(torch.stack([last, drawn[level]], -1), 0.5), 1)

        layers = Normal(torch.zeros(2) if z is None else A * z[level], 1.0), second
        return aisle.Layered(level=layers[0], pair=second) if level else aisle.Layered(*layers)

    result = aisle.estimate_sequence(
        transition, lambda t, z: Normal(z[level], NOISE).log_prob(x[t]), length=5, K=1000
    )
    paths, forecast = result.smooth(400), result.forecast(2).expectation()
    mean = torch.stack([exact(row, torch.ones(5))[0] for row in x.T])
    assert_close(paths[level].mean(0), mean, atol=0.17, rtol=0)
    assert (paths[pair][..., 1:, 0] - paths[level][..., :-1]).std() == pytest.approx(0.5, abs=0.03)
    assert_close(forecast[pair][..., 0], mean[:, -1:] * torch.tensor([1, A]), atol=0.2, rtol=0)
    assert result.filtered.particles[pair].shape == (1000, 2, 5, 2)


def shifted(z, validate):
    base = Exponential(torch.ones_like(z), validate_args=validate)
    return TransformedDistribution(base, AffineTransform(z, 1.0), validate_args=validate)


@pytest.mark.parametrize("validate", [True, False])
@pytest.mark.parametrize("step", [lambda z, validate: Uniform(z, z + 2, validate), shifted])
def test_a_support_that_moves_with_the_state(step, validate):
    x = torch.tensor([1.0, 1.5, 2.0])
    result = aisle.estimate_sequence(
        lambda t, z: step(torch.tensor(0.0) if z is None else z, validate),
        lambda t, z: Normal(z, 1.0).log_prob(x[t]),
        length=3,
        K=1000,
    )
    paths = result.smooth(500)
    assert (paths.diff() >= 0).all()
    prior = step(torch.zeros(100000, 3), validate).sample().cumsum(1)
    expected = Normal(prior, 1.0).log_prob(x).sum(1).softmax(0) @ prior
    assert_close(paths.mean(0), expected, atol=0.1, rtol=0)


def test_particles_without_weight_are_not_given_to_the_transition():
    result = aisle.estimate_sequence(
        lambda t, z: Normal(1.0, 1.0 if z is None else z),
        lambda t, z: (z > 0).double().log(),
        length=4,
        K=100,
        resample_below=1.0,
    )
    assert (result.smooth(50) > 0).all() and result.forecast(1).expectation().isfinite().all()


@pytest.mark.parametrize("lengths", [[5, 5, 5], [5, 1, 3], [2, 5, 2]])
def test_memories_end_with_each_sequence_and_carry_into_the_forecast(lengths):
    def total(t, z, h):
        return {"sum": torch.zeros(3) if t == 0 else h["sum"] + z}

    result = aisle.estimate_sequence(
        lambda t, z, h: Normal(h["sum"] + t, 1e-3 if t >= 5 else 1.0),
        lambda t, z, h: -z.sin(),
        lambda t, z, h, own: Normal(h["sum"] + t, 1.5),
        model_memory=total,
        proposal_memory=lambda t, z, own: torch.zeros(3) if t == 0 else own + 1,
        length=torch.tensor(lengths),
        K=2000,
    )
    forecast = result.forecast(2).particles
    for row, n in enumerate(lengths):
        path = torch.cat([result.trajectories[:, row, :n], forecast[:, row]], 1)
        assert_close(result.model_memory["sum"][:, row], path[:, : n - 1].sum(1))
        assert (result.proposal_memory[:, row] == n - 1).all()
        for t in (n, n + 1):
            noise = (path[:, t] - path[:, :t].sum(1) - t) / (1e-3 if t >= 5 else 1.0)
            assert noise.square().mean() == pytest.approx(1, abs=0.15)
    with pytest.raises(ValueError, match=r"model_memory.*trajectories"):
        result.smooth(5)


def test_a_proposals_memory_does_not_prevent_smoothing():
    x = simulate(5)[1].clamp(-2, 2)
    result = linear(
        x,
        K=2000,
        proposal=lambda t, z, h: Normal(x[t] + h / 4, 1.5),
        proposal_memory=lambda t, z, h: torch.tensor(0.0) if t == 0 else (z + h) / 2,
    )
    assert result.model_memory is None
    assert_close(result.smooth(500).mean(0), exact(x, torch.ones(5))[0], atol=0.12, rtol=0)


@pytest.mark.parametrize("training", [True, False])
@pytest.mark.parametrize("proposal", [None, lambda t, z: Normal(0.0, 2.0)])
def test_a_model_that_changed_after_the_filter_is_refused(proposal, training):
    a = torch.tensor(A, requires_grad=True)
    with torch.set_grad_enabled(training):
        result = linear(simulate(6)[1], K=20, a=a, proposal=proposal, estimator="iwae")
    values = result.smooth(3), result.forecast(2).particles, result.filtered.expectation()
    assert not any(value.requires_grad for value in values)
    a.data += 0.01
    for call in (result.smooth, result.forecast):
        with pytest.raises(ValueError, match="run the filter again"):
            call(2)
    assert_close(result.filtered.expectation(), values[2])


def test_a_transition_without_a_density_still_filters_and_forecasts():
    class Simulator(Normal):
        def log_prob(self, value):
            raise NotImplementedError

    with torch.no_grad():
        result = aisle.estimate_sequence(
            lambda t, z: Simulator(t, 1e-3), lambda t, z: 0 * z, length=3, K=4
        )
    assert result.forecast(2).expectation().tolist() == pytest.approx([3, 4], abs=0.01)


def test_the_result_keeps_no_step_of_the_graph_and_can_be_saved():
    a, means = torch.tensor(A, requires_grad=True), []

    def transition(t, z):
        means.append(weakref.ref(mean := a * (torch.ones(()) if z is None else z)))
        return Normal(mean, 1.0)

    result = aisle.estimate_sequence(transition, lambda t, z: -(z**2), length=4, K=8)
    result.loss.backward()
    gc.collect()
    assert not any(mean() is not None for mean in means)

    result = linear(simulate(4)[1], K=8)
    assert deepcopy(result).smooth(2).shape == (2, 4)
    saved = pickle.loads(pickle.dumps(result))
    assert_close(saved.filtered.expectation(), result.filtered.expectation())
    with pytest.raises(ValueError, match="before saving"):
        saved.smooth(2)


def test_smoothing_never_pairs_every_draw_with_every_particle():
    sizes = []

    class Watched(Normal):
        def log_prob(self, value):
            sizes.append(value.numel())
            return super().log_prob(value)

    result = aisle.estimate_sequence(
        lambda t, z: Watched(0.0 if z is None else z, 1.0), lambda t, z: -(z**2), length=2, K=2000
    )
    assert result.smooth(2000).shape == (2000, 2) and max(sizes) < 2000 * 2000 / 10


def test_bad_requests_name_their_cure():
    x = simulate(4)[1]
    with pytest.raises(IndexError, match=r"t = 5.*Extend"):
        linear(x, K=8, drift=torch.zeros(5)).forecast(2)
    result = linear(x, K=8, keep_trajectories=False)
    assert result.forecast(2).particles.shape == (8, 2)
    for read in (lambda: result.smooth(2), lambda: result.filtered):
        with pytest.raises(ValueError, match="keep_trajectories"):
            read()
    for call in (result.smooth, result.forecast):
        with pytest.raises(ValueError, match="at least 1"):
            call(0)
    with pytest.raises(ValueError, match="all zero"):
        aisle.estimate_sequence(
            lambda t, z: Normal(0.0, 1.0), lambda t, z: z - torch.inf, length=2, K=4
        ).smooth(2)
