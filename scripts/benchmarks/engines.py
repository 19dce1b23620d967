"""Both engines beside PyTorch, JAX and bare noise generation. `--write` updates the docs."""

import os
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import torch
from peers import eager_pytorch, jitted_jax
from study import make_study, stepper
from timing import median_seconds, publish

from aisle.engines.autograd import AutogradEngine
from aisle.engines.fused.engine import FusedEngine
from aisle.engines.fused.kernel import draw_noise
from aisle.engines.fused.layout import to_blocks, zeros
from aisle.engines.fused.noise import replicate_keys
from aisle.streams import Stream

REPLICATES, N, ROUNDS = 250, 25, 7
# (D, K): the steps in one timing, for the fused engine and for the others.
CELLS = {(2, 1): (15000, 150), (5, 10): (1500, 20), (10, 100): (80, 1), (2, 100): (300, 3)}
ALL_CORES = os.sched_getaffinity(0)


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
    study = make_study(2, 10, replicates=32)
    peers = [eager_pytorch(study.problem, 500), jitted_jax(study.problem, 500, "rbg")]
    FusedEngine(study.problem, 1, mixed=True).advance(range(500))
    for run in peers:
        gap = np.abs(np.asarray(run()) - study.problem.proposal.b.detach().numpy())
        assert np.median(gap) < 0.1


def measure(D: int, K: int, many: int, few: int) -> dict[str, str]:
    def fused(threads: int, **options: Any) -> Callable[[], None]:
        return stepper(FusedEngine(make_study(D, K, **options).problem, threads, mixed=True), many)

    keys = to_blocks(replicate_keys(0, Stream.PARTICLES, REPLICATES), np.uint32)
    buffer, problem = zeros(np.float32, 1, K * D), make_study(D, K).problem
    two_threads = on_two_cores(lambda: fused(2))
    fast = {
        "noise alone": lambda: [draw_noise(key, 0, N * many, buffer) for key in keys],
        "fused": fused(1),
        "fused, regularised weights": fused(1, ess_target=0.8),
    }
    slow = {
        "autograd, float32": stepper(
            AutogradEngine(make_study(D, K, dtype="float32").problem), few
        ),
        "eager PyTorch": eager_pytorch(problem, few),
        "JAX, threefry": jitted_jax(problem, few, "threefry2x32"),
        "JAX, rbg": jitted_jax(problem, few, "rbg"),
    }
    contenders = fast | slow | {"fused, two threads": lambda: on_two_cores(two_threads)}
    cost = {
        name: seconds * 1e6 / REPLICATES / (few if name in slow else many)
        for name, seconds in median_seconds(contenders, ROUNDS).items()
    }
    best_peer = min(cost["eager PyTorch"], cost["JAX, threefry"], cost["JAX, rbg"])
    ratios = {
        "fastest peer / fused": best_peer / cost["fused"],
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
        {f"D={D}, K={K}": measure(D, K, *steps) for (D, K), steps in CELLS.items()}
    )
    publish("engines", table, "--write" in sys.argv)
