"""Fit the model of docs/pyro.md with each loss, score it exactly, and draw the page's figure."""

import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd
import pyro
import torch
from matplotlib.figure import Figure
from pyro.infer import RenyiELBO, ReweightedWakeSleep, Trace_ELBO
from torch import Tensor
from torch.distributions import LowRankMultivariateNormal

from aisle.pyro import ELBO

DOCS = Path(__file__).resolve().parents[2] / "docs"
K, RATES, SEEDS = 16, (0.01, 0.03, 0.1, 0.3, 1.0), range(5)
LOSSES: dict[str, Callable[[], Any]] = {
    "Trace_ELBO": lambda: Trace_ELBO(num_particles=K, vectorize_particles=True),
    "ReweightedWakeSleep": lambda: ReweightedWakeSleep(num_particles=K),
    "RenyiELBO": lambda: RenyiELBO(num_particles=K, vectorize_particles=True),
    "aisle, iwae_dreg": lambda: ELBO(K=K, estimator="iwae_dreg"),
}
COLOURS = ("#949494", "#029e73", "#d55e00", "#0173b2")
SCORES = {
    "model": ("The model", "nats below the maximum likelihood"),
    "guide": ("The guide", "error of its means, in posterior sds"),
}

TUTORIAL: dict[str, Any] = {}
exec(re.findall(r"```python\n(.*?)```", (DOCS / "pyro.md").read_text(), re.DOTALL)[0], TUTORIAL)
X, PEAKS = TUTORIAL["x"].double(), TUTORIAL["peaks"].double()


def log_likelihood(spread: Tensor, noise: Tensor) -> Tensor:
    marginal = LowRankMultivariateNormal(0 * X[0], PEAKS.T * spread, noise.expand(12) ** 2)
    return marginal.log_prob(X).sum()


def maximum() -> float:
    logs = torch.zeros(5, dtype=torch.float64, requires_grad=True)
    optimiser = torch.optim.LBFGS([logs], max_iter=200, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimiser.zero_grad()
        value = -log_likelihood(logs[:4].exp(), logs[4].exp())
        value.backward()
        return value

    optimiser.step(loss)
    return -loss().item()


@torch.no_grad()
def score(best: float) -> dict[str, float]:
    """The fitted model against the best one, and the guide against that model's own posterior."""
    spread, noise, encoder = (pyro.param(name).double() for name in ("spread", "noise", "encoder"))
    covariance = torch.linalg.inv(torch.diag(spread**-2) + PEAKS @ PEAKS.T / noise**2)
    errors = (X @ encoder - X @ PEAKS.T @ covariance / noise**2) / covariance.diag().sqrt()
    return {
        "model": best - log_likelihood(spread, noise).item(),
        "guide": errors.square().mean().sqrt().item(),
    }


def measure(name: str) -> pd.DataFrame:
    best, rows = maximum(), []
    for rate in RATES:
        for seed in SEEDS:
            torch.manual_seed(seed)
            start = time.process_time()
            TUTORIAL["fit"](LOSSES[name](), rate)
            seconds = time.process_time() - start
            rows.append({"loss": name, "rate": rate, "seconds": seconds} | score(best))
    return pd.DataFrame(rows)


def report(runs: pd.DataFrame) -> None:
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    for axes, (column, (title, label)) in zip(figure.subplots(1, 2), SCORES.items(), strict=True):
        for (name, own), colour in zip(runs.groupby("loss", sort=False), COLOURS, strict=True):
            table = own.groupby("rate")[column].agg(["mean", "sem"])
            axes.plot(table["mean"], color=colour, label=name)
            axes.plot(own["rate"], own[column], ".", color=colour, alpha=0.5)
            rate = table["mean"].idxmin()
            mean, se = table.loc[rate]
            print(f"{column}, {name}: {mean:.4f} ± {se:.4f} at rate {rate}")
        axes.set(title=title, xlabel="initial learning rate", ylabel=label)
        axes.set(xscale="log", yscale="log")
        axes.set_xticks(RATES, [f"{rate:g}" for rate in RATES])
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.savefig(DOCS / "figures/pyro.png", dpi=110)
    print("CPU seconds for a fit:", runs.groupby("loss")["seconds"].median().round(2).to_dict())


if __name__ == "__main__":
    torch.set_num_threads(1)
    report(pd.concat(map(measure, LOSSES)))
