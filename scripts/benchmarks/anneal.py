"""Time a leapfrog step of `aisle.anneal` beside a bare forward and backward pass of the decoder.

Usage: python scripts/benchmarks/anneal.py [--write]
"""

import sys

import pandas as pd
import torch
from timing import cpu_seconds, publish
from torch import Tensor, nn
from torch.distributions import Independent, Normal
from torch.nn.functional import binary_cross_entropy_with_logits

import aisle
from aisle.inference.annealing.anneal import PILOTS

CHAINS, LEAPFROGS, ROUNDS = 16, 5, 21
STEPS = 10  # too few for a trial run, so every pass has the same size
SHAPES = {"20-100-100-784, 50 images": (20, 100, 50), "50-200-200-784, 20 images": (50, 200, 20)}


def ratios(latents: int, hidden: int, rows: int) -> dict[str, str]:
    layers = (nn.Linear(latents, hidden), nn.Linear(hidden, hidden), nn.Linear(hidden, 784))
    decoder = nn.Sequential(layers[0], nn.Tanh(), layers[1], nn.Tanh(), layers[2])
    x = torch.bernoulli(torch.full((rows, 784), 0.2))
    q = Independent(Normal(torch.zeros(rows, latents), 1.0), 1)

    def log_likelihood(z: Tensor) -> Tensor:
        logits = decoder(z)
        losses = binary_cross_entropy_with_logits(logits, x.expand_as(logits), reduction="none")
        return -losses.sum(-1)

    def bare() -> None:
        z = q.sample((CHAINS + PILOTS,)).requires_grad_()
        for _ in range(STEPS * (LEAPFROGS + 1)):
            torch.autograd.grad(log_likelihood(z).sum(), z)

    def anneal() -> None:
        def log_joint(z: Tensor) -> Tensor:
            return log_likelihood(z) - 0.5 * z.square().sum(-1)

        aisle.anneal(log_joint, q, CHAINS, STEPS, leapfrogs=LEAPFROGS)

    theirs, ours = cpu_seconds([bare, anneal], ROUNDS)
    overhead = (LEAPFROGS + 1) / LEAPFROGS * (CHAINS + PILOTS) / CHAINS
    return {
        "for each gradient": f"{ours / theirs:.2f}×",
        "for each kept chain's leapfrog step": f"{overhead * ours / theirs:.2f}×",
    }


if __name__ == "__main__":
    torch.set_num_threads(1)
    torch.manual_seed(0)
    table = pd.DataFrame({name: ratios(*shape) for name, shape in SHAPES.items()}).T
    publish("anneal", table, "--write" in sys.argv)
