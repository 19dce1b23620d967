"""Small models that the tests copy into a user's folder, each with one habit."""

import sys
from pathlib import Path

import numpy as np
import torch
from torch import nn
from torch.distributions import Normal


class Proposal(nn.Module):
    def __init__(self):
        super().__init__()
        self.linear = nn.Linear(1, 1)

    def forward(self, x):
        return Normal(self.linear(x[:, :1])[:, 0], 1.0)


class Shifted(nn.Module):
    """z ~ N(0, 1) and x ~ N(z + shift, 1). It simulates from its own parameter."""

    def __init__(self, clip: float | None = 0.1, note: str | None = None):
        super().__init__()
        with Path("built.log").open("a") as log:
            log.write("x")
        self.shift = nn.Parameter(self.start())

    def start(self):
        return 3 * torch.randn(())

    def log_joint(self, z, x):
        return Normal(0.0, 1.0).log_prob(z) + Normal(z + self.shift, 1.0).log_prob(x[:, 0])

    def simulate(self, N):
        return self.shift + 2**0.5 * torch.randn(N, 1)

    def metrics(self, proposal, x):
        return {"shift": self.shift, "data_mean": x.mean()}


class FromZero(Shifted):
    def start(self):
        return torch.zeros(())


class FromAfar(FromZero):
    def simulate(self, N):
        return 1 + 2**0.5 * torch.randn(N, 1)


class FromNumPy(Shifted):
    def start(self):
        return torch.tensor(np.random.normal(0, 3))


class KeepsTruth(Shifted):
    def simulate(self, N):
        self.truth = self.shift.detach()
        return super().simulate(N)

    def metrics(self, proposal, x):
        return super().metrics(proposal, x) | {"truth": self.truth}


class DrawsTruthWhenBuilt(KeepsTruth):
    def __init__(self):
        super().__init__()
        self.truth = 3 * torch.randn(())

    def simulate(self, N):
        return self.truth + 2**0.5 * torch.randn(N, 1)


class SetsItselfToTheTruth(KeepsTruth):
    def simulate(self, N):
        self.shift.fill_(4.0)
        self.truth = torch.tensor(4.0)
        return self.shift + torch.tensor(np.random.normal(0, 2**0.5, (N, 1))).float()


class Scored(Shifted):
    def metrics(self, proposal, x):
        return {"top@1": 1, "top%1": 2, "top_1": 3, "error (%)": 4, "ess": -5, "step": 6, "K": 7}


class Exits(Shifted):
    def log_joint(self, z, x):
        return sys.exit(0) if len(z) == 2 else super().log_joint(z, x)


class UndefinedWhenScored(Shifted):
    def log_joint(self, z, x):
        return super().log_joint(z, x) * (torch.nan if len(z) == 20 else 1)


class WithHelpers(Shifted):
    """Its `prior` and `log_likelihood` are helpers, which do not sum to `log_joint`."""

    def prior(self, x):
        return Normal(0.0, 1.0)

    def log_likelihood(self, z, x):
        return Normal(z + self.shift, 1.0).log_prob(x[:, 0])

    def log_joint(self, z, x):
        return self.prior(x).log_prob(z) + 2 * self.log_likelihood(z, x)


class Wider(WithHelpers):
    def prior(self, x):
        return Normal(0.0, 2.0)
