"""Which engine runs a problem, and whether it fits in memory."""

from pathlib import Path

import psutil
import torch

from aisle.engines.autograd import AutogradEngine
from aisle.engines.problem import Engine, Problem
from aisle.errors import InputError
from aisle.inference.estimator import Estimator
from aisle.inference.quadratic import QuadraticEstimator
from aisle.models.gaussian import Gaussian
from aisle.proposals.affine import Affine


def why_not_fused(model: type, learn: bool, proposal: type, estimator: Estimator) -> str | None:
    # Exact types: a subclass may change the formulas that the kernel has built in.
    if model is not Gaussian:
        return "it knows only the Gaussian models"
    if learn:
        return "it keeps θ fixed, and model.learn is true"
    if proposal is not Affine:
        return "it knows only the proposals affine and affine_fixed"
    if not isinstance(estimator, QuadraticEstimator):
        return f"it knows only the paper's nine estimators, not {estimator.name}"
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
    from aisle.engines.fused.cuda import CudaCard

    return FusedEngine(problem, CudaCard(torch.device(device).index or 0), mixed)


def check_gpu(device: torch.device) -> None:
    if device.type == "cuda" and (device.index or 0) >= (count := torch.cuda.device_count()):
        raise InputError(
            f"device={device}, but PyTorch finds {count or 'no'} CUDA GPU here. "
            "Choose from device=auto, device=cpu."
        )


def check_memory(needed: float, device: torch.device, cure: str) -> None:
    total: float
    if device.type == "cuda":
        total = torch.cuda.get_device_properties(device).total_memory
    else:
        total = min(psutil.virtual_memory().total, _container_limit())
    if needed > total:
        raise InputError(
            f"This run needs about {needed / 1e9:,.0f} GB, and the {device.type} device has "
            f"{total / 1e9:,.0f} GB. {cure}"
        )


def _container_limit() -> float:
    try:
        return int(Path("/sys/fs/cgroup/memory.max").read_text())
    except (OSError, ValueError):
        return float("inf")
