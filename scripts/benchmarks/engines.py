"""Both engines beside PyTorch, JAX and bare noise generation. `--write` updates the docs."""

import os
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from eager import eager_pytorch
from jitted import jitted_jax
from study import N, grid_group, stepper, study_problem
from timing import median_seconds, publish

from aisle.engines.autograd import AutogradEngine
from aisle.engines.fused.engine import FusedEngine
from aisle.engines.fused.kernel import draw_noise
from aisle.engines.fused.layout import to_blocks, zeros
from aisle.engines.fused.noise import replicate_keys
from aisle.streams import Stream

REPLICATES, ROUNDS = 250, 5
# (D, K): the steps in one timing, for the fused engine and for the others.
SIZES = {(2, 1): (10000, 96), (5, 10): (1000, 16), (10, 100): (60, 1), (2, 100): (200, 2)}
# Past a few cells, a peer's share of the noise is too small to matter.
PEER_CELLS = 8
ALL_CORES = os.sched_getaffinity(0)

# Each one's run, and how many steps of one cell that takes.
Contenders = dict[str, tuple[Callable[[], object], int]]


def use_cores(cores: int) -> None:
    """Threads inherit this, so a pool stays on the cores under which it was made."""
    os.sched_setaffinity(0, sorted(ALL_CORES)[:cores])


def on_two_cores(run: Callable[[], Any]) -> Any:
    use_cores(2)
    result = run()
    use_cores(1)
    return result


def check_peers() -> None:
    """A peer that solved another problem would prove nothing."""
    problem = study_problem(2, 10, replicates=32)
    peers: list[Callable] = [
        partial(eager_pytorch(problem, 2), 500),
        jitted_jax(problem, 500, "rbg", 2),
    ]
    FusedEngine.advance([FusedEngine(problem, 1, mixed=True)], range(500))
    for run in peers:
        gap = np.abs(np.asarray(run()) - problem.proposal.b.detach().numpy())
        assert np.median(gap) < 0.1


def measure(D: int, K: int, many: int, few: int) -> dict[str, str]:
    def fused(threads: int, **options: Any) -> Callable[[], None]:
        problem = study_problem(D, K, REPLICATES, **options)
        return stepper([FusedEngine(problem, threads, mixed=True)], many)

    keys = to_blocks(replicate_keys(0, Stream.PARTICLES, REPLICATES), np.uint32)
    buffer, problem = zeros(np.float32, 1, K * D), study_problem(D, K, REPLICATES)
    autograd = AutogradEngine(study_problem(D, K, REPLICATES, single=True))
    group = [FusedEngine(p, 1, mixed=True) for p in grid_group(D, K, REPLICATES)]
    two_threads, some, fewer = on_two_cores(lambda: fused(2)), many // 6, max(1, few // PEER_CELLS)
    alone: Contenders = {
        "eager PyTorch": (partial(eager_pytorch(problem), few), few),
        "JAX, threefry": (jitted_jax(problem, few, "threefry2x32"), few),
        "JAX, rbg": (jitted_jax(problem, few, "rbg"), few),
    }
    shared: Contenders = {
        "eager PyTorch, shared noise": (
            partial(eager_pytorch(problem, PEER_CELLS), fewer),
            fewer * PEER_CELLS,
        ),
        "JAX, shared noise": (
            jitted_jax(problem, fewer, "threefry2x32", PEER_CELLS),
            fewer * PEER_CELLS,
        ),
    }
    contenders: Contenders = {
        "noise alone": (lambda: [draw_noise(key, 0, N * many, buffer) for key in keys], many),
        "fused": (fused(1), many),
        "fused, regularised weights": (fused(1, ess_target=0.8), many),
        "fused, two threads": (lambda: on_two_cores(two_threads), many),
        "fused, in the grid's group": (stepper(group, some), some * len(group)),
        "fused, standard weights in a group": (stepper(group[::2], some), some * len(group) // 2),
        "autograd, float32": (stepper([autograd], few), few),
        **alone,
        **shared,
    }
    seconds = median_seconds({name: run for name, (run, _) in contenders.items()}, ROUNDS)
    cost = {name: seconds[name] * 1e6 / REPLICATES / contenders[name][1] for name in contenders}
    best_alone, best = (min(cost[name] for name in peers) for peers in (alone, alone | shared))
    ratios = {
        "fastest peer without shared noise / fused": best_alone / cost["fused"],
        "fastest peer / standard weights in a group": best
        / cost["fused, standard weights in a group"],
        "fastest peer / the grid's group": best / cost["fused, in the grid's group"],
        "regularised / standard": cost["fused, regularised weights"] / cost["fused"],
        "one thread / two": cost["fused"] / cost["fused, two threads"],
        "autograd / eager PyTorch": cost["autograd, float32"] / cost["eager PyTorch"],
    }
    return {f"{name} (µs)": f"{float(f'{value:.3g}'):g}" for name, value in cost.items()} | {
        f"**{name}**": f"**{value:.3g}×**" for name, value in ratios.items()
    }


if __name__ == "__main__":
    torch.set_num_threads(1)
    use_cores(1)
    check_peers()
    table = pd.DataFrame(
        {f"D={D}, K={K}": measure(D, K, *steps) for (D, K), steps in SIZES.items()}
    )
    publish("engines", table, "--write" in sys.argv)
