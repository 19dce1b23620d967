"""Memories, lengths, structured states, and the uses of `estimate_sequence` that could go wrong."""

import math
from copy import deepcopy

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import NINE
from state_spaces import NOISE, kalman
from torch import nn
from torch.distributions import Bernoulli, Independent, Normal, TransformedDistribution
from torch.testing import assert_close

import aisle
from aisle.inference.estimators.base import ImpossiblePairing
from aisle.inference.sequences.filter import systematic

T, B, K = 6, 3, 5
X = torch.randn(T, B, dtype=torch.float64, generator=torch.Generator().manual_seed(1)) * 2
ON_A_SEQUENCE = ["aisle_kl", "iwae_stl", "rws", "aisle_kl_norep", "iwae"]
ROWS = ["aisle_kl", "rws", "iwae"]


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def gradient(value, module):
    slopes = torch.autograd.grad(value, list(module.parameters()), retain_graph=True)
    return torch.cat([slope.flatten() for slope in slopes])


class Recurrent(nn.Module):
    """The model and the proposal each have a recurrent state, and the proposal reads both."""

    def __init__(self):
        super().__init__()
        self.theta = nn.ModuleList([nn.Linear(4, 2), nn.Linear(2, 2), nn.Linear(4, 1)])
        self.phi = nn.ModuleList([nn.Linear(4, 2), nn.Linear(4, 2)])

    def model_memory(self, t, z, h):
        if t == 0:
            return self.theta[0].bias.expand(B, 2)
        return self.theta[0](torch.cat([z, h], -1)).tanh()

    def proposal_memory(self, t, z, g):
        if t == 0:
            return {"g": self.phi[0].bias.expand(B, 2)}
        return {"g": self.phi[0](torch.cat([z, g["g"]], -1)).tanh()}

    def transition(self, t, z, h):
        return Independent(Normal(self.theta[1](h) + (0 if z is None else z / 2), 1.0), 1)

    def log_likelihood(self, t, z, h):
        return Normal(self.theta[2](torch.cat([z, h], -1))[..., 0], 0.5).log_prob(X[t])

    def proposal(self, t, z, h, g):
        out = self.phi[1](torch.cat([h, g["g"]], -1))
        return Independent(Normal(out + (0 if z is None else z / 3), out.exp()), 1)

    def run(self, estimator, length=T, bootstrap=False):
        torch.manual_seed(2)
        return aisle.estimate_sequence(
            self.transition,
            self.log_likelihood,
            None if bootstrap else self.proposal,
            length=length,
            K=K,
            estimator=estimator,
            model_memory=self.model_memory,
            proposal_memory=None if bootstrap else self.proposal_memory,
        )

    def replay(self, step):
        """Whole trajectories, with no resampling. `step(t, q)` gives each state."""
        z = h = g = None
        states, log_gamma, log_q = [], [], []
        for t in range(T):
            h = self.model_memory(t, z, h).expand(K, B, 2)
            g = {"g": self.proposal_memory(t, z, g)["g"].expand(K, B, 2)}
            f, q = self.transition(t, z, h), self.proposal(t, z, h, g)
            states.append(z := step(t, q.base_dist))
            log_gamma.append(f.log_prob(z) + self.log_likelihood(t, z, h))
            log_q.append(q.log_prob(z))
        return states, torch.stack(log_gamma, -1), torch.stack(log_q, -1)


