"""The CPU stands in for a GPU here: its samplers raise wherever a GPU's would trip an assert."""

import math

import pytest
import torch
from torch.distributions import Bernoulli, Categorical, Normal, Poisson
from workspace import write_images

from aisle.inference.estimate import estimate
from aisle.inference.guards import invalid_draws as draw_guard
from aisle.inference.posterior.importance import posterior
from aisle.inference.proposals.layered import Layered
from aisle.models.belief_net import SigmoidBeliefNet
from aisle.models.mixture import _pick, _pick_by_mask

UNCHECKED = {"validate_args": False}
PROPOSALS = {
    "categorical": lambda p: Categorical(probs=torch.stack([p, 1 - p], -1), **UNCHECKED),
    "bernoulli": lambda p: Bernoulli(probs=p, **UNCHECKED),
    "poisson": lambda p: Poisson(p, **UNCHECKED),
    "layered": lambda p: Layered(
        Normal(torch.zeros(2), 1.0), lambda z: Bernoulli(probs=p + 0 * z[0], **UNCHECKED)
    ),
}


def act_as_gpu(monkeypatch):
    monkeypatch.setattr(draw_guard, "_gpu_in_use", lambda: True)
    monkeypatch.setattr(draw_guard, "_on_gpu", lambda _: True)


def flat(_):
    return torch.zeros(5, 2)


@pytest.mark.parametrize("bad", [math.nan, -0.5])  # log_prob can be finite at −0.5
@pytest.mark.parametrize("name", PROPOSALS)
def test_an_invalid_proposal_gives_nan_and_never_reaches_the_sampler(monkeypatch, name, bad):
    p = torch.tensor([0.3, bad], requires_grad=True)
    with pytest.raises(RuntimeError):
        estimate(flat, PROPOSALS[name](p), K=5, estimator="rws")
    act_as_gpu(monkeypatch)
    result = estimate(flat, PROPOSALS[name](p), K=5, estimator="rws")
    result.loss.backward()
    assert result.loss.isnan() and p.grad.isnan().any()
    particles = posterior(flat, PROPOSALS[name](p), K=5)
    with pytest.raises(ValueError, match="weights are NaN"):
        particles.resample(1)


@pytest.mark.parametrize("name", PROPOSALS)
def test_valid_draws_and_the_random_stream_are_untouched(monkeypatch, name):
    def draw():
        torch.manual_seed(0)
        particles = posterior(flat, PROPOSALS[name](torch.tensor([0.3, 1.0])), K=5)
        return particles.particles, particles.log_weights, torch.get_rng_state()

    plain = draw()
    act_as_gpu(monkeypatch)
    torch.testing.assert_close(draw(), plain, rtol=0, atol=0)


@pytest.mark.parametrize(
    "draw",
    [
        lambda p: p.bernoulli(),
        lambda p: torch.bernoulli(input=p),
        lambda p: torch.empty(2).bernoulli_(p),
        lambda p: torch.empty(2).bernoulli_(p=p),
        lambda p: p.multinomial(1),
        lambda p: torch.multinomial(torch.zeros(2), 1),
    ],
)
def test_each_spelling_of_a_draw_is_guarded(monkeypatch, draw):
    act_as_gpu(monkeypatch)
    with draw_guard.watching_draws() as guard:
        draw(torch.tensor([0.5, math.inf]))
    assert not guard.all_valid()


def test_a_diverged_cell_fails_alone(workspace, monkeypatch):
    act_as_gpu(monkeypatch)
    small = "N=40 batch_size=10 steps=8 evaluation_K=5 device=cpu"
    workspace.train(f"-m model=mixture estimator=rws optimiser.rate=1e38,0.01 {small}", code=1)
    diverged, healthy = workspace.runs()
    assert (diverged.status, healthy.status) == ("FAILED", "FINISHED")
    assert any("the bound is NaN" in tag for tag in diverged.tags.values())


def test_an_invalid_draw_in_an_export_leaves_it_out(workspace, monkeypatch):
    def sample_latents(model, count):
        return (torch.full((count, 2), math.nan).bernoulli(),)

    act_as_gpu(monkeypatch)
    monkeypatch.setattr(SigmoidBeliefNet, "sample_latents", sample_latents)
    settings = f"model=sigmoid_belief_net estimator=rws D=2 steps=1 device=cpu {write_images()}"
    assert "NaN or out of range" in workspace.train(settings)
    assert "samples.png" not in workspace.store.file_sizes(workspace.runs()[0])


def test_the_mixtures_mask_agrees_with_gather_and_is_nan_out_of_range():
    values = torch.tensor([0.5, -math.inf, 2.0], requires_grad=True)
    index, upstream = torch.randint(3, (4, 5)), torch.randn(4, 5)
    both = [pick(values, index) for pick in (_pick, _pick_by_mask)]
    assert torch.equal(*both)
    torch.testing.assert_close(*(torch.autograd.grad(v, values, upstream) for v in both))
    assert _pick_by_mask(values, torch.tensor([-1, 3])).isnan().all()
