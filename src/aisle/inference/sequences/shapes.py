"""Give every step the shape (K, *batch), and refuse what would broadcast by accident."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from aisle.inference.latents import Latents, map_tensors
from aisle.inference.proposals.layered import Layered
from aisle.inference.proposals.stratified import Stratified
from aisle.inference.sampling import Composite, Proposal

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
        try:
            return q if q.batch_shape == shape else q.expand(torch.Size(shape))
        except (AttributeError, NotImplementedError):  # as for most classes of a user's own
            return _Repeated(q, shape, name)

    def widen(layer: Any) -> Any:
        if hasattr(layer, "log_prob"):
            return expanded(layer, shape, name, t)
        return lambda earlier: expanded(layer(earlier), shape, name, t)

    layers = [widen(layer) for layer in q._layers]
    return Layered(**dict(zip(q._names, layers, strict=True))) if q._names else Layered(*layers)


class _Repeated(Composite):
    """A distribution without `expand`, which gets its leading axes as a sample shape."""

    def __init__(self, q: Proposal, shape: Shape, name: str) -> None:
        self.base_dist, self._leading = q, shape[: len(shape) - len(q.batch_shape)]
        if (*self._leading, *q.batch_shape) != shape:
            raise ValueError(
                f"{name}'s {type(q).__name__} has no expand, so its batch shape "
                f"{tuple(q.batch_shape)} must be the end of {shape}. Expand its parameters."
            )

    def log_prob(self, z: Latents) -> Any:
        return self.base_dist.log_prob(z)

    def _draw(self, draw: Callable[[Proposal, Shape], Latents], shape: Shape) -> Latents:
        return draw(self.base_dist, shape + self._leading)


def check_same_event(f: Any, q: Any, t: int) -> None:
    layers = [(set(d._names), len(d._layers)) for d in (f, q) if isinstance(d, Layered)]
    # A class of the user's own may stand for a Layered, but one of torch's holds a single tensor.
    from_torch = any(type(d).__module__.startswith("torch.") for d in (f, q))
    if layers and (layers[0] != layers[-1] or from_torch):
        raise ValueError(f"At step {t}, transition and proposal must have the same layers.")
    if hasattr(f, "event_shape") and hasattr(q, "event_shape") and f.event_shape != q.event_shape:
        raise ValueError(
            f"At step {t}, transition has event shape {tuple(f.event_shape)}, but proposal has "
            f"{tuple(q.event_shape)}. {_CURE}"
        )


def refuse_hidden_batch(
    log_likelihood: Callable[..., Tensor], given: list[Latents], K: int
) -> None:
    """K sequences would broadcast against the K particles of one. A single particle shows them."""
    try:
        with torch.no_grad():
            shape = log_likelihood(0, *map_tensors(lambda part: part[:1], given)).shape
    except Exception:  # it is written for K particles, and has worked on them
        return
    if shape == (K,):
        raise ValueError(
            f"log_likelihood gives {K} values for one particle, but the first distribution has no "
            f"batch. Give batch_shape=({K},) for {K} sequences, or batch_shape=() for one."
        )


def check_memory(memory: Latents, shape: Shape, name: str, t: int) -> None:
    """Refuse a memory that holds anything but tensors whose shapes begin with `shape`."""

    def check(part: Tensor) -> Tensor:
        if part.shape[: len(shape)] != shape:
            raise ValueError(
                f"At step {t}, {name} returned shape {tuple(part.shape)}, which must begin with "
                f"{'(K, *batch)' if t else 'the batch'} = {shape}."
            )
        return part

    map_tensors(check, memory)