@pytest.mark.parametrize("length", [T, torch.tensor([T, 1, 4])], ids=["equal", "ragged"])
@pytest.mark.parametrize(
    ("estimator", "bootstrap"), [("aisle_kl", False), ("rws", False), ("aisle_kl", True)]
)
def test_the_kl_rows_are_the_tables_formulas_on_whole_trajectories(estimator, bootstrap, length):
    net, rows = Recurrent(), torch.tensor([1.0, -2.0, 0.5])
    result = net.run(estimator, length, bootstrap)
    paths, ours = result.trajectories.detach(), -(rows * result.losses).sum()
    assert len(paths[:, 0, 0].unique(dim=0)) < K  # it did resample
    v = (rows * result.weights)[..., None] * (torch.arange(T) < torch.as_tensor(length)[..., None])
    _, log_gamma, log_q = net.replay(lambda t, q: paths[:, :, t])
    assert_close(gradient(ours, net.theta), gradient((v * log_gamma).sum(), net.theta))
    if estimator == "aisle_kl":
        moving = net.replay(
            lambda t, q: q.loc + q.scale * ((paths[:, :, t] - q.loc) / q.scale).detach()
        )[0]
        _, log_gamma, log_q = deepcopy(net).replay(lambda t, q: moving[t])
        log_q = log_gamma - log_q
    if not bootstrap:
        assert_close(gradient(ours, net.phi), gradient((v * log_q).sum(), net.phi))


@pytest.mark.parametrize("length", [T, torch.tensor([T, 1, 4])], ids=["equal", "ragged"])
@pytest.mark.parametrize("bootstrap", [False, True])
def test_iwae_is_the_derivative_of_the_evidence(bootstrap, length):
    net = Recurrent()
    trained = net.theta if bootstrap else net
    start = nn.utils.parameters_to_vector(trained.parameters()).detach()
    direction = torch.randn_like(start)
    slope = gradient(net.run("iwae", length, bootstrap).loss, trained) @ direction
    values = []
    for step in (1e-6, -1e-6):
        nn.utils.vector_to_parameters(start + step * direction, trained.parameters())
        with torch.no_grad():
            values.append(net.run("iwae", length, bootstrap).loss)
    assert_close(slope, (values[0] - values[1]) / 2e-6, rtol=1e-6, atol=1e-6)


class Linear(nn.Module):
    def __init__(self, x=X):
        super().__init__()
        self.a, self.k = (nn.Parameter(torch.full(x.shape[1:], value)) for value in (0.5, 0.3))
        self.x = x

    def transition(self, t, z):
        return Normal(self.a * (0 if z is None else z), 1.0, validate_args=False)

    def log_likelihood(self, t, z):
        return Normal(z, NOISE, validate_args=False).log_prob(self.x[t])

    def proposal(self, t, z):
        return Normal(self.k * (1 if z is None else z), 1.1, validate_args=False)

    def run(self, **changes):
        names = ("transition", "log_likelihood", "proposal")
        usual = {name: getattr(self, name) for name in names} | {"length": T, "K": K}
        return aisle.estimate_sequence(**usual | changes)


@pytest.mark.parametrize("estimator", ON_A_SEQUENCE)
def test_one_step_is_estimate(estimator):
    net = Linear()
    ours = net.run(length=1, estimator=estimator)
    torch.manual_seed(0)
    theirs = aisle.estimate(
        lambda z: net.transition(0, None).log_prob(z) + net.log_likelihood(0, z),
        net.proposal(0, None),
        K=K,
        estimator=estimator,
    )
    for field in ("losses", "log_evidence", "log_weights", "ess", "exponent", "particles"):
        assert_close(getattr(ours, field), getattr(theirs, field))
    assert_close(gradient(ours.loss, net), gradient(theirs.loss, net))


def test_lengths_and_missing_observations_match_the_kalman_filter():
    length, seen = torch.tensor([[6, 2, 4]] * 2), torch.tensor([1, 0, 1, 1, 0, 1])
    x = X.masked_fill(torch.arange(T)[:, None] >= length[0], math.nan)
    net = Linear(x)
    with torch.no_grad():
        result = net.run(
            log_likelihood=lambda t, z: net.log_likelihood(t, z) * seen[t], length=length, K=20_000
        )
    exact = torch.stack([kalman(0.5, x[:n, i], seen) for i, n in enumerate(length[0])])
    assert_close(result.log_evidence, exact.expand(2, 3), rtol=0, atol=0.15)
    assert torch.equal(result.trajectories[:, :, 1, -1], result.trajectories[:, :, 1, 1])
    assert_close(result.ess[:, 1], result.step_ess[:, 1, 1])
    with pytest.raises(ValueError, match="NaN past a sequence's length"):
        net.run(length=length)


