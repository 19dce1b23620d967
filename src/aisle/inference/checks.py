"""Evaluate log γ and log q, and refuse values that would give a wrong gradient silently."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from aisle.inference.latents import Latents, tensors_in
from aisle.inference.sampling import Proposal
from aisle.inference.torch_compat import is_traced, validates, versions

LogJoint = Callable[[Latents], Any]

# Inverting a transform costs a little accuracy. A saturated one loses whole nats.
AGREEMENT_NATS = 0.05


def proposal_density(log_prob: Callable[[Latents], Tensor], z: Latents, K: int) -> Tensor:
    """log q(z), of shape (K, *batch)."""
    parts = tensors_in(z)
    random_state = None if is_traced() else _random_state(parts[0].device)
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
    if random_state is not None and not torch.equal(random_state, _random_state(parts[0].device)):
        with torch.no_grad():
            if not torch.allclose(log_q, log_prob(z), equal_nan=True):
                raise ValueError(
                    "The proposal's log_prob is not deterministic. Take dropout and other noise "
                    "out of the layers that it evaluates."
                )
    return log_q


def joint_density(
    log_joint: LogJoint, z: Latents, log_q: Tensor, has_aux: bool = False
) -> tuple[Tensor, Any]:
    """log γ(z), which must have the very shape of log q(z), and what came with it."""
    if not callable(log_joint):
        raise TypeError(f"log_joint must be a function of z, not {type(log_joint).__name__}.")
    before = versions(tensors_in(z))
    log_gamma, aux = log_joint(z), None
    if has_aux:
        if not isinstance(log_gamma, tuple) or len(log_gamma) != 2:
            raise TypeError("With has_aux=True, log_joint must return a pair: (log-density, aux).")
        log_gamma, aux = log_gamma
    if versions(tensors_in(z)) != before:
        raise ValueError("log_joint changed z in place. Work on a copy, or drop inplace=True.")
    if not isinstance(log_gamma, Tensor):
        hint = " For a pair, give estimate has_aux=True." if isinstance(log_gamma, tuple) else ""
        raise TypeError(f"log_joint must return a tensor, not {type(log_gamma).__name__}.{hint}")
    if log_gamma.shape != log_q.shape:
        raise ValueError(
            f"log_joint returned shape {tuple(log_gamma.shape)}, but the proposal's log_prob has "
            f"shape {tuple(log_q.shape)}. Both must be (K, *batch): sum log_joint over the event "
            "axes only, and wrap an elementwise proposal in torch.distributions.Independent."
        )
    return log_gamma, aux


def log_ratio(log_gamma: Tensor, log_q: Tensor) -> Tensor:
    """log w, without gradient, in float32 or better."""
    dtype = torch.promote_types(torch.promote_types(log_gamma.dtype, log_q.dtype), torch.float32)
    return log_gamma.detach().to(dtype) - log_q.detach().to(dtype)


def check_agreement(q: Proposal, at_draw: Tensor, at_copy: Tensor) -> None:
    """log q must not depend on whether it is given the draw itself or a detached copy."""
    # Reading values stalls an accelerator, so there the check follows torch's own validation.
    if at_draw.device.type != "cpu" and not validates(q):
        return
    tolerance = 16 * torch.finfo(at_draw.dtype).eps
    if not torch.allclose(at_draw, at_copy, rtol=tolerance, atol=AGREEMENT_NATS, equal_nan=True):
        raise ValueError(
            "The proposal's log_prob gave two different values for the same draws. It must be "
            "deterministic and work on a detached z: look for dropout, or for a cached transform "
            "such as TanhTransform that has saturated (use float64 or a narrower base)."
        )


def _random_state(device: torch.device) -> Tensor:
    if device.type == "cuda" and torch.cuda.is_initialized():
        return torch.cuda.get_rng_state(device)
    return torch.get_rng_state()
