"""Scale the gradient of each level's draws. `surrogate.py` explains dials."""

from typing import Any

import torch
from torch import Tensor

from aisle.inference.latents import Latents, align_left, tensors_in, with_floats
from aisle.inference.surrogate import copy_with_dial


def dialled(g: Latents, like: Tensor) -> tuple[Latents, list[Tensor]]:
    pairs = [copy_with_dial(part, like.detach()) for part in _floats(g)]
    return with_floats(g, [copy for copy, _ in pairs]), [dial for _, dial in pairs]


def dialled_except_towards(z: Latents, g: Latents, axes: int) -> tuple[Latents, list[Tensor]]:
    """A copy of z, with a dial over its first `axes` axes that does not act on the way to g."""
    parts, sources = _floats(z), [part for part in _floats(g) if part.requires_grad]
    dtype = torch.promote_types(parts[0].dtype, torch.float32)
    zeros = parts[0].new_zeros(parts[0].shape[:axes], dtype=dtype)
    dial, *copies = _Forked.apply(zeros, len(parts), *parts, *sources)
    return with_floats(z, copies), [dial]


def _floats(z: Latents) -> list[Tensor]:
    return [part for part in tensors_in(z) if part.is_floating_point()]


class _Forked(torch.autograd.Function):
    """The scaled gradient goes on to g too. A second pass through the draw adds the rest."""

    @staticmethod
    def forward(ctx: Any, zeros: Tensor, count: int, *z_then_g: Tensor) -> tuple[Tensor, ...]:
        ctx.count = count
        ctx.save_for_backward(*z_then_g)
        return zeros.clone(), *(part.clone() for part in z_then_g[:count])

    @staticmethod
    def backward(ctx: Any, factor: Tensor, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        saved = ctx.saved_tensors
        z, g = saved[: ctx.count], saved[ctx.count :]
        scaled = [(whole * align_left(factor, whole)).to(whole.dtype) for whole in gradients]
        moving = [i for i, part in enumerate(z) if part.requires_grad]
        rest = [gradients[i] - scaled[i] for i in moving]
        towards_g = g and torch.autograd.grad(
            [z[i] for i in moving], g, rest, retain_graph=True, allow_unused=True
        )
        return None, None, *scaled, *towards_g