@pytest.mark.parametrize("estimator", ROWS)
@pytest.mark.parametrize("step", [0, 3, T - 1])
@pytest.mark.parametrize("value", [-math.inf, math.nan])
def test_a_step_with_no_weight_spoils_its_own_sequence_alone(estimator, step, value):
    net, harm = Linear(), torch.zeros(T, B)
    harm[step, 1] = value
    result = net.run(
        log_likelihood=lambda t, z: net.log_likelihood(t, z) + harm[t], estimator=estimator
    )
    slopes = gradient(result.loss, net).view(2, B)
    assert_close(result.log_evidence[1], torch.tensor(value), equal_nan=True)
    assert result.log_evidence[::2].isfinite().all() and (slopes[:, ::2].abs() > 0).all()
    if math.isnan(value):
        assert slopes[:, 1].isnan().all()
    else:
        assert not slopes[:, 1].any() and not result.step_ess[1, step:].any()
        assert not result.weights[:, 1].any() and result.log_weights[:, 1].isneginf().all()


@pytest.mark.parametrize("estimator", ["aisle_kl", "rws"])
@pytest.mark.parametrize("step", [0, 4])
def test_a_shared_parameter_is_refused_at_any_step(estimator, step):
    net = Linear()

    def proposal(t, z):
        return (net.transition if t == step else net.proposal)(t, z)

    with pytest.raises(ImpossiblePairing, match="uses a parameter of the model"):
        net.run(proposal=proposal, estimator=estimator)


def test_under_iwae_proposing_from_the_transition_is_the_bootstrap_filter():
    net, slopes = Linear(), []
    for proposal in (net.transition, None):
        torch.manual_seed(0)
        slopes += torch.autograd.grad(net.run(proposal=proposal, estimator="iwae").loss, net.a)
    assert_close(*slopes)


@pytest.mark.parametrize("estimator", ROWS)
def test_a_dict_of_states_keeps_its_names_in_any_order(estimator):
    net = Linear()

    def paired(step):
        def distribution(t, z):
            parts = {"first": step(t, z and z["first"]), "second": Normal(5.0 + t, 1e-3)}
            return aisle.Layered(**dict(sorted(parts.items(), reverse=t % 2)))

        return distribution

    result = net.run(
        transition=paired(net.transition),
        proposal=paired(net.proposal),
        log_likelihood=lambda t, z: net.log_likelihood(t, z["first"]),
        estimator=estimator,
        length=torch.tensor([3, 3, 2]),
        K=5000,
    )
    exact = torch.stack([kalman(net.a[i], X[:n, i]) for i, n in enumerate([3, 3, 2])])
    assert_close(result.log_evidence, exact.detach(), rtol=0, atol=0.3)
    second = result.trajectories["second"].detach()
    assert_close(second[0], torch.tensor([[5.0, 6, 7], [5, 6, 7], [5, 6, 6]]), rtol=0, atol=0.01)
    assert len(second[..., -1].unique()) == 5000 * B  # each particle has a draw of its own


