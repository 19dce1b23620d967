"""A user's models, proposals and optimisers whose state is more than dense parameters."""

import random
from fractions import Fraction

import numpy as np
import torch
from own import Model, Proposal
from torch import nn
from torch.distributions import Normal

import aisle


def table(scale=1.0, constant=None):
    rows = scale * (torch.randn(30, 1) + torch.randn(30, 3) + 2)
    return rows if constant is None else torch.cat([rows, torch.full((30, 1), constant)], 1)


class Sliced(Model):
    def __init__(self, copied=False):
        super().__init__()
        means = torch.zeros(3, 2)[:, 0]
        self.means = nn.Parameter(means.clone() if copied else means)


class Buffered(Model):
    def __init__(self, offset=0.0):
        super().__init__()
        self.register_buffer("offset", torch.tensor(offset))
        self.register_buffer("drawn", torch.randn(2))
        self.norm = nn.BatchNorm1d(4)

    def log_joint(self, z, x):
        self.norm(x[0].flatten(1))
        return super().log_joint(z, x) + self.offset


class Noisy(Model):
    def log_joint(self, z, x):
        return super().log_joint(z + np.random.normal() + random.random(), x)


class Counting(Model):
    def __init__(self):
        super().__init__()
        self.calls = 0

    def log_joint(self, z, x):
        self.calls += self.training
        return super().log_joint(z, x)


class SavesCount(Counting):
    def get_extra_state(self):
        return self.calls

    def set_extra_state(self, state):
        self.calls = state


class Unchecked(Model):
    """A NaN shows in its bound, where `Model` raises."""

    def log_joint(self, z, x):
        return super().log_joint(z, x) if self.means.isfinite().all() else z * self.means.sum()


class ThreeStrata(Proposal):
    def forward(self, x):
        mean = super().forward(x).mean
        return aisle.Stratified(*(Normal(mean + shift, 1.0) for shift in (-1, 0, 1)))


class WithNumPy(torch.optim.SGD):
    def step(self, closure=None):
        for group in self.param_groups:
            group["lr"] = np.sqrt(group["lr"])
            group["recent"] = np.ones(2, np.float32)
        super().step()


class WithFraction(torch.optim.SGD):
    def step(self, closure=None):
        self.param_groups[0]["share"] = Fraction(1, 3)
        super().step()


class Breaks(torch.optim.SGD):
    """Its fourth step makes the model's parameter NaN."""

    taken = 0

    def step(self, closure=None):
        super().step()
        self.taken += 1
        if self.taken == 4:
            self.param_groups[-1]["params"][-1].data.fill_(torch.nan)
