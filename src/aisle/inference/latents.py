"""A latent value is a tensor, or a tuple or dict of latent values."""

from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor

Latents = Any


def map_tensors(function: Callable[[Tensor], Tensor], z: Latents) -> Latents:
    if isinstance(z, Tensor):
        return function(z)
    if isinstance(z, Mapping):
        return {name: map_tensors(function, part) for name, part in z.items()}
    if isinstance(z, tuple | list):
        parts = [map_tensors(function, part) for part in z]
        return getattr(z, "_make", type(z))(parts)  # named tuples keep their fields
    raise TypeError(f"Expected a tensor, or a tuple or dict of tensors, not {type(z).__name__}.")


def tensors_in(z: Latents) -> list[Tensor]:
    if isinstance(z, Tensor):
        return [z]
    parts = z.values() if isinstance(z, Mapping) else z
    return [tensor for part in parts for tensor in tensors_in(part)]


def detached(z: Latents) -> Latents:
    return map_tensors(lambda part: part.detach(), z)


def with_floats(z: Latents, floats: list[Tensor]) -> Latents:
    """z, with these in place of its floating-point tensors."""
    remaining = iter(floats)
    return map_tensors(lambda part: next(remaining) if part.is_floating_point() else part, z)


def align_left(values: Tensor, like: Tensor) -> Tensor:
    """Give `values` trailing axes, so that it broadcasts over the event axes of `like`."""
    return values.reshape(values.shape + (1,) * (like.ndim - values.ndim))
