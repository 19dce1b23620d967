"""A point mass in a proposal gets its true gradient, or is refused."""

import pyro.distributions
import pytest
import torch
from torch import distributions as D

import aisle


class Spike(D.Distribution):
    """A user's own point mass, whose log_prob does not look at z."""

    has_rsample, support = True, D.constraints.real

    def __init__(self, at):
        self.at = at
        super().__init__(at.shape, validate_args=False)

    def rsample(self, sample_shape=()):
        return self.at.expand((*sample_shape, *self.at.shape))

    def log_prob(self, z):
        return torch.zeros_like(z)


class Pair:
    def __init__(self, at):
        self.at, self.noise = at, D.Normal(0.0, 1.0)

    def rsample(self, shape):
        return self.noise.rsample(shape), self.at.expand(shape)

    def log_prob(self, z):
        return self.noise.log_prob(z[0])


Delta, STANDARD = pyro.distributions.Delta, D.Normal(0.0, 1.0)
PROPOSALS = {
    "pyro": Delta,
    "own": Spike,
    "independent": lambda at: D.Independent(Delta(at[None]), 1),
    "transformed": lambda at: D.TransformedDistribution(Spike(at / 2), D.AffineTransform(0, 2)),
    "layer": lambda at: aisle.Layered(STANDARD, Delta(at)),
    "conditional": lambda at: aisle.Layered(STANDARD, lambda z: Delta(at + 0 * z[0])),
    "strata": lambda at: aisle.Stratified(Delta(at), Delta(at)),
    "part": Pair,
}


def log_joint(z):
    """Its slope is 1 at the point 0."""
    last = z[1] if isinstance(z, tuple) else z.reshape(-1)
    return -((last - 1) ** 2) / 2 + (STANDARD.log_prob(z[0]) if isinstance(z, tuple) else 0)


@pytest.mark.parametrize("kind", PROPOSALS)
def test_a_learned_point_is_right_or_refused(kind):
    for estimator in ("iwae", "aisle_kl"):
        at = torch.zeros((), requires_grad=True)
        aisle.estimate(log_joint, PROPOSALS[kind](at), K=8, estimator=estimator).loss.backward()
        assert at.grad.item() == pytest.approx(-1)
    for estimator in ("rws",) if kind == "strata" else ("iwae_dreg", "rws"):
        for K in (2, 8) if kind == "strata" else (1, 8):
            with pytest.raises(ValueError, match=r"point mass.*parameter of the model"):
                aisle.estimate(log_joint, PROPOSALS[kind](at), K=K, estimator=estimator)


@pytest.mark.parametrize("kind", PROPOSALS)
def test_a_point_that_needs_no_gradient_is_allowed(kind):
    fixed, learned = (PROPOSALS[kind](torch.zeros((), requires_grad=g)) for g in (False, True))
    result = aisle.estimate(log_joint, fixed, K=8, estimator="rws")
    assert result.log_evidence == pytest.approx(aisle.log_evidence(log_joint, learned, K=8).item())


@pytest.mark.parametrize("estimator", ["iwae_dreg", "rws"])
def test_a_hierarchy_refuses_it(estimator):
    at = torch.zeros((), requires_grad=True)
    for top, local in ((Delta(at), lambda x: D.Normal(x, 1.0)), (STANDARD, Delta)):
        with pytest.raises(ValueError, match="point mass"):
            aisle.estimate_hierarchy(
                STANDARD.log_prob,
                top,
                lambda z, g: -((z - g[..., None]) ** 2),
                lambda g, local=local: local(at.expand(*g.shape, 3)),
                K=4,
                local_K=2,
                estimator=estimator,
            )


def test_a_sequence_gets_it_right_or_refuses_it():
    at = torch.zeros((), requires_grad=True)

    def loss(estimator):
        return aisle.estimate_sequence(
            lambda t, z: STANDARD,
            lambda t, z: -((z - 1) ** 2) / 2,
            lambda t, z: Spike(at) if t == 2 else STANDARD,
            length=3,
            K=4,
            estimator=estimator,
        ).loss

    assert torch.autograd.grad(loss("aisle_kl"), at)[0].item() == pytest.approx(-1)
    with pytest.raises(ValueError, match="point mass"):
        loss("rws")


@pytest.mark.parametrize("estimator", ["iwae_dreg", "rws"])
def test_a_fixed_function_of_an_earlier_layer_changes_nothing(estimator):
    def slope(target, layers):
        torch.manual_seed(0)
        mean = torch.zeros((), requires_grad=True)
        q = aisle.Layered(D.Normal(mean, 1.0), *layers)
        return torch.autograd.grad(aisle.estimate(target, q, K=8, estimator=estimator).loss, mean)

    found = slope(lambda z: -z[1], [lambda z: Delta(z[0].exp())])
    torch.testing.assert_close(found, slope(lambda z: -z[0].exp(), []))
