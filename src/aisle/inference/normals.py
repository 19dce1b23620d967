"""Short cuts for a plain Gaussian proposal, whose parameters can be read and replaced."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Independent, Normal


def plain_normal(q: Any) -> Normal | None:
    """The Normal that q is, or wraps. A subclass may have another density, so none counts."""
    base = q.base_dist if type(q) is Independent else q
    return base if type(base) is Normal else None


def density_and_slope(normal: Normal, z: Tensor, event_axes: int) -> tuple[Tensor, Tensor]:
    """log q(z) and −∇_z log q(z), without a graph. A score-free estimator needs no more."""
    scale = normal.scale.detach()
    standard = (z.detach() - normal.loc.detach()).div_(scale)
    energy = torch.addcmul((scale * math.sqrt(2 * math.pi)).log_(), standard, standard, value=0.5)
    if event_axes:
        energy = energy.flatten(-event_axes).sum(-1)
    return energy.neg_(), standard.div_(scale)


def full_precision(q: Any) -> Any:
    """Under autocast a network gives 16-bit parameters, whose log q is off by tenths of a nat."""
    normal = plain_normal(q)
    if normal is None or not torch.is_autocast_enabled(_autocast_device(normal.loc)):
        return q
    wide = Normal(widened(normal.loc), widened(normal.scale), validate_args=False)
    return wide if q is normal else Independent(wide, len(q.event_shape), validate_args=False)


def widened(tensor: Tensor) -> Tensor:
    """Float32 for a 16-bit tensor that autocast made."""
    narrow = tensor.dtype in (torch.float16, torch.bfloat16)
    return (
        tensor.float() if narrow and torch.is_autocast_enabled(_autocast_device(tensor)) else tensor
    )


def _autocast_device(tensor: Tensor) -> str:
    kind = tensor.device.type  # torch 2.11 cannot compile the question of whether it has autocast
    return kind if torch.compiler.is_compiling() or torch.amp.is_autocast_available(kind) else "cpu"
