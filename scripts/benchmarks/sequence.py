"""Time `aisle.estimate_sequence` beside a hand-written PyTorch filter, and beside Pyro's.

The model is z_t = A z_{t−1} + N(0, I) and x_t = z_t + N(0, 0.7² I), with a linear proposal. Times
are the process's CPU time on one thread.
"""

import math
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd
import pyro
import torch
from timing import cpu_seconds, markdown, peak_bytes, publish
from torch import Tensor, nn
from torch.distributions import Independent, Normal

import aisle

D, BATCH, NOISE = 4, 16, 0.7
torch.manual_seed(0)
torch.set_num_threads(1)
X = torch.randn(1000, BATCH, D)
dynamics, from_state, from_data = nn.Linear(D, D), nn.Linear(D, D), nn.Linear(D, 2 * D)
parameters = [p for layer in (dynamics, from_state, from_data) for p in layer.parameters()]
optimiser = torch.optim.Adam(parameters, lr=0.0)


def prior_moments(z: Tensor | None) -> tuple[Tensor, float]:
    return torch.zeros(D) if z is None else dynamics(z), 1.0


def proposal_moments(x: Tensor, z: Tensor | None) -> tuple[Tensor, Tensor]:
    shift, log_scale = (from_data(x) / 4).chunk(2, -1)
    return x / 2 + shift + (0 if z is None else from_state(z) / 4), log_scale.exp()


def transition(t: int, z: Tensor | None) -> Any:
    return Independent(Normal(*prior_moments(z)), 1)


def proposal(t: int, z: Tensor | None, rows: Any = slice(None)) -> Any:
    return Independent(Normal(*proposal_moments(X[t, rows], z)), 1)


def log_likelihood(t: int, z: Tensor, rows: Any = slice(None)) -> Tensor:
    return Normal(z, NOISE).log_prob(X[t, rows]).sum(-1)


def with_aisle(name: str, K: int, T: int) -> Tensor:
    return aisle.estimate_sequence(
        transition, log_likelihood, proposal, length=T, K=K, estimator=name
    ).loss


def by_hand(name: str, K: int, T: int) -> Tensor:
    """Under the KL rows, each particle carries its trajectory's surrogate through resampling."""
    z, own, columns = None, torch.arange(K), torch.arange(BATCH)
    log_v, carried = torch.full((K, BATCH), -math.log(K)), torch.zeros(K, BATCH)
    log_evidence = torch.zeros(BATCH)
    for t in range(T):
        last, q = z, proposal(t, z)
        z = q.rsample(() if t else (K,))
        z = z.detach() if name == "rws" else z
        log_gamma, log_q = transition(t, last).log_prob(z) + log_likelihood(t, z), q.log_prob(z)
        growth = log_gamma - log_q
        if name == "rws":
            carried, growth = carried + log_gamma + log_q, growth.detach()
        elif name == "aisle_kl":
            held = proposal(t, None if last is None else last.detach()).log_prob(z.detach())
            carried, growth = carried + growth + held, growth.detach()
        log_w = log_v + growth
        log_factor = log_w.logsumexp(0)
        log_evidence, log_v = log_evidence + log_factor, log_w - log_factor
        v = log_v.detach().exp()
        low = 1 / v.square().sum(0) < K / 2
        if t < T - 1 and low.any():
            points = (own + torch.rand(BATCH, 1)) / K
            picked = torch.searchsorted(v.T.cumsum(1).contiguous(), points).clamp(max=K - 1)
            parents = torch.where(low[:, None], picked, own).T
            z, log_v = z[parents, columns], log_v.masked_fill(low, -math.log(K))
            if name != "iwae":
                carried = carried.gather(0, parents)
    return -(log_evidence if name == "iwae" else (v * carried).sum(0)).mean()


class PyroModel:
    def init(self, state: Any) -> None:
        self.step(state, 0)

    def step(self, state: Any, t: int) -> None:
        prior = pyro.distributions.Normal(*prior_moments(state.get("z"))).to_event(1)
        state["z"] = z = pyro.sample(f"z{t}", prior)
        pyro.sample(f"x{t}", pyro.distributions.Normal(z, NOISE).to_event(1), obs=X[t, 0])


class PyroGuide(PyroModel):
    def step(self, state: Any, t: int) -> None:
        moments = proposal_moments(X[t, 0], state.get("z"))
        pyro.sample(f"z{t}", pyro.distributions.Normal(*moments).to_event(1))


@torch.no_grad()
def pyro_mean(K: int, T: int) -> Tensor:
    smc = pyro.infer.SMCFilter(PyroModel(), PyroGuide(), K, max_plate_nesting=0)
    smc.init()
    for t in range(1, T):
        smc.step(t)
    return smc.get_empirical()["z"].mean


@torch.no_grad()
def aisle_mean(K: int, T: int) -> Tensor:
    result = aisle.estimate_sequence(
        transition, partial(log_likelihood, rows=0), partial(proposal, rows=0), length=T, K=K
    )
    return result.weights @ result.particles


def step(loss: Callable[[], Tensor]) -> Tensor:
    torch.manual_seed(1)
    optimiser.zero_grad()
    loss().backward()
    optimiser.step()
    return torch.cat([p.grad.flatten() for p in parameters if p.grad is not None])


def training(name: str, K: int, T: int = 50) -> dict[str, str]:
    # A short filter, since rounding changes an ancestor sooner or later.
    ours, theirs = (step(partial(way, name, K, 5)) for way in (with_aisle, by_hand))
    assert (ours - theirs).norm() < 1e-3 * theirs.norm()
    ways: list[Any] = [partial(step, partial(way, name, K, T)) for way in (with_aisle, by_hand)]
    return beside(*cpu_seconds(ways, rounds=9))


def filtering(K: int, T: int = 50) -> dict[str, str]:
    assert (aisle_mean(20_000, 5) - pyro_mean(20_000, 5)).abs().max() < 0.1
    return beside(*cpu_seconds([partial(aisle_mean, K, T), partial(pyro_mean, K, T)], rounds=9))


def beside(ours: float, peer: float) -> dict[str, str]:
    times = {"aisle (ms)": f"{ours * 1e3:.0f}", "peer (ms)": f"{peer * 1e3:.0f}"}
    return times | {"aisle / peer": f"{ours / peer:.2f}×"}


def scaling() -> dict[str, dict[str, str]]:
    sizes = [(16, 100), (16, 1000), (160, 100)]
    steps: list[Any] = [partial(step, partial(with_aisle, "aisle_kl", *size)) for size in sizes]
    return {
        f"K={K}, T={T}": {"ms": f"{seconds * 1e3:.0f}", "peak MB": f"{peak_bytes(run) / 1e6:.1f}"}
        for (K, T), run, seconds in zip(sizes, steps, cpu_seconds(steps, rounds=3), strict=True)
    }


if __name__ == "__main__":
    rows = {
        f"`{name}`, K={K}, beside a hand-written filter": training(name, K)
        for name in ("aisle_kl", "rws", "iwae")
        for K in (16, 256)
    }
    rows["no gradient, K=1000, beside Pyro"] = filtering(1000)
    publish("sequence", pd.DataFrame(rows).T, "--write" in sys.argv)
    print(markdown(pd.DataFrame(scaling()).T))
