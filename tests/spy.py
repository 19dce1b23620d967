"""A model whose every result is known exactly, and which records the rows that it is shown.

Its proposal is its posterior, so every weight is p(x), and log p(x) = Σ x + drift. The drift's
gradient is always 1, so Adam raises it by exactly the rate at each step.
"""

import sys
from typing import NamedTuple

import torch
from torch import nn
from torch.distributions import Independent, Normal

SETTINGS = (
    "model=factor model._target_=spy.Model proposal._target_=spy.Proposal D=null K=3 device=cpu"
)
# The latents' means are these multiples of the first column.
SLOPES = torch.tensor([0.05, 0.09, 0.12, 2.0])


class Call(NamedTuple):
    training: bool
    K: int
    x: torch.Tensor
    differentiated: bool


CALLS = []


def watch(workspace, arguments):
    """The run that these overrides make, and each call of its model."""
    workspace.train(f"{SETTINGS} {arguments}")
    # A sweep loads this module afresh if an earlier test's files have changed.
    return workspace.runs()[-1], list(sys.modules[__name__].CALLS)


def exact_posterior(x, shift=0.0):
    return Independent(Normal(x[:, :1] * SLOPES.to(x) + shift, 1.0), 1)


class Model(nn.Module):
    def __init__(self, data=None):
        super().__init__()
        CALLS.clear()  # those of the trial model, which comes before the run's
        self.drift = nn.Parameter(torch.zeros(()))
        if data is not None:
            self.register_buffer("moments", torch.stack([data.mean, data.std]))

    def log_joint(self, z, x):
        CALLS.append(Call(self.training, len(z), x.clone(), torch.is_grad_enabled()))
        return exact_posterior(x).log_prob(z) + x.sum(-1) + self.drift

    def metrics(self, proposal, x):
        return {"drift": self.drift.item()}

    def simulate(self, N):
        return torch.randn(N, 2)


class Proposal(nn.Module):
    def __init__(self):
        super().__init__()
        self.idle = nn.Parameter(torch.zeros(()))

    def forward(self, x):
        return exact_posterior(x, 0 * self.idle)
