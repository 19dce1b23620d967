"""Evaluate a density, and refuse one that would give a wrong gradient silently."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from aisle.inference.checks import check_function
from aisle.inference.guards.nesting import within
from aisle.inference.latents import Latents, tensors_in
from aisle.inference.proposals.precision import NARROW
from aisle.inference.protocols import LogJoint
from aisle.inference.random_state import has_drawn_since, random_state
from aisle.inference.torch_compat import is_traced, validates, versions

# Inverting a transform costs a little accuracy. A saturated one loses whole nats.
AGREEMENT_NATS = 0.05
_ELEMENTWISE = (
    "wrap an elementwise proposal in torch.distributions.Independent. For a global latent beside "
    "local ones, use aisle.estimate_hierarchy"
)
_DETERMINISTIC = (
    "It must be deterministic and work on a detached z: look for dropout, or for a cached "
    "transform such as TanhTransform that has saturated (use float64 or a narrower base)."
)


def proposal_density(log_prob: Callable[[Latents], Tensor], z: Latents, K: int) -> Tensor:
    """log q(z), of shape (K, *batch)."""
    parts = tensors_in(z)
    before = None if is_traced() else random_state(parts[0].device)
    log_q = log_prob(z)
    if not isinstance(log_q, Tensor):
        raise TypeError(f"The proposal's log_prob must give a tensor, not {type(log_q).__name__}.")
    for part in parts:
        if log_q.shape[:1] != (K,) or part.shape[: log_q.ndim] != log_q.shape:
            raise ValueError(
                f"The proposal drew shape {tuple(part.shape)}, and its log_prob has shape "
                f"{tuple(log_q.shape)}. They must be (K, *batch, *event) and (K, *batch), "
                f"with K = {K}."
            )
    # Another thread may have drawn the numbers, so a second evaluation decides.
    if before is not None and has_drawn_since(before, parts[0].device):
        with torch.no_grad():
            if not torch.allclose(log_q, log_prob(z), equal_nan=True):
                raise ValueError(
                    "The proposal's log_prob is not deterministic. Take dropout and other noise "
                    "out of the layers that it evaluates."
                )
    return log_q


def joint_density(
    log_joint: LogJoint,
    z: Latents,
    log_q: Tensor,
    has_aux: bool = False,
    name: str = "log_joint",
    axes: str = "(K, *batch)",
) -> tuple[Tensor, Any]:
    """log γ(z), which must have the very shape of log q(z), and what came with it."""
    check_function(name, log_joint, "z")
    before = versions(parts := tensors_in(z))
    log_gamma, aux = within(log_joint, z), None
    check_unchanged(name, parts, before)
    if has_aux:
        if not isinstance(log_gamma, tuple) or len(log_gamma) != 2:
            raise TypeError("With has_aux=True, log_joint must return a pair: (log-density, aux).")
        log_gamma, aux = log_gamma
    _check_precision(name, checked_density(name, log_gamma, log_q.shape, axes))
    return log_gamma, aux


def checked_density(
    name: str, value: Any, shape: Sequence[int], axes: str = "(K, *batch)", cure: str = _ELEMENTWISE
) -> Tensor:
    """`value`, if it is a tensor of exactly this shape. Any other could broadcast by accident."""
    if not isinstance(value, Tensor):
        is_pair = name == "log_joint" and isinstance(value, tuple)
        hint = " For a pair, give estimate has_aux=True." if is_pair else ""
        raise TypeError(f"{name} must return a tensor, not {type(value).__name__}.{hint}")
    if value.shape != shape:
        raise ValueError(
            f"{name} returned shape {tuple(value.shape)}, but {axes} is {tuple(shape)}. Sum over "
            f"the event axes only, and {cure}."
        )
    return value


def check_unchanged(name: str, arguments: list[Tensor], before: list[int]) -> None:
    """Refuse a function that wrote to its arguments, whose `versions` were `before`."""
    if versions(arguments) != before:
        raise ValueError(
            f"{name} changed its argument in place. Work on a copy, or drop inplace=True."
        )


def check_agreement(q: Any, at_draw: Tensor, at_copy: Tensor, cure: str = _DETERMINISTIC) -> None:
    """Refuse a log q that differs between the draw itself and a detached copy of it."""
    # Reading values stalls an accelerator, so there the check follows torch's own validation.
    if at_draw.device.type != "cpu" and not validates(q):
        return
    tolerance = 16 * torch.finfo(at_draw.dtype).eps
    if not torch.allclose(at_draw, at_copy, rtol=tolerance, atol=AGREEMENT_NATS, equal_nan=True):
        raise ValueError(
            f"The proposal's log_prob gave two different values for the same draws. {cure}"
        )


def _check_precision(name: str, value: Tensor) -> None:
    """Refuse a 16-bit density whose rounding would decide the weights."""
    if value.dtype not in NARROW or len(value) == 1 or is_traced():
        return
    rounding = value.detach().float().nan_to_num(0, 0, 0).abs() * torch.finfo(value.dtype).eps / 2
    if (rounding.amin(0) > AGREEMENT_NATS).any():
        raise ValueError(
            f"{name} returned {value.dtype}, which is too coarse for weights. Call .float() on "
            "each term before you sum it."
        )
