"""Two wrong ways to fit a global latent, and the right answers by estimate_hierarchy."""

import pytest
import torch
from torch import nn
from torch.distributions import Categorical, Normal

import aisle
from aisle.inference.estimators.base import ImpossiblePairing

PRIOR, REPLICATES = Normal(0.0, 1.0), 8


def fitted_sd(loss_for, x, steps=80):
    """q(g)'s sd after training, over replicates. The local proposal starts off the posterior."""
    torch.manual_seed(0)
    phi = torch.tensor([0.0, -1.5, 0.3, 0.0])[:, None].repeat(1, REPLICATES).requires_grad_()
    optimiser = torch.optim.Adam([phi], lr=0.15, betas=(0.5, 0.9))

    def local_q(g):
        return Normal(g[..., None] + phi[2, :, None] * (x - g[..., None]), phi[3, :, None].exp())

    for _ in range(steps):
        optimiser.zero_grad()
        loss_for(Normal(phi[0], phi[1].exp()), local_q).backward()
        optimiser.step()
        optimiser.param_groups[0]["lr"] *= 0.09 ** (1 / steps)
    return phi[1].exp().mean().item()


def groups_of(x, sd=1.0):
    """z ~ N(g, sd²) and x ~ N(z, sd²), so the posterior precision of g is 1 + len(x) / (2 sd²)."""
    return lambda z, g: Normal(g[..., None], sd).log_prob(z) + Normal(z, sd).log_prob(x)


def by_two_levels(x, sd, name):
    def loss_for(q, local_q):
        parts = PRIOR.log_prob, q, groups_of(x, sd), local_q
        return aisle.estimate_hierarchy(*parts, K=16, local_K=4, estimator=name).loss

    # The bound is flatter near its optimum than the divergence is.
    return fitted_sd(loss_for, x, steps=300 if name == "iwae_dreg" else 80)


VALID = ["aisle_kl", *(pytest.param(n, marks=pytest.mark.slow) for n in ("rws", "iwae_dreg"))]
HUNDRED = PRIOR.icdf((torch.arange(100) + 0.5) / 100)
TEN = 2**0.5 * HUNDRED[5::10]


def test_a_scaled_mini_batch_widens_the_posterior():
    def loss_for(q, _):
        rows = HUNDRED[torch.rand(REPLICATES, 100).argsort()[:, :10]]

        def log_joint(g):
            return PRIOR.log_prob(g) + 10 * Normal(g[..., None], 1.0).log_prob(rows).sum(-1)

        return aisle.estimate(log_joint, q, K=16).loss

    assert fitted_sd(loss_for, HUNDRED) > 0.2


@pytest.mark.parametrize("name", VALID)
def test_all_the_groups_give_the_mini_batchs_model_its_posterior(name):
    assert by_two_levels(HUNDRED, 0.5**0.5, name) == pytest.approx(101**-0.5, rel=0.05)


@pytest.mark.parametrize("name", VALID)
def test_two_levels_give_the_nested_model_its_posterior(name):
    assert by_two_levels(TEN, 1.0, name) == pytest.approx(6**-0.5, rel=0.05)


def rough(g):
    return Normal(0.3 * g[..., None] + TEN / 2, 1.0)


def nested(mean, outer=(), inner=(), local_q=rough, use=lambda result: -result.losses):
    def log_joint(g):
        options = {"K": 3, **dict(inner)}
        result = aisle.estimate(lambda z: groups_of(TEN)(z, g), local_q(g), **options)
        value = PRIOR.log_prob(g) + use(result).sum(-1)
        return (value, None) if "has_aux" in outer else value

    return aisle.estimate(log_joint, Normal(mean, 0.5), **{"K": 4, **dict(outer)}).loss


def leaf():
    return torch.tensor(0.3, requires_grad=True)


def logits_of(g):
    return Categorical(logits=g[..., None, None] * torch.ones(10, 1) * torch.arange(2.0))


WRONG = [
    {},
    {"inner": {"estimator": "iwae_dreg"}},
    {"inner": {"estimator": "rws"}, "outer": {"estimator": "iwae"}},
    {"inner": {"estimator": "vimco"}, "local_q": logits_of},
    {"inner": {"K": 1}},
    {"outer": {"K": 1}},
    {"outer": {"estimator": "elbo"}},
    {"outer": {"estimator": "iwae_dreg", "has_aux": True}},
]
RIGHT = [
    {"inner": {"estimator": "iwae"}},
    {"local_q": lambda g: rough(g.detach())},
    {"local_q": lambda g: Normal(leaf() + TEN / 2, 1.0).expand((4, 10))},
    {"local_q": lambda g: Normal((g[..., None] + TEN) / 2, 0.5**0.5)},
    {"outer": {"estimator": "rws"}},
    {"outer": {"estimator": "rws", "has_aux": True}},
    {"outer": {"K": 1}, "inner": {"K": 1}},
    {"outer": {"K": 1}, "inner": {"estimator": "iwae_dreg"}},
    {"outer": {"estimator": "exclusive_kl"}, "inner": {"estimator": "iwae_dreg"}},
    {"outer": {"estimator": "elbo"}, "inner": {"estimator": "iwae_dreg"}},
    {"use": lambda result: 0 * result.ess},
]


def problems(case):
    module = nn.ParameterList([leaf()])
    found = aisle.check_gradients(lambda _: nested(module[0], **case), module)
    return [problem for problem in found if "estimate_hierarchy" in problem]


@pytest.mark.parametrize("case", WRONG)
def test_a_nested_call_that_misleads_the_outer_draw_is_refused(case):
    with pytest.raises(ImpossiblePairing, match=r"Use aisle\.estimate_hierarchy"):
        nested(leaf(), **case)
    with torch.no_grad():
        assert nested(leaf(), **case).isfinite()


@pytest.mark.parametrize("case", RIGHT)
def test_other_nested_calls_run(case):
    (slope,) = torch.autograd.grad(nested(mean := leaf(), **case), mean)
    assert slope.isfinite() and slope != 0


@pytest.mark.slow
def test_check_gradients_tells_the_two_apart():
    assert problems(WRONG[0]) and not problems(RIGHT[0]) and not problems(RIGHT[1])


def test_a_call_two_deep_is_seen():
    def log_joint(g):
        def middle(h):
            inner = aisle.estimate(lambda z: groups_of(TEN)(z, g), rough(g), K=3)
            return PRIOR.log_prob(h) - inner.losses.sum(-1)

        return -aisle.estimate(middle, PRIOR.expand((4,)), K=2, estimator="iwae").losses

    with pytest.raises(ImpossiblePairing, match="estimate_hierarchy"):
        aisle.estimate(log_joint, Normal(leaf(), 0.5), K=4)


def test_iwae_inside_has_the_gradient_of_two_levels():
    mean = leaf()
    torch.manual_seed(1)
    found = nested(mean, outer={"estimator": "iwae"}, inner={"estimator": "iwae"})
    torch.manual_seed(1)
    parts = PRIOR.log_prob, Normal(mean, 0.5), groups_of(TEN), rough
    expected = aisle.estimate_hierarchy(*parts, K=4, local_K=3, estimator="iwae").loss
    torch.testing.assert_close(*(torch.autograd.grad(loss, mean) for loss in (found, expected)))
