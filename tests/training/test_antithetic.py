"""The fused engine's antithetic draws."""

import pytest
import torch
from gaussian_problems import fused_noise, gaussian_problem, parameters
from scipy import stats
from torch.distributions import Normal

from aisle import estimators
from aisle.samplers import Antithetic
from aisle.training.engines.autograd import AutogradEngine
from aisle.training.engines.fused.engine import FusedEngine
from aisle.training.engines.fused.gpu import EmulatedCard


@pytest.mark.parametrize(("K", "D"), [(2, 1), (6, 3), (8, 2)])
def test_the_noise_is_mirrored_pairs_of_independent_normals(K, D):
    noise = fused_noise(K, 100, 32, D, 0, antithetic=True)
    assert torch.equal(noise[::2], -noise[1::2])
    first = noise[::2].movedim(-1, 0).reshape(K * D // 2, -1)
    assert stats.kstest(first.flatten(), "norm").pvalue > 0.01
    assert (first @ first.T / first.shape[1] - torch.eye(len(first))).abs().max() < 0.08


@pytest.mark.parametrize(
    ("estimator", "card"), [("rws", False), ("aisle_kl", True), (estimators.vr_iwae(0.5), False)]
)
def test_steps_agree_with_autograd_on_the_same_noise(monkeypatch, estimator, card):
    fused, autograd = (gaussian_problem(estimator, K=6) for _ in range(2))
    fused.sampler, steps = Antithetic(), iter(range(10))
    engine = FusedEngine(fused, EmulatedCard() if card else 1, mixed=False)
    FusedEngine.advance([engine], range(10))

    def rsample(self, shape):
        if shape != (6,):  # a guard's own draws
            return self.loc + self.scale * torch.randn(*shape, *self.loc.shape)
        return self.loc + self.scale * fused_noise(6, *self.loc.shape, next(steps), antithetic=True)

    monkeypatch.setattr(Normal, "rsample", rsample)
    AutogradEngine.advance([AutogradEngine(autograd)], range(10))
    torch.testing.assert_close(parameters(fused), parameters(autograd), atol=1e-8, rtol=0)
