"""Make autograd deliver Σ_k t ∇_θ log γ and Σ_k (p · path + s · score) in one backward pass.

With t, p and s constant, and c a copy of z whose incoming gradient is multiplied by p / t,

    Σ_k [ t log γ(c) − p log q(z) + (p + s) log q(z.detach()) ]

has both gradients. Each summand is kept as a `Term` and never evaluated, because a zero weight
times a log-density of −inf would be NaN.

p / t is known only after log γ(c) is. So c comes with a *dial*, a dummy tensor whose gradient is
set to p / t, and by which c's backward pass multiplies.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from aisle.inference.latents import align_left
from aisle.inference.torch_compat import under_torch_func

FIRST_DERIVATIVE_ONLY = "aisle's loss has a first derivative only. Drop create_graph=True."


class Term(NamedTuple):
    """Stands for Σ coefficient × tensor, summed over particles and event axes."""

    tensor: Tensor
    coefficient: Tensor


def with_gradient(value: Tensor, terms: list[Term], dials: list[Term]) -> Tensor:
    """A tensor that equals `value`, has the gradient of the sum of `terms`, and sets the dials."""
    everything = terms + dials
    tensors, coefficients = [t.tensor for t in everything], [t.coefficient for t in everything]
    if torch.compiler.is_compiling():  # it refuses a tensor that is given twice, as z may be
        tensors = [tensor.view_as(tensor) for tensor in tensors]
    result: Tensor = _WithGradient.apply(value, len(terms), *tensors, *coefficients)
    return result


def copy_with_dial(draw: Tensor, like: Tensor) -> tuple[Tensor, Tensor]:
    """A copy of the draw, and its dial, which has the shape (K, *batch) of `like`."""
    dtype = torch.promote_types(torch.promote_types(draw.dtype, like.dtype), torch.float32)
    pair: tuple[Tensor, Tensor] = _Dialled.apply(draw, torch.zeros_like(like, dtype=dtype))
    return pair


def refusing_gradient(value: Tensor, message: str, *anchors: Tensor) -> Tensor:
    """`value`, which raises if it is differentiated in anything that the anchors depend on."""
    result: Tensor = _Refusing.apply(value, message, *anchors)
    return result


class _WithGradient(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(value: Tensor, terms: int, *tensors_then_coefficients: Tensor) -> Tensor:
        return value.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        ctx.terms, ctx.count = inputs[1], len(inputs) // 2 - 1
        ctx.guarded = not torch.compiler.is_compiling() and under_torch_func()
        ctx.save_for_backward(*inputs[2 if ctx.guarded else 2 + ctx.count :])

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        saved = ctx.saved_tensors
        anchors, coefficients = saved[: len(saved) - ctx.count], saved[len(saved) - ctx.count :]
        if torch.is_grad_enabled() and ctx.guarded:  # as it always is under torch.func.grad
            upstream = refusing_gradient(upstream, FIRST_DERIVATIVE_ONLY, *anchors)
        elif torch.is_grad_enabled() and not torch.compiler.is_compiling():
            raise RuntimeError(FIRST_DERIVATIVE_ONLY)
        gradients = [c * align_left(upstream[None], c) for c in coefficients[: ctx.terms]]
        return None, None, *gradients, *coefficients[ctx.terms :], *[None] * ctx.count


class _Dialled(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, draw: Tensor, zeros: Tensor) -> tuple[Tensor, Tensor]:
        if not torch.compiler.is_compiling():
            ctx.set_materialize_grads(False)  # a pass that leaves out the loss sets no dial
        return draw.clone(), zeros.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor | None, factor: Tensor | None) -> tuple[Any, None]:
        if gradient is None or factor is None:
            return gradient, None
        return (gradient * align_left(factor, gradient)).to(gradient.dtype), None


class _Refusing(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(value: Tensor, message: str, *anchors: Tensor) -> Tensor:
        return value.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        ctx.message = inputs[1]

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Any:
        raise RuntimeError(ctx.message)