def test_a_tuple_may_hold_a_discrete_state_under_rws_alone():
    net = Linear()

    def switching(t, z):
        return aisle.Layered(Bernoulli(0.3), lambda u: Normal(net.a * u[0], 1.0))

    def run(**options):
        likelihood = lambda t, z: net.log_likelihood(t, z[1])  # noqa: E731
        return net.run(transition=switching, log_likelihood=likelihood, batch_shape=[B], **options)

    def proposal(t, z):
        return aisle.Layered(Bernoulli(net.k), Normal(X[t], 1.0))

    spread = math.hypot(1, NOISE)
    exact = sum(p * Normal(m, spread).log_prob(X).exp() for p, m in [(0.7, 0), (0.3, 0.5)])
    result = run(proposal=proposal, estimator="rws", K=5000)
    assert_close(result.log_evidence, exact.log().sum(0), rtol=0, atol=0.3)
    for options in ({"estimator": "aisle_kl"}, {"estimator": "iwae", "proposal": None}):
        with pytest.raises(ImpossiblePairing, match=f"^{options['estimator']} .* estimator='rws'"):
            run(**{"proposal": proposal} | options)


def test_other_estimators_are_refused_by_name():
    others = [name for name in NINE if name not in ON_A_SEQUENCE]
    others += ["exclusive_kl", "reinforce", "vimco", "iwae_gdreg"]
    impostor = aisle.Estimator("rws", path_over_weight=lambda w: w.normalised)
    for estimator in [*others, aisle.estimators.vr_iwae(0.5), impostor]:
        with pytest.raises(ImpossiblePairing) as refusal:
            Linear().run(estimator=estimator)
        assert str(refusal.value).startswith(getattr(estimator, "name", estimator))
    with pytest.raises(ImpossiblePairing, match="iwae_dreg is not valid"):
        Linear().run(estimator="iwae_dreg")


def test_as_many_sequences_as_particles_do_not_pass_for_one_sequence():
    def run(log_likelihood, **options):
        transition = lambda t, z: Normal(0.0 if z is None else z / 2, 1.0)  # noqa: E731
        return aisle.estimate_sequence(transition, log_likelihood, length=T, K=B, **options)

    with pytest.raises(ValueError, match=r"Give batch_shape=\(3,\)"):
        run(Linear().log_likelihood)
    assert run(Linear().log_likelihood, batch_shape=(B,)).losses.shape == (B,)
    assert run(lambda t, z: -z.view(B).square()).losses.shape == ()


@pytest.mark.parametrize("estimator", ROWS)
def test_the_weights_sum_to_one_however_low_the_likelihood(estimator):
    net, shift = Linear(), torch.zeros((), requires_grad=True)
    result = net.run(
        log_likelihood=lambda t, z: net.log_likelihood(t, z) + shift - 1e30, estimator=estimator
    )
    assert_close(result.weights.sum(0), torch.ones(B))
    assert torch.autograd.grad(-result.loss, shift)[0].item() == pytest.approx(T)


class WithoutExpand(TransformedDistribution):
    def __init__(self, normal):
        super().__init__(normal, [])


@pytest.mark.parametrize("estimator", ROWS)
@pytest.mark.parametrize("layered", [False, True])
def test_a_distribution_needs_no_expand(layered, estimator):
    net, slopes = Linear(), []
    pack, unpack = (aisle.Layered, lambda z: z and z[0]) if layered else (lambda same: same,) * 2
    for wrap in (WithoutExpand, lambda normal: normal):
        torch.manual_seed(0)
        result = net.run(
            transition=lambda t, z: pack(net.transition(t, unpack(z))),
            log_likelihood=lambda t, z: net.log_likelihood(t, unpack(z)),
            proposal=lambda t, z, wrap=wrap: pack(wrap(net.proposal(t, unpack(z)))),
            estimator=estimator,
        )
        slopes.append(gradient(result.loss, net))
    assert_close(*slopes)


def test_lengths_may_be_a_list_or_an_array():
    lengths, losses = torch.tensor([T, 1, 4]), []
    for length in (lengths, lengths.tolist(), lengths.numpy()):
        torch.manual_seed(0)
        losses.append(Linear().run(length=length).losses.tolist())
    assert losses[0] == losses[1] == losses[2]


