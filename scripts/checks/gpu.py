"""Check both engines and `estimate` on a GPU against the CPU, and time the fused kernel there.

    pip install torch numba 'numba-cuda[cu13]' 'numpy<2.5'    # cu12, if torch is built for CUDA 12
    python scripts/checks/gpu.py

It runs from a checkout, with nothing else installed. Every check runs, whatever
the others found. With --emulate, the CPU stands in for the GPU, at a small size.
"""

import argparse
import io
import itertools
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Categorical, Normal

sys.path[:0] = [
    str(Path(__file__).resolve().parents[2] / part) for part in ("src", "scripts/benchmarks")
]

from eager import eager_pytorch
from study import grid_group, study_problem

import aisle
from aisle.inference.estimators.table import ESTIMATORS
from aisle.inference.random_state import random_state, seed_torch, set_random_state
from aisle.inference.regularisation import Regularisation
from aisle.models.mixture import Mixture
from aisle.proposals.encoders import ComponentEncoder
from aisle.training.devices import deterministic_cuda
from aisle.training.engines.autograd import AutogradEngine
from aisle.training.engines.base import Engine
from aisle.training.engines.choice import open_card
from aisle.training.engines.fused.engine import FusedEngine
from aisle.training.engines.fused.simd import WIDTH
from aisle.training.optimisers import OptimiserChoice
from aisle.training.problem import Problem
from aisle.training.schedules import StepSize


@dataclass(frozen=True)
class Target:
    device: torch.device
    card: Callable[[], Any]
    dtypes: tuple[str, ...]
    replicates: int
    timed_seconds: float
    shapes: list[tuple[int, int]]  # D and K


def parameters(problem: Problem) -> Tensor:
    return torch.cat([p.detach().cpu().flatten(1) for p in problem.proposal.parameters()], 1)


@contextmanager
def noise_from_the_cpu() -> Iterator[None]:
    generator = torch.Generator().manual_seed(0)

    def rsample(q: Normal, shape: Any = ()) -> Tensor:
        noise = torch.randn(*shape, *q.loc.shape, generator=generator, dtype=torch.float64)
        return q.loc + q.scale * noise.to(q.loc)

    with patch.object(Normal, "rsample", rsample):
        yield


def estimate_agrees(target: Target) -> str:
    def gradient(device: torch.device, name: str, ess_target: float | None) -> tuple[Tensor, ...]:
        x = torch.linspace(-2, 2, 9, dtype=torch.float64, device=device)
        theta, mean, log_scale = (
            torch.full_like(x, v, requires_grad=True) for v in (0.3, -0.2, 0.1)
        )
        with noise_from_the_cpu():
            result = aisle.estimate(
                lambda z: -((z - theta) ** 2 + (x - z) ** 2) / 2,
                Normal(mean, log_scale.exp()),
                K=12,
                estimator=name,
                ess_target=ess_target,
            )
        return tuple(g.cpu() for g in torch.autograd.grad(result.loss, (theta, mean, log_scale)))

    for case in itertools.product(ESTIMATORS, (None, 0.8)):
        found, expected = (
            gradient(device, *case) for device in (target.device, torch.device("cpu"))
        )
        torch.testing.assert_close(found, expected, msg=f"{case}: {found} against {expected}")
    return f"{len(ESTIMATORS)} estimators, with standard and regularised weights"


def nan_leaves_the_device_usable(target: Target) -> str:
    logits = torch.full((4, 3), torch.nan, device=target.device, requires_grad=True)
    q = Categorical(logits=logits, validate_args=False)
    try:
        assert aisle.estimate(lambda z: -z.float(), q, K=5, estimator="rws").loss.isnan()
    except RuntimeError:
        assert target.device.type == "cpu"  # which raises, and is none the worse for it
    assert torch.ones(3, device=target.device).sum() == 3
    return "a diverged discrete proposal"


def autograd_agrees(target: Target) -> str:
    for optimiser in ("adam", "sga"):
        both = [
            study_problem(optimiser=optimiser, ess_target=0.8, device=d)
            for d in (target.device, "cpu")
        ]
        for problem in both:
            with noise_from_the_cpu():
                AutogradEngine.advance([AutogradEngine(problem)], range(10))
        torch.testing.assert_close(*map(parameters, both), atol=1e-7, rtol=0)
    return "ten steps under each optimiser"


def fused_agrees(target: Target) -> str:
    """Two steps only: the noise agrees up to its rounding, which a trajectory would magnify."""
    worst = 0.0
    for dtype, (D, K) in itertools.product(target.dtypes, target.shapes):
        results = []
        for where in (target.card(), 1):
            problems = grid_group(D, K, 2 * WIDTH, single=dtype == "float32")
            engines = [FusedEngine(problem, where, dtype == "mixed") for problem in problems]
            summaries = FusedEngine.summarise_weights(engines, 3)
            gradients = FusedEngine.sample_gradients(engines, 3)
            FusedEngine.advance(engines, range(2))
            results.append(
                [torch.stack([part.double() for part in summary], 1) for summary in summaries]
                + [torch.cat([part.flatten(1) for part in g.values()], 1) for g in gradients]
                + [parameters(problem) for problem in problems]
            )
        for found, expected in zip(*results, strict=True):
            gaps = (found - expected).norm(dim=1) / expected.norm(dim=1).clamp(min=1e-30)
            assert gaps.isfinite().all(), f"{dtype}, D={D}, K={K}: a result is not finite"
            worst = max(worst, gaps.view(2, WIDTH).quantile(0.75, 1).max().item())
    assert worst < 1e-3, f"results differ by {worst:.1e}"
    return f"48 cells at {len(target.shapes)} sizes, within {worst:.0e} in most of each block"


