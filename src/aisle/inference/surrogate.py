"""Make autograd deliver Σ_k v ∇_θ log γ and Σ_k (p · path + s · score) in one backward pass.

With v, p and s constant, and c a copy of z whose incoming gradient is multiplied by p / v,

    Σ_k [ v log γ(c) − p log q(z) + (p + s) log q(z.detach()) ]

has both gradients. Each summand is kept as a `Term` and never evaluated, because a zero weight
times a log-density of −inf would be NaN.
"""

from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from aisle.inference.densities import LogJoint
from aisle.inference.latents import Latents, align_left, tensors_in


class Term(NamedTuple):
    """Stands for Σ coefficient × tensor, summed over particles and event axes."""

    tensor: Tensor
    coefficient: Tensor


def with_gradient(value: Tensor, terms: list[Term]) -> Tensor:
    """A tensor that equals `value` and has the gradient of the sum of `terms`."""
    tensors, coefficients = zip(*terms, strict=True)
    result: Tensor = _WithGradient.apply(value, *tensors, *coefficients)
    return result


def scale_gradients(copies: list[Tensor], factor: Tensor) -> None:
    """Multiply what flows back into each particle by its `factor`."""
    for copy in copies:
        if copy.requires_grad:
            copy.register_hook(partial(_scaled, align_left(factor, copy)))


def second_pass(
    log_joint: LogJoint, log_gamma: Tensor, copy: Latents, z: Latents, path: Tensor
) -> list[Term]:
    """The terms for Σ p ∇_z log γ where p / v is unbounded. `copy` is detached from `z`."""
    if not log_gamma.requires_grad:
        return []
    differentiate = partial(
        torch.autograd.grad,
        inputs=tensors_in(copy),
        grad_outputs=path.to(log_gamma.dtype),
        allow_unused=True,
    )
    try:
        gradients = differentiate(log_gamma, retain_graph=True)
    except RuntimeError as error:
        # A compiled graph may allow one backward pass only. A repeat of log_joint gives another.
        if "donated" not in str(error) or not torch.equal(repeat := log_joint(copy), log_gamma):
            raise
        gradients = differentiate(repeat)
    return [
        Term(part, g) for part, g in zip(tensors_in(z), gradients, strict=True) if g is not None
    ]


def _scaled(factor: Tensor, gradient: Tensor | None) -> Tensor | None:
    return None if gradient is None else (gradient * factor).to(gradient.dtype)


class _WithGradient(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: Tensor, *tensors_then_coefficients: Tensor) -> Tensor:
        ctx.save_for_backward(*tensors_then_coefficients[len(tensors_then_coefficients) // 2 :])
        return value.clone()

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise RuntimeError("aisle's loss has a first derivative only. Drop create_graph=True.")
        gradients = [c * align_left(upstream[None], c) for c in ctx.saved_tensors]
        return None, *gradients, *[None] * len(gradients)
