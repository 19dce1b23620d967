"""Both engines beside PyTorch, JAX and bare noise generation.

`--write` updates the docs, and `--rules` measures only the estimators beyond the paper's nine.
"""

import os
import sys
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from eager import eager_pytorch
from jitted import jitted_jax
from study import N, grid_group, stepper, study_problem
from timing import cpu_seconds, median_seconds, publish

from aisle import Estimator
from aisle.inference.estimators.catalogue import jackknife, vr_iwae
from aisle.inference.regularisation import Regularisation
from aisle.streams import Stream
from aisle.training.engines.autograd import AutogradEngine
from aisle.training.engines.fused.engine import FusedEngine
from aisle.training.engines.fused.kernel import draw_noise
from aisle.training.engines.fused.layout import to_blocks, zeros
from aisle.training.engines.fused.noise import replicate_keys
from aisle.training.problem import StepSettings

REPLICATES, ROUNDS = 250, 5
# (D, K): the steps in one timing, for the fused engine and for the others.
SIZES = {(2, 1): (10000, 96), (5, 10): (1000, 16), (10, 100): (60, 1), (2, 100): (200, 2)}
# Past a few cells, a peer's share of the noise is too small to matter.
PEER_CELLS = 8
OWN_RULE = Estimator("halfway", path_over_weight=lambda w: (1 + w.normalised) / 2)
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
        "noise alone": (
            lambda: [draw_noise(key, 0, N * many, buffer, False) for key in keys],
            many,
        ),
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
    return column(cost, ratios)


def measure_rules(D: int, K: int, many: int, few: int) -> dict[str, str]:
    some = many // 5

    def fused(estimator: str | Estimator, cells: int = 1, **options: Any) -> tuple[Callable, int]:
        problems = [
            study_problem(D, K, REPLICATES, estimator=estimator, **options) for _ in range(cells)
        ]
        steps = some // cells
        return stepper([FusedEngine(p, 1, mixed=True) for p in problems], steps), steps * cells

    def autograd(single: bool) -> tuple[Callable, int]:
        problem = study_problem(D, K, REPLICATES, estimator=OWN_RULE, single=single)
        return stepper([AutogradEngine(problem)], few), few

    rising = study_problem(D, K, REPLICATES)
    rising.schedule = lambda step: StepSettings(
        K, rising.estimator, Regularisation(exponent=step / rising.steps)
    )
    contenders: Contenders = {
        "`aisle_kl`": fused("aisle_kl"),
        "`aisle_kl`, scheduled exponent": (stepper([FusedEngine(rising, 1, True)], some), some),
        "own rule": fused(OWN_RULE),
        "own rule, regularised weights": fused(OWN_RULE, ess_target=0.8),
        "own rule, in a group of four": fused(OWN_RULE, 4),
        "`vr_iwae`": fused(vr_iwae(0.5)),
        "`vimco`": fused("vimco"),
        "`jackknife`": fused(jackknife()),
        "own rule on autograd": autograd(False),
        "own rule on autograd, float32": autograd(True),
        "`aisle_kl` in JAX": (
            jitted_jax(study_problem(D, K, REPLICATES), few, "threefry2x32"),
            few,
        ),
    }
    seconds = cpu_seconds([run for run, _ in contenders.values()], ROUNDS)
    cost = {
        name: own * 1e6 / REPLICATES / steps
        for (name, (_, steps)), own in zip(contenders.items(), seconds, strict=True)
    }
    ratios = {
        "autograd / own rule": cost["own rule on autograd"] / cost["own rule"],
        "autograd in float32 / own rule": cost["own rule on autograd, float32"] / cost["own rule"],
        "JAX / own rule": cost["`aisle_kl` in JAX"] / cost["own rule"],
        "own rule / `aisle_kl`": cost["own rule"] / cost["`aisle_kl`"],
    }
    del cost["`aisle_kl`"], cost["`aisle_kl` in JAX"]  # the other table has these
    return column(cost, ratios)


def column(cost: dict[str, float], ratios: dict[str, float]) -> dict[str, str]:
    return {f"{name} (µs)": f"{float(f'{value:.3g}'):g}" for name, value in cost.items()} | {
        f"**{name}**": f"**{value:.3g}×**" for name, value in ratios.items()
    }


def table(measured: Callable, sizes: Iterable[tuple[int, int]]) -> pd.DataFrame:
    return pd.DataFrame({f"D={D}, K={K}": measured(D, K, *SIZES[D, K]) for D, K in sizes})


if __name__ == "__main__":
    torch.set_num_threads(1)
    use_cores(1)
    write = "--write" in sys.argv
    if "--rules" not in sys.argv:
        check_peers()
        publish("engines", table(measure, SIZES), write)
    publish("rules", table(measure_rules, [(5, 10), (10, 100)]), write, "engines")