def discrete_training_repeats(target: Target) -> str:
    """gather's backward pass and cumsum add in no fixed order on CUDA, unless told to."""

    def train() -> Tensor:
        seed_torch(0, target.device)
        model, size = Mixture(), StepSize(0.01, "constant")
        x, proposal = (
            model.simulate(500).to(target.device),
            ComponentEncoder(model).to(target.device),
        )
        rule, plain = ESTIMATORS["vimco"], Regularisation()
        problem = Problem(
            model.to(x.device),
            proposal,
            x,
            rule,
            plain,
            20,
            20,
            500,
            0,
            OptimiserChoice("adam"),
            size,
            size,
        )
        with deterministic_cuda():
            AutogradEngine.advance([AutogradEngine(problem)], range(20))
        return torch.cat(
            [p.detach().flatten() for p in (model.logits, *problem.proposal.parameters())]
        )

    assert torch.equal(train(), train())
    return "the mixture under vimco, bit for bit"


def resuming_is_exact(target: Target) -> str:
    def start(name: str) -> tuple[Problem, Engine]:
        device = target.device if name == "autograd" else torch.device("cpu")
        problem = study_problem(ess_target=0.8, batch_size=10, device=device)
        seed_torch(0, target.device)
        return problem, AutogradEngine(problem) if name == "autograd" else FusedEngine(
            problem, target.card(), True
        )

    for name in ("fused", "autograd"):
        problem, engine = start(name)
        engine.advance([engine], range(7))
        state = [problem.proposal.state_dict(), problem.optimiser.state_dict()]
        torch.save([*state, random_state(target.device)], checkpoint := io.BytesIO())
        engine.advance([engine], range(7, 20))

        resumed, engine = start(name)
        saved = torch.load(io.BytesIO(checkpoint.getvalue()), "cpu", weights_only=True)
        resumed.proposal.load_state_dict(saved[0])
        resumed.optimiser.load_state_dict(saved[1])
        set_random_state(saved[2], target.device)
        engine.advance([engine], range(7, 12))
        engine.advance([engine], range(12, 20))
        assert torch.equal(parameters(resumed), parameters(problem)), name
    return "both engines, bit for bit"


def take_steps(engines: list[FusedEngine], steps: int) -> None:
    FusedEngine.advance(engines, range(steps))


def seconds_a_step(target: Target, run: Callable[[int], object]) -> float:
    run(1)
    for steps in (4**power for power in itertools.count()):
        began = time.perf_counter()
        run(steps)
        if (seconds := time.perf_counter() - began) > target.timed_seconds:
            return seconds / steps
    raise AssertionError


def speed(target: Target) -> str:
    """Both step 48 cells at once, and share the noise between them."""
    lines, total = [], 0.0
    for D, K in target.shapes:
        problems = grid_group(D, K, target.replicates)
        peer = eager_pytorch(problems[0], cells=48, device=target.device)
        engines = [FusedEngine(problem, target.card(), mixed=True) for problem in problems]
        fused = seconds_a_step(target, partial(take_steps, engines))
        try:
            ratio = f"{seconds_a_step(target, peer) / fused:.1f} times as fast as batched PyTorch"
        except torch.OutOfMemoryError:
            ratio = "batched PyTorch runs out of memory"
        lines.append(f"  D={D}, K={K}: {fused * 1e6:,.0f} µs a step, {ratio}")
        total += 10_000 * fused
    return "\n".join([f"10,000 steps at these sizes would take {total:,.0f} s", *lines])


CHECKS = (
    estimate_agrees,
    autograd_agrees,
    fused_agrees,
    discrete_training_repeats,
    resuming_is_exact,
    speed,
    nan_leaves_the_device_usable,
)


def find_target(emulate: bool) -> Target:
    if emulate:
        from aisle.training.engines.fused.gpu import EmulatedCard

        return Target(
            torch.device("cpu"), EmulatedCard, ("mixed", "float64"), 3, 0.0, [(3, 1), (2, 5)]
        )
    if not torch.cuda.is_available():
        sys.exit("PyTorch finds no CUDA GPU here. --emulate runs the checks on the CPU.")
    print(torch.cuda.get_device_name(), f"torch {torch.__version__}", f"numpy {np.__version__}")
    shapes = list(itertools.product((2, 5, 10), (1, 10, 100)))
    return Target(
        torch.device("cuda:0"),
        partial(open_card, "cuda:0"),
        ("mixed", "float64", "float32"),
        250,
        1.0,
        shapes,
    )


def main(arguments: list[str]) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--emulate", action="store_true")
    target, failures = find_target(parser.parse_args(arguments).emulate), 0
    for check in CHECKS:
        try:
            print(f"{check.__name__}: passed: {check(target)}", flush=True)
        except Exception:
            print(f"{check.__name__}: FAILED\n{traceback.format_exc()}", flush=True)
            failures += 1
    return failures


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
