"""Time a whole Adam step of the autograd engine, eager beside compiled, and the compilation.

Usage: python scripts/benchmarks/compile.py [--write]
"""

import os
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import pandas as pd
import torch
from timing import cpu_seconds, publish

from aisle.data.dataset import DataSummary
from aisle.inference.estimators.table import find_estimator
from aisle.inference.regularisation import Regularisation
from aisle.models.belief_net import SigmoidBeliefNet
from aisle.models.factor import Factor
from aisle.models.vae import VAE
from aisle.proposals.encoders import BinaryEncoder, Encoder
from aisle.training.engines.autograd import AutogradEngine
from aisle.training.optimisers import OptimiserChoice
from aisle.training.problem import Problem, StepSettings
from aisle.training.schedules import StepSize

ROWS, BATCH, K, STEPS, ROUNDS = 1000, 100, 16, 5, 15


def binary_rows(columns: int) -> tuple[torch.Tensor, DataSummary]:
    x, every = torch.bernoulli(torch.full((ROWS, columns), 0.2)), torch.ones(columns).bool()
    return x, DataSummary(x.mean(0), x.std(0), binary=every, complete=every)


def training(model: object, proposal: object, x: torch.Tensor, estimator: str) -> Problem:
    rate, rule = StepSize(1e-3, "constant"), find_estimator(estimator)
    adam = OptimiserChoice("adam")
    return Problem(model, proposal, x, rule, Regularisation(), K, 1000, BATCH, 0, adam, rate, rate)


def vae() -> Problem:
    x, data = binary_rows(784)
    return training(VAE(data, 20, 100), Encoder(data, 20, 100), x, "iwae_dreg")


def scheduled_vae() -> Problem:
    fixed = vae()

    def settings(step: int) -> StepSettings:
        return fixed.at(step)._replace(regularisation=Regularisation(exponent=0.5 + step / 2000))

    return replace(fixed, schedule=settings)


def belief_net() -> Problem:
    x, data = binary_rows(784)
    model = SigmoidBeliefNet(data, 200)
    return training(model, BinaryEncoder(model, data, 200), x, "rws")


def factor() -> Problem:
    x, data = binary_rows(20)
    return training(Factor(data, 3), Encoder(data, 3, 32), x, "aisle_kl")


MODELS = {
    "VAE, 20-100-100-784, `iwae_dreg`": vae,
    "the same, with a schedule for `exponent`": scheduled_vae,
    "belief net, 200-200-784, `rws`": belief_net,
    "factor model, 3 factors and 20 items, `aisle_kl`": factor,
}


def seconds_to_compile(engine: AutogradEngine) -> float:
    began = time.perf_counter()  # the C++ compiler is another process
    engine.compile(say=sys.exit)
    return time.perf_counter() - began


def row(build: Callable[[], Problem]) -> dict[str, str]:
    eager, compiled, another = (AutogradEngine(build()) for _ in range(3))
    first, again = seconds_to_compile(compiled), seconds_to_compile(another)
    runs: list = [partial(AutogradEngine.advance, [e], range(STEPS)) for e in (eager, compiled)]
    slow, fast = (1000 * seconds / STEPS for seconds in cpu_seconds(runs, ROUNDS))
    return {
        "eager (ms)": f"{slow:.1f}",
        "compiled (ms)": f"{fast:.1f}",
        "eager / compiled": f"{slow / fast:.2f}×",
        "compiling (s)": f"{first:.0f}",
        "for a further cell (s)": f"{again:.1f}",
    }


if __name__ == "__main__":
    torch.set_num_threads(1)
    torch.manual_seed(0)
    with tempfile.TemporaryDirectory() as empty_cache:
        os.environ["TORCHINDUCTOR_CACHE_DIR"] = empty_cache
        table = pd.DataFrame({name: row(build) for name, build in MODELS.items()}).T
    publish("compile", table, "--write" in sys.argv)
