"""Measure the memory and time of one gradient at a large K, whole and in checkpointed chunks."""

import sys
from collections.abc import Callable
from functools import partial

import pandas as pd
import torch
from timing import cpu_seconds, peak_bytes, publish
from torch import Tensor, nn
from torch.distributions import Bernoulli, Independent, Normal
from torch.utils.checkpoint import checkpoint

import aisle

torch.manual_seed(0)
torch.set_num_threads(1)
ROWS, D, CHUNK = 8, 20, 50
X = torch.rand(ROWS, 784).round()
decoder = nn.Sequential(
    nn.Linear(D, 200), nn.Tanh(), nn.Linear(200, 200), nn.Tanh(), nn.Linear(200, 784)
)
phi = torch.zeros(2, ROWS, D, requires_grad=True)


def log_joint(z: Tensor) -> Tensor:
    return Normal(0.0, 1.0).log_prob(z).sum(-1) + Bernoulli(logits=decoder(z)).log_prob(X).sum(-1)


def chunked(z: Tensor) -> Tensor:
    return torch.cat([checkpoint(log_joint, part, use_reentrant=False) for part in z.split(CHUNK)])


def gradient(density: Callable[[Tensor], Tensor], estimator: str, K: int) -> Tensor:
    torch.manual_seed(1)
    q = Independent(Normal(phi[0], phi[1].exp()), 1)
    loss = aisle.estimate(density, q, K=K, estimator=estimator).loss
    return torch.cat([g.flatten() for g in torch.autograd.grad(loss, [phi, *decoder.parameters()])])


def measure(estimator: str, K: int) -> dict[str, str]:
    runs: list = [partial(gradient, density, estimator, K) for density in (log_joint, chunked)]
    expected, found = (run() for run in runs)
    assert (found - expected).norm() < 1e-3 * expected.norm()
    whole, chunks = (peak_bytes(run) / 1e6 for run in runs)
    seconds = cpu_seconds(runs, rounds=3)
    return {
        "whole (MB)": f"{whole:.0f}",
        "in chunks (MB)": f"{chunks:.0f}",
        "chunks / whole, memory": f"{chunks / whole:.2f}×",
        "chunks / whole, time": f"{seconds[1] / seconds[0]:.2f}×",
    }


if __name__ == "__main__":
    cases = [(name, K) for name in ("iwae_dreg", "exclusive_kl") for K in (200, 2000)]
    rows = {f"`{name}`, K={K}": measure(name, K) for name, K in cases}
    publish("large K", pd.DataFrame(rows).T, "--write" in sys.argv)
