"""Time `aisle.estimate_hierarchy` as each of its three sizes grows, beside the bound by hand.

The model is g ~ N(0, 1), z_i ~ N(g, τ²) and x_i ~ N(z_i, 1). Times are the process's CPU time for
the loss and its backward pass, on one thread. A second table times a whole training step on a
mini-batch, as the number of groups grows. Pass --write to put both in the docs.
"""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd
import torch
from timing import cpu_seconds, peak_bytes, publish
from torch import Tensor, nn
from torch.distributions import Normal

import aisle

torch.manual_seed(0)
torch.set_num_threads(1)
X = torch.randn(2000) * 2**0.5
tau, phi = torch.tensor(1.0, requires_grad=True), torch.tensor([0, 0.1, 0.5, 0.8]).requires_grad_()
ESTIMATORS = ("aisle_kl", "rws", "iwae", "iwae_dreg")
SIZES = [(200, 16, 16), (2000, 16, 16), (200, 160, 16), (200, 16, 160)]
BATCH, TOTALS = 100, (2_000, 200_000)


def model(groups: int) -> tuple[Any, ...]:
    x = X[:groups]
    return (
        Normal(0.0, 1.0).log_prob,
        Normal(phi[0], phi[1]),
        lambda z, g: Normal(g[:, None], tau).log_prob(z) + Normal(z, 1.0).log_prob(x),
        lambda g: Normal(torch.lerp(g[:, None], x, phi[2]), phi[3]),
    )


def by_hand(groups: int, K: int, local_K: int) -> Tensor:
    """Plain autograd of the bound, which is `iwae`'s gradient."""
    log_prior, q, log_groups, local_q = model(groups)
    g = q.rsample((K,))
    local = local_q(g)
    z = local.rsample((local_K,))
    each = (log_groups(z, g) - local.log_prob(z)).logsumexp(0)
    return -(log_prior(g) - q.log_prob(g) + each.sum(-1)).logsumexp(0)


def with_aisle(name: str, groups: int, K: int, local_K: int) -> Tensor:
    return aisle.estimate_hierarchy(*model(groups), K=K, local_K=local_K, estimator=name).loss


def gradient(loss: Any, *size: int) -> Tensor:
    torch.manual_seed(1)
    return torch.cat([part.flatten() for part in torch.autograd.grad(loss(*size), [tau, phi])])


def measure(*size: int) -> dict[str, str]:
    ways = {f"`{name}`": partial(with_aisle, name) for name in ESTIMATORS}
    runs: dict[str, Any] = {
        name: partial(gradient, way, *size) for name, way in (ways | {"by hand": by_hand}).items()
    }
    ours, theirs = runs["`iwae`"](), runs["by hand"]()
    assert (ours - theirs).norm() < 1e-2 * theirs.norm()
    seconds = cpu_seconds(list(runs.values()), rounds=21)
    return {
        name: f"{own * 1e3:.1f} ms, {peak_bytes(run) / 1e6:.1f} MB"
        for (name, run), own in zip(runs.items(), seconds, strict=True)
    } | {"`iwae` / by hand": f"{seconds[ESTIMATORS.index('iwae')] / seconds[-1]:.2f}×"}


def training_step(total: int, batch: int | None, table: str | None) -> Callable[[], None]:
    """Choose the groups, and update. A "dense" or "sparse" table holds two numbers for each."""
    data = torch.randn(total) * 2**0.5
    log_tau, top, local = (nn.Parameter(torch.tensor(v)) for v in (0.0, [0.0, -3.0], [0.5, 0.0]))
    own = nn.Embedding.from_pretrained(torch.zeros(total, 2), False, sparse=table == "sparse")
    optimisers: list[Any] = [torch.optim.Adam([log_tau, top, local])]
    if table:
        kind = torch.optim.SparseAdam if table == "sparse" else torch.optim.Adam
        optimisers.append(kind(own.parameters()))

    def step() -> None:
        chosen = torch.randint(total, (batch,)) if batch else torch.arange(total)
        x = data[chosen]
        shift, log_sd = own(chosen).T if table else (local[0] * x, local[1])
        aisle.estimate_hierarchy(
            Normal(0.0, 1.0).log_prob,
            Normal(top[0], top[1].exp()),
            lambda z, g: Normal(g[:, None], log_tau.exp()).log_prob(z) + Normal(z, 1.0).log_prob(x),
            lambda g: Normal(g[:, None] / 2 + shift, log_sd.exp()),
            K=8,
            local_K=4,
            total_groups=total if batch else None,
        ).loss.backward()
        for optimiser in optimisers:
            optimiser.step()
            optimiser.zero_grad()

    return step


def measure_steps(batch: int | None, table: str | None = None) -> dict[str, str]:
    steps: list[Any] = [training_step(total, batch, table) for total in TOTALS]
    seconds = cpu_seconds(steps, rounds=101 if batch else 3)
    return {
        f"{total:,} groups": f"{own * 1e3:,.1f} ms, {peak_bytes(step) / 1e6:.2f} MB"
        for total, step, own in zip(TOTALS, steps, seconds, strict=True)
    } | {"ratio of times": f"{seconds[1] / seconds[0]:.2f}×"}


if __name__ == "__main__":
    columns = {"{} groups, K={}, local_K={}".format(*size): measure(*size) for size in SIZES}
    publish("hierarchy", pd.DataFrame(columns), "--write" in sys.argv)
    rows = {
        f"{BATCH} groups a step": measure_steps(BATCH),
        "the same, with a table under `Adam`": measure_steps(BATCH, "dense"),
        "the same, with a table under `SparseAdam`": measure_steps(BATCH, "sparse"),
        "all the groups": measure_steps(None),
    }
    publish("mini-batches", pd.DataFrame(rows).T, "--write" in sys.argv, "hierarchies")
