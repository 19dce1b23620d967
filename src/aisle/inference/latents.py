"""A latent value is a tensor, or a tuple or dict of latent values."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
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


def combine(function: Callable[..., Tensor], *states: Latents) -> Latents:
    """Apply `function` to the corresponding tensors of several states."""
    first = states[0]
    if any(_outline(state) != _outline(first) for state in states[1:]):
        raise ValueError("A state or a memory must have the same parts and shapes at every step.")
    if isinstance(first, Tensor):
        return function(*states)
    if isinstance(first, Mapping):
        return {name: combine(function, *(state[name] for state in states)) for name in first}
    parts = [combine(function, *group) for group in zip(*states, strict=True)]
    return getattr(first, "_make", type(first))(parts)


def tensors_in(z: Latents) -> list[Tensor]:
    if isinstance(z, Tensor):
        return [z]
    parts = z.values() if isinstance(z, Mapping) else z
    return [tensor for part in parts for tensor in tensors_in(part)]


def floats_in(z: Latents) -> list[Tensor]:
    return [part for part in tensors_in(z) if part.is_floating_point()]


def any_requires_grad(z: Latents) -> bool:
    return any(part.requires_grad for part in tensors_in(z))


def detached(z: Latents) -> Latents:
    return map_tensors(lambda part: part.detach(), z)


def with_floats(z: Latents, floats: list[Tensor]) -> Latents:
    """z, with these in place of its floating-point tensors."""
    remaining = iter(floats)
    return map_tensors(lambda part: next(remaining) if part.is_floating_point() else part, z)


def select(mask: Tensor, chosen: Latents, other: Latents) -> Latents:
    """`torch.where` for latent values, with a mask over their leading axes."""
    return combine(lambda a, b: torch.where(align_left(mask, a), a, b), chosen, other)


def align_left(values: Tensor, like: Tensor) -> Tensor:
    """Give `values` trailing axes, so that it broadcasts over the event axes of `like`."""
    return values.reshape(values.shape + (1,) * (like.ndim - values.ndim))


def _outline(state: Latents) -> object:
    if isinstance(state, Tensor):
        return state.shape
    return set(state) if isinstance(state, Mapping) else len(state)
