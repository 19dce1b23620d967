import pytest
import torch
from gaussian_problems import fused_noise
from torch.distributions import Normal

from aisle.inference.guards.point_mass import CONFIRMING_DRAWS
from aisle.streams import Stream


@pytest.fixture
def replay(monkeypatch):
    def use_fused_noise(steps, stream=Stream.PARTICLES):
        steps = iter(steps)

        def rsample(self, shape):
            if shape == (CONFIRMING_DRAWS,):  # one replayed draw looks like a point mass
                return self.loc + self.scale * torch.randn(*shape, *self.loc.shape)
            noise = fused_noise(shape[0], *self.loc.shape, next(steps), stream=stream)
            return self.loc + self.scale * noise

        monkeypatch.setattr(Normal, "rsample", rsample)

    return use_fused_noise
