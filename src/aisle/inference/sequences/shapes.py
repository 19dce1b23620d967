"""Give every step the shape (K, *batch), and refuse what would broadcast by accident."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from aisle.inference.latents import Latents, align_left, map_tensors
from aisle.inference.layered import Layered
from aisle.inference.sampling import Proposal
from aisle.inference.stratified import Stratified

Shape = tuple[int, ...]

_CURE = "Wrap an elementwise distribution in torch.distributions.Independent, or give batch_shape."


def batch_shape_of(distribution: Any, name: str) -> Shape:
    if isinstance(distribution, Layered):
        return batch_shape_of(distribution._layers[0], name)
    if isinstance(distribution, Stratified):
        raise ValueError(f"{name} cannot return a Stratified. Use a MixtureSameFamily.")
    if not hasattr(distribution, "log_prob") or not hasattr(distribution, "batch_shape"):
        raise TypeError(
            f"{name} must return a distribution, with log_prob and batch_shape, not "
            f"{type(distribution).__name__}. For a tuple or dict of states, use aisle.Layered."
        )
    return tuple(distribution.batch_shape)


def check_fit(distribution: Any, shape: Shape, name: str, t: int) -> None:
    own = batch_shape_of(distribution, name)
    if own != shape and (
        len(own) > len(shape)
        or any(a not in (1, b) for a, b in zip(own[::-1], shape[::-1], strict=False))
    ):
        raise ValueError(
            f"At step {t}, {name} has batch shape {own}, which does not expand to "
            f"{'(K, *batch)' if t else 'the batch'} = {shape}. {_CURE}"
        )


def expanded(q: Proposal, shape: Shape, name: str, t: int) -> Proposal:
    """q, with one independent draw for each particle of each sequence."""
    check_fit(q, shape, name, t)
    if not isinstance(q, Layered):
        return q if q.batch_shape == shape else q.expand(torch.Size(shape))

    def widen(layer: Any) -> Any:
        if hasattr(layer, "log_prob"):
            return expanded(layer, shape, name, t)
        return lambda earlier: expanded(layer(earlier), shape, name, t)

    layers = [widen(layer) for layer in q._layers]
    return Layered(**dict(zip(q._names, layers, strict=True))) if q._names else Layered(*layers)


def check_same_event(f: Any, q: Any, t: int) -> None:
    if isinstance(f, Layered) and isinstance(q, Layered):
        if (f._names and set(f._names) != set(q._names)) or len(f._layers) != len(q._layers):
            raise ValueError(f"At step {t}, transition and proposal must have the same layers.")
    elif hasattr(f, "event_shape") and hasattr(q, "event_shape") and f.event_shape != q.event_shape:
        raise ValueError(
            f"At step {t}, transition has event shape {tuple(f.event_shape)}, but proposal has "
            f"{tuple(q.event_shape)}. {_CURE}"
        )


def checked_density(value: Any, shape: Shape, name: str, t: int) -> Tensor:
    if not isinstance(value, Tensor):
        raise TypeError(f"At step {t}, {name} must give a tensor, not {type(value).__name__}.")
    if value.shape != shape:
        raise ValueError(
            f"At step {t}, {name} has shape {tuple(value.shape)}, but (K, *batch) is {shape}. "
            "Sum over the event axes only. If the first distribution does not show the batch, "
            "give batch_shape."
        )
    return value


def checked_memory(memory: Latents, shape: Shape, name: str, t: int) -> Latents:
    def check(part: Tensor) -> Tensor:
        if part.shape[: len(shape)] != shape:
            raise ValueError(
                f"At step {t}, {name} returned shape {tuple(part.shape)}, which must begin with "
                f"{'(K, *batch)' if t else 'the batch'} = {shape}."
            )
        return part

    return map_tensors(check, memory)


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


def _outline(state: Latents) -> object:
    if isinstance(state, Tensor):
        return state.shape
    return set(state) if isinstance(state, Mapping) else len(state)


def keep_where(ended: Tensor, old: Latents, new: Latents) -> Latents:
    return combine(lambda a, b: torch.where(align_left(ended[None], a), a, b), old, new)