def later(distribution):
    return lambda t, z: Normal(torch.zeros(B), 1.0) if z is None else distribution(z)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"log_likelihood": lambda t, z: z.sum(-1, keepdim=True)}, r"returned shape \(5, 1\)"),
        ({"log_likelihood": lambda t, z: 0.0}, "must return a tensor"),
        ({"log_likelihood": lambda t, z: z.mul_(2)}, "in place"),
        ({"transition": later(lambda z: Normal(z.mul_(2), 1.0))}, "in place"),
        ({"transition": later(lambda z: Normal(z[..., None], 1.0))}, "step 1, transition has"),
        ({"proposal": later(lambda z: Normal(z[:, 0], 1.0))}, "step 1, proposal has"),
        ({"proposal": lambda t, z: Normal(torch.zeros(K, B), 1.0), "batch_shape": [B]}, "step 0"),
        ({"proposal": later(lambda z: Independent(Normal(z, 1.0), 1))}, "event shape"),
        ({"proposal": later(lambda z: Normal(nn.functional.dropout(z), 1.0))}, "two different"),
        ({"proposal": lambda t, z: aisle.Layered(Normal(X[t], 1.0))}, "same layers"),
        ({"transition": lambda t, z: aisle.Layered(Normal(X[t], 1.0))}, "same layers"),
        ({"proposal": lambda t, z: WithoutExpand(Normal(X[t, :1], 1.0))}, "has no expand"),
        ({"proposal": lambda t, z: None}, "proposal must return a distribution"),
        ({"transition": Normal(0.0, 1.0)}, "transition must be a function"),
        ({"proposal": None, "proposal_memory": lambda t, z, g: X[0]}, "needs a proposal"),
        (
            {"proposal": lambda t, z, g: Normal(0.0, 1.0), "proposal_memory": lambda t, z, g: X},
            "must begin with the batch",
        ),
        ({"length": 0}, "at least 1"),
        ({"length": torch.tensor([1, 0, 2])}, "at least 1"),
        ({"length": torch.ones(B)}, "whole numbers"),
        ({"length": torch.tensor([2, 3])}, "does not expand"),
        ({"length": torch.tensor([2]), "batch_shape": (B,)}, "length has shape"),
        ({"batch_shape": B}, "must be a tuple"),
        ({"resample_below": 8}, "fraction of K"),
        ({"ess_target": 0.8}, "ess_target"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Linear().run(**changes)


def test_a_further_loss_on_the_states_is_refused():
    result = Linear().run()
    for states in (result.particles, result.trajectories):
        with pytest.raises(RuntimeError, match=r"no true gradient.*\. Detach the states"):
            (result.loss + states.mean()).backward(retain_graph=True)


def test_scoring_gives_the_training_value_and_need_not_keep_the_states():
    net = Linear()
    trained = net.run()
    torch.manual_seed(0)
    with torch.inference_mode():
        scored = net.run(keep_trajectories=False)
    assert_close(scored.log_evidence, trained.log_evidence)
    with pytest.raises(ValueError, match="keep_trajectories"):
        scored.trajectories  # noqa: B018


@pytest.mark.parametrize("estimator", ["rws", "iwae"])
def test_no_value_is_read_off_the_device(estimator):
    net = Linear(X.to("meta")).to("meta")  # whose tensors have no values to read
    net.run(estimator=estimator, length=2).loss.backward()
    assert net.a.grad.is_meta


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.lists(st.sampled_from([0, 1e-30, 0.01, 0.3, 1, 7]), min_size=1, max_size=20).filter(any))
def test_each_particle_gets_its_share_of_children_to_within_one(sizes):
    weights = torch.tensor(sizes, dtype=torch.float32)
    weights = (weights / weights.sum())[:, None].expand(-1, 2)
    parents = systematic(weights, torch.tensor([True, False]))
    children = parents.flatten().bincount(minlength=weights.numel()).view(-1, 2)
    assert (children[:, 1] == 1).all() and not children[weights[:, 0] == 0, 0].any()
    assert ((children[:, 0] - len(sizes) * weights[:, 0]).abs() < 1.001).all()
