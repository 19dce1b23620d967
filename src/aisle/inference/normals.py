"""Rebuild a plain Gaussian proposal with changed parameters. Other proposals cannot be rebuilt."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Independent, Normal


def frozen(q: Any) -> Any | None:
    """With constant parameters, which saves a score-free estimator one evaluation of log q."""
    return _rebuilt(q, Tensor.detach)


def full_precision(q: Any) -> Any:
    """Under autocast a network gives 16-bit parameters, whose log q is off by tenths of a nat."""
    base = q.base_dist if type(q) is Independent else q
    if type(base) is Normal and torch.is_autocast_enabled(_autocast_device(base.loc)):
        return _rebuilt(q, widened)
    return q


def widened(tensor: Tensor) -> Tensor:
    """Float32 for a 16-bit tensor that autocast made."""
    narrow = tensor.dtype in (torch.float16, torch.bfloat16)
    return (
        tensor.float() if narrow and torch.is_autocast_enabled(_autocast_device(tensor)) else tensor
    )


def _autocast_device(tensor: Tensor) -> str:
    return tensor.device.type if torch.amp.is_autocast_available(tensor.device.type) else "cpu"


def _rebuilt(q: Any, change: Callable[[Tensor], Tensor]) -> Any | None:
    if type(q) is Normal:
        return Normal(change(q.loc), change(q.scale), validate_args=False)
    if type(q) is Independent and (base := _rebuilt(q.base_dist, change)) is not None:
        return Independent(base, q.reinterpreted_batch_ndims, validate_args=False)
    return None
