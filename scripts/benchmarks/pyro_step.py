"""Time `SVI.step` on a Pyro VAE with `aisle.pyro.ELBO`, beside Pyro's vectorised `RenyiELBO`.

The encoder and the decoder have one hidden layer each. Times are the process's CPU time on one
thread, with Adam's update, and with Pyro's validation on, as it is by default. Pass --write to put
the table in the docs.
"""

import sys
from functools import partial
from typing import Any

import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, RenyiELBO
from timing import cpu_seconds, publish
from torch import Tensor, nn

from aisle.pyro import ELBO

ESTIMATORS = ("iwae", "iwae_dreg", "aisle_kl")
SIZES = [(784, 400, 50, 128, 16), (784, 200, 20, 32, 8), (64, 32, 4, 32, 8)]


def measure(pixels: int, hidden: int, latents: int, rows: int, K: int) -> dict[str, str]:
    pyro.clear_param_store()
    encoder, decoder = (
        nn.Sequential(nn.Linear(start, hidden), nn.Softplus(), nn.Linear(hidden, end))
        for start, end in ((pixels, 2 * latents), (latents, pixels))
    )

    def model(x: Tensor) -> None:
        pyro.module("decoder", decoder)
        with pyro.plate("data", len(x)):
            z = pyro.sample("z", dist.Normal(torch.zeros(latents), 1.0).to_event(1))
            pyro.sample("x", dist.Bernoulli(logits=decoder(z)).to_event(1), obs=x)

    def guide(x: Tensor) -> None:
        pyro.module("encoder", encoder)
        with pyro.plate("data", len(x)):
            loc, log_scale = encoder(x).chunk(2, -1)
            pyro.sample("z", dist.Normal(loc, log_scale.exp()).to_event(1))

    x = (torch.rand(rows, pixels) < 0.2).float()
    losses: list[Any] = [RenyiELBO(num_particles=K, vectorize_particles=True)]
    losses += [ELBO(K=K, estimator=name) for name in ESTIMATORS]
    adam = pyro.optim.Adam({"lr": 1e-4})
    steps: list[Any] = [partial(SVI(model, guide, adam, loss).step, x) for loss in losses]
    cpu_seconds(steps, rounds=2)  # the first steps make the parameters and check the model
    theirs, *ours = cpu_seconds(steps, rounds=21 if rows > 100 else 61)
    ratios = {
        f"`{name}`": f"{own / theirs:.2f}×" for name, own in zip(ESTIMATORS, ours, strict=True)
    }
    return {"`RenyiELBO`": f"{theirs * 1e3:.1f} ms"} | ratios


if __name__ == "__main__":
    torch.manual_seed(0)
    torch.set_num_threads(1)
    label = "{} pixels, {} hidden, {} latents; {} rows, K = {}"
    table = pd.DataFrame({label.format(*size): measure(*size) for size in SIZES}).T
    publish("pyro-step", table, "--write" in sys.argv, "pyro")
