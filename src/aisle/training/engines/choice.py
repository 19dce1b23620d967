"""Which engine runs a problem, and on which device."""

import importlib.util
from typing import Any, Literal, NamedTuple

import torch

from aisle.errors import InputError
from aisle.inference.estimators.base import Estimator, has
from aisle.inference.estimators.table import quadratic_form
from aisle.inference.samplers.coupled import Antithetic
from aisle.models.gaussian import Gaussian
from aisle.proposals.affine import Affine
from aisle.training.devices import has_usable_gpu
from aisle.training.engines.autograd import AutogradEngine
from aisle.training.engines.base import Engine
from aisle.training.engines.rule_probe import why_not_in_tiles
from aisle.training.kinds import kind_of
from aisle.training.optimisers import OptimiserChoice
from aisle.training.problem import Problem

_ADVICE = {
    "slow_study": "device=cuda runs this on autograd, where a grid such as the paper's takes "
    "hours. Add engine=fused for the GPU's kernel, or leave device out for the CPU's.",
    "kept_on_cpu": "device=auto keeps a particle filter on the CPU, since its many small "
    "operations leave a GPU idle. If each step runs a large network, try device=cuda.",
    "fused_rule": "engine=auto runs estimators beyond the paper's nine on the fused engine too, "
    "which calls their rules on a part of the batch at a time.",
    "not_fused": "This runs on autograd, far slower than the fused engine: {reason}.",
}


class Advice(NamedTuple):
    """A choice of `auto` that may surprise. A command tells of it once, if such a cell runs."""

    choice: Literal["slow_study", "kept_on_cpu", "fused_rule", "not_fused"]
    reason: str = ""

    def __str__(self) -> str:
        return _ADVICE[self.choice].format(reason=self.reason)


class Obstacle(NamedTuple):
    """What keeps the fused engine from a run."""

    reason: str
    gpu_only: bool = False  # the CPU's kernel can run it
    is_surprising: bool = False  # the study would be fused with another estimator


class Placement(NamedTuple):
    engine: str
    device: str
    advice: Advice | None = None


def place(
    engine: str, device: str, model: type, obstacle: Obstacle | None, gpu: bool | None
) -> Placement:
    """Settle a cell's `engine=auto` and `device=auto`.

    `model` is the model's class, and `obstacle` the answer of `why_not_fused`. `gpu` says whether
    `auto` may take a GPU; if None, it may where one works.
    """
    advice = None
    if obstacle and obstacle.gpu_only and not device.startswith("cuda"):
        obstacle, advice = None, Advice("fused_rule") if engine == "auto" else None
    if engine == "fused" and obstacle:
        raise InputError(
            f"engine=fused cannot run this: {obstacle.reason}. Use engine=autograd or auto."
        )
    if engine == "auto" and not obstacle and device.startswith("cuda"):
        # No GPU has yet run the fused kernel, so it is used there only when asked for.
        return Placement("autograd", device, Advice("slow_study"))
    if engine == "auto" and obstacle and obstacle.is_surprising:
        advice = Advice("not_fused", obstacle.reason)
    if engine == "auto":
        engine = "autograd" if obstacle else "fused"
    if device != "auto":
        return Placement(engine, device, advice)
    if engine == "fused" or not (has_usable_gpu() if gpu is None else gpu):
        return Placement(engine, "cpu", advice)
    if not kind_of(model).suits_gpu:
        return Placement(engine, "cpu", Advice("kept_on_cpu"))
    return Placement(engine, "cuda", advice)


def why_not_fused(
    model: type,
    learn: bool,
    proposal: type,
    estimator: Estimator,
    optimiser: OptimiserChoice,
    K: int | None = None,
    sampler: object = None,
    is_module: bool = False,
) -> Obstacle | None:
    """What keeps the fused engine from this run, or None. A rule is tried at `K`, if given."""
    # Exact types: a subclass may change the formulas that the kernel has built in.
    if model is not Gaussian:
        return Obstacle("it knows only the Gaussian models")
    if learn:
        return Obstacle("it keeps θ fixed, and model.learn is true")
    if proposal is not Affine:
        return Obstacle("it knows only the proposals affine and affine_fixed")
    if optimiser not in (OptimiserChoice("sga"), OptimiserChoice("adam")):
        return Obstacle("it knows only sga and adam, with no options and no clipping")
    if is_module:
        return Obstacle("it cannot run a module's own loss", is_surprising=True)
    if sampler not in (None, Antithetic()):
        return Obstacle("it draws only independent and antithetic particles", is_surprising=True)
    if has(estimator, "wake"):
        return Obstacle(f"{estimator.name} has a sleep phase", is_surprising=True)
    if quadratic_form(estimator):
        return None
    if reason := why_not_in_tiles(estimator, K):
        return Obstacle(reason, is_surprising=True)
    reason = f"a GPU's kernel knows only the paper's nine estimators, not {estimator.name}"
    return Obstacle(reason, gpu_only=True, is_surprising=True)


def make_engine(name: str, problem: Problem, device: str, threads: int, mixed: bool) -> Engine:
    if name == "autograd":
        torch.set_num_threads(threads)
        return AutogradEngine(problem)
    from aisle.training.engines.fused.engine import FusedEngine  # importing Numba takes a second

    # torch only computes the metrics here. Its idle threads would spin beside the kernel's.
    torch.set_num_threads(1)
    if device == "cpu":
        return FusedEngine(problem, threads, mixed)
    return FusedEngine(problem, open_card(device), mixed)


def open_card(device: str) -> Any:
    if not importlib.util.find_spec("numba_cuda"):
        extra = "cuda12" if str(torch.version.cuda).startswith("12.") else "cuda"
        raise InputError(f"engine=fused on a GPU needs an extra: pip install '.[{extra}]'")
    from aisle.training.engines.fused.cuda import CudaCard

    return CudaCard(torch.device(device).index or 0)
