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
from torch.autograd.function import once_differentiable

from aisle.inference.latents import align_left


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
    log_gamma: Tensor, copies: list[Tensor], draws: list[Tensor], path: Tensor
) -> list[Term]:
    """The terms for Σ p ∇_z log γ where p / v is unbounded. `copies` are detached from `draws`."""
    if not log_gamma.requires_grad:
        return []
    gradients = torch.autograd.grad(
        log_gamma, copies, path.to(log_gamma.dtype), retain_graph=True, allow_unused=True
    )
    return [Term(z, g) for z, g in zip(draws, gradients, strict=True) if g is not None]


def _scaled(factor: Tensor, gradient: Tensor | None) -> Tensor | None:
    return None if gradient is None else (gradient * factor).to(gradient.dtype)


class _WithGradient(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: Tensor, *tensors_then_coefficients: Tensor) -> Tensor:
        ctx.save_for_backward(*tensors_then_coefficients[len(tensors_then_coefficients) // 2 :])
        return value.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        gradients = [c * align_left(upstream[None], c) for c in ctx.saved_tensors]
        return None, *gradients, *[None] * len(gradients)
