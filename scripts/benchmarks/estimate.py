"""A VAE's training step through aisle.estimate, by hand and in Pyro. `--write` updates the docs."""

import itertools
import sys
import time
from collections.abc import Callable
from functools import partial

import pandas as pd
import pyro
import torch
from timing import median_seconds, publish
from torch import Tensor, nn
from torch.distributions import Bernoulli, Independent, Normal

import aisle
from aisle.models.networks import tanh_network

BATCH, D = 100, 50
torch.manual_seed(0)
encoder, decoder = tanh_network(784, 200, 200, 2 * D), tanh_network(D, 200, 200, 784)
networks = nn.ModuleList([encoder, decoder])
optimiser = torch.optim.Adam(networks.parameters(), lr=1e-6, fused=True)
x = torch.rand(BATCH, 784).round()


def log_joint(z: Tensor) -> Tensor:
    return Normal(0.0, 1.0).log_prob(z).sum(-1) + Bernoulli(logits=decoder(z)).log_prob(x).sum(-1)


def encode() -> tuple[Tensor, Tensor]:
    mean, log_scale = encoder(x).chunk(2, -1)
    return mean, log_scale.exp()


def with_aisle(name: str, K: int) -> None:
    aisle.estimate(
        log_joint, Independent(Normal(*encode()), 1), K=K, estimator=name
    ).loss.backward()


def by_hand(name: str, K: int) -> None:
    mean, scale = encode()
    q = Normal(mean, scale)
    z = q.rsample((K,))
    if name == "iwae":
        objective = (log_joint(z) - q.log_prob(z).sum(-1)).logsumexp(0)
    elif name in ("iwae_dreg", "aisle_kl"):
        log_w = log_joint(z) - Normal(mean.detach(), scale.detach()).log_prob(z).sum(-1)
        v = log_w.detach().softmax(0)
        if name == "iwae_dreg":
            z.register_hook(lambda gradient: gradient * v[..., None])
        objective = (v * log_w).sum(0)
    else:
        log_gamma, log_q = log_joint(z.detach()), q.log_prob(z.detach()).sum(-1)
        objective = ((log_gamma - log_q).detach().softmax(0) * (log_gamma + log_q)).sum(0)
    (-objective.mean()).backward()


def with_pyro(name: str, K: int) -> None:
    def model() -> None:
        pyro.module("decoder", decoder)
        with pyro.plate("rows", BATCH):
            z = pyro.sample("z", pyro.distributions.Normal(torch.zeros(D), 1.0).to_event(1))
            pyro.sample("x", pyro.distributions.Bernoulli(logits=decoder(z)).to_event(1), obs=x)

    def guide() -> None:
        pyro.module("encoder", encoder)
        with pyro.plate("rows", BATCH):
            pyro.sample("z", pyro.distributions.Normal(*encode()).to_event(1))

    kind = pyro.infer.RenyiELBO if name == "iwae" else pyro.infer.ReweightedWakeSleep
    kind(num_particles=K, vectorize_particles=True, max_plate_nesting=1).loss_and_grads(
        model, guide
    )


def step(backward: Callable[[], None]) -> None:
    backward()
    optimiser.step()
    optimiser.zero_grad()


def gradient(backward: Callable[[], None]) -> Tensor:
    torch.manual_seed(1)
    backward()
    found = torch.cat([p.grad.flatten() for p in networks.parameters() if p.grad is not None])
    optimiser.zero_grad()
    return found


def peak_bytes(run: Callable[[], None]) -> int:
    """The most tensor memory that a step holds at once, beyond parameters and optimiser state."""
    with torch.profiler.profile(profile_memory=True) as profile:
        run()
    events = [e for e in profile.profiler.kineto_results.events() if e.name() == "[memory]"]
    return max(itertools.accumulate(e.nbytes() for e in sorted(events, key=lambda e: e.start_ns())))


def measure(name: str, K: int) -> dict[str, str]:
    ways = {"hand": by_hand, "aisle": with_aisle} | (
        {} if name in ("iwae_dreg", "aisle_kl") else {"pyro": with_pyro}
    )
    return compare({way: partial(backward, name, K) for way, backward in ways.items()}, K)


def compare(ways: dict[str, Callable[[], None]], K: int) -> dict[str, str]:
    ours, theirs = (gradient(ways[way]) for way in ("aisle", "hand"))
    assert (ours - theirs).norm() < 1e-3 * theirs.norm()
    steps = {way: partial(step, backward) for way, backward in ways.items()}
    seconds = median_seconds(steps, 80 if K < 10 else 15, time.process_time)
    return {
        "by hand (ms)": f"{seconds['hand'] * 1e3:.1f}",
        "aisle / hand, time": f"{seconds['aisle'] / seconds['hand']:.2f}×",
        "aisle / hand, memory": f"{peak_bytes(steps['aisle']) / peak_bytes(steps['hand']):.2f}×",
        "Pyro / hand, time": f"{seconds['pyro'] / seconds['hand']:.2f}×"
        if "pyro" in ways
        else "none",
    }


def loss_with_aux(K: int) -> Tensor:
    q = Independent(Normal(*encode()), 1)
    result = aisle.estimate(
        lambda z: (log_joint(z), z), q, K=K, estimator="iwae_dreg", has_aux=True
    )
    return result.loss + 0 * result.aux.mean()


def plain_loss(K: int) -> Tensor:
    return aisle.estimate(
        log_joint, Independent(Normal(*encode()), 1), K=K, estimator="iwae_dreg"
    ).loss


def measure_variant(loss: Callable[[int], Tensor], K: int) -> dict[str, str]:
    """Beside the hand-written, eager iwae_dreg."""
    return compare(
        {"hand": partial(by_hand, "iwae_dreg", K), "aisle": lambda: loss(K).backward()}, K
    )


if __name__ == "__main__":
    torch.set_num_threads(1)
    cases = itertools.product(("aisle_kl", "iwae", "iwae_dreg", "rws"), (5, 50))
    rows = {f"`{name}`, K={K}": measure(name, K) for name, K in cases}
    rows |= {f"`iwae_dreg`, `has_aux`, K={K}": measure_variant(loss_with_aux, K) for K in (5, 50)}
    # Eager's own generator, so that the two gradients can be compared.
    compiled = torch.compile(
        plain_loss, fullgraph=True, dynamic=False, options={"fallback_random": True}
    )
    rows["`iwae_dreg`, compiled, K=50"] = measure_variant(compiled, 50)
    publish("estimate", pd.DataFrame(rows).T, "--write" in sys.argv)
    began = time.perf_counter()
    problems = aisle.check_gradients(lambda _: plain_loss(5), networks, "iwae_dreg")
    print(f"check_gradients at K=5 took {time.perf_counter() - began:.1f} s, and found {problems}.")
