"""Time `SVI.step` on Pyro VAEs with `aisle.pyro.ELBO`, beside Pyro's vectorised `RenyiELBO`.

The encoder and the decoder have one hidden layer each. Times are the process's CPU time on one
thread, with Adam's update, and with Pyro's validation on, as it is by default. Pass --write to put
the table in the docs.
"""

import sys
import warnings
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
LARGE, MEDIUM, SMALL = (784, 400, 50, 128, 16), (784, 200, 20, 32, 8), (64, 32, 4, 32, 8)
CASES = {
    "large": (LARGE, "normal"),
    "medium": (MEDIUM, "normal"),
    "small": (SMALL, "normal"),
    "medium, with Beta latents": (MEDIUM, "beta"),
    "medium, with Dirichlet latents": (MEDIUM, "dirichlet"),
    "medium, in two levels": (MEDIUM, "two levels"),
    "medium, in a loop": (MEDIUM, "loop"),
}


def latent(kind: str, a: Tensor, b: Tensor) -> Any:
    if kind == "beta":
        return dist.Beta(1 + a.exp(), 1 + b.exp()).to_event(1)
    if kind == "dirichlet":
        return dist.Dirichlet(a.exp() + b.exp())
    return dist.Normal(a, b.exp()).to_event(1)


def measure(size: tuple[int, ...], kind: str) -> dict[str, str]:
    pixels, hidden, latents, rows, K = size
    pyro.clear_param_store()
    encoder, decoder = (
        nn.Sequential(nn.Linear(start, hidden), nn.Softplus(), nn.Linear(hidden, end))
        for start, end in ((pixels, 2 * latents), (latents, pixels))
    )
    zeros = torch.zeros(latents)

    def model(x: Tensor) -> None:
        pyro.module("decoder", decoder)
        centre = zeros
        if kind == "two levels":
            centre = pyro.sample("centre", latent(kind, zeros, zeros))
        with pyro.plate("data", len(x)):
            z = pyro.sample("z", latent(kind, centre, zeros))
            if kind == "loop":
                z.max().item()  # which vmap cannot do
            pyro.sample("x", dist.Bernoulli(logits=decoder(z)).to_event(1), obs=x)

    def guide(x: Tensor) -> None:
        pyro.module("encoder", encoder)
        if kind == "two levels":
            pyro.sample("centre", latent(kind, pyro.param("middle", zeros.clone()), zeros - 2))
        with pyro.plate("data", len(x)):
            pyro.sample("z", latent(kind, *encoder(x).chunk(2, -1)))

    x = (torch.rand(rows, pixels) < 0.2).float()
    # Two levels decode K times K draws of each row.
    draws = K * K if kind == "two levels" else K
    losses: list[Any] = [RenyiELBO(num_particles=draws, vectorize_particles=True)]
    losses += [ELBO(K=K, estimator=name) for name in ESTIMATORS]
    adam = pyro.optim.Adam({"lr": 1e-4})
    steps: list[Any] = [partial(SVI(model, guide, adam, loss).step, x) for loss in losses]
    cpu_seconds(steps, rounds=3)  # the first steps make the parameters and check the model
    theirs, *ours = cpu_seconds(steps, rounds=21 if rows * draws > 1000 else 61)
    ratios = {
        f"`{name}`": f"{own / theirs:.2f}×" for name, own in zip(ESTIMATORS, ours, strict=True)
    }
    return {"`RenyiELBO`": f"{theirs * 1e3:.1f} ms"} | ratios


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "This program cannot run under")
    torch.manual_seed(0)
    torch.set_num_threads(1)
    table = pd.DataFrame({name: measure(*case) for name, case in CASES.items()}).T
    publish("pyro-step", table, "--write" in sys.argv, "pyro")
