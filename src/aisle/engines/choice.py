"""Which engine runs a problem."""

import importlib.util
from typing import Any

import torch

from aisle.engines.autograd import AutogradEngine
from aisle.engines.base import Engine, Problem
from aisle.errors import InputError
from aisle.inference.estimators.base import Estimator
from aisle.inference.estimators.table import QuadraticEstimator
from aisle.models.gaussian import Gaussian
from aisle.optimisers import OptimiserChoice
from aisle.proposals.affine import Affine


def why_not_fused(
    model: type, learn: bool, proposal: type, estimator: Estimator, optimiser: OptimiserChoice
) -> str | None:
    """What keeps the fused engine from this run, or None."""
    # Exact types: a subclass may change the formulas that the kernel has built in.
    if model is not Gaussian:
        return "it knows only the Gaussian models"
    if learn:
        return "it keeps θ fixed, and model.learn is true"
    if proposal is not Affine:
        return "it knows only the proposals affine and affine_fixed"
    if not isinstance(estimator, QuadraticEstimator):
        return f"it knows only the paper's nine estimators, not {estimator.name}"
    if optimiser not in (OptimiserChoice("sga"), OptimiserChoice("adam")):
        return "it knows only sga and adam, with no options and no clipping"
    return None


def make_engine(name: str, problem: Problem, device: str, threads: int, mixed: bool) -> Engine:
    if name == "autograd":
        torch.set_num_threads(threads)
        return AutogradEngine(problem)
    from aisle.engines.fused.engine import FusedEngine  # importing Numba takes a second

    # torch only computes the metrics here. Its idle threads would spin beside the kernel's.
    torch.set_num_threads(1)
    if device == "cpu":
        return FusedEngine(problem, threads, mixed)
    return FusedEngine(problem, open_card(device), mixed)


def open_card(device: str) -> Any:
    if not importlib.util.find_spec("numba_cuda"):
        raise InputError("engine=fused on a GPU needs an extra. Install it: pip install '.[cuda]'")
    from aisle.engines.fused.cuda import CudaCard

    return CudaCard(torch.device(device).index or 0)
