"""Supply the noise of any proposal's draws, by answering torch's own sampling functions.

Each function is answered by its inverse CDF, so a particle whose uniforms are independent is
distributed as q, however they depend on the other particles' uniforms.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from aisle.inference.drawing import draw_fixed
from aisle.inference.latents import Latents
from aisle.inference.protocols import Draw, Proposal, Shape, is_batched

# From the shape (K, rows, numbers), the count of numbers that each particle has had already, and
# a tensor with the dtype and device, to uniforms of that shape.
Uniforms = Callable[[tuple[int, int, int], int, Tensor], Tensor]


def _uniform(u: Tensor, low: float = 0.0, to: float = 1.0) -> Tensor:
    return low + (to - low) * u


def _normal(u: Tensor, mean: Any = 0.0, std: Any = 1.0, *size: Any, **options: Any) -> Tensor:
    value: Tensor = mean + std * torch.special.ndtri(u)
    return value


def _exponential(u: Tensor, lambd: float = 1.0) -> Tensor:
    return -u.log() / lambd


def _cauchy(u: Tensor, median: float = 0.0, sigma: float = 1.0) -> Tensor:
    return median + sigma * torch.tan(math.pi * (u - 0.5))


def _bernoulli(u: Tensor, input: Tensor) -> Tensor:
    return u < input


def _in_place(quantile: Callable[..., Tensor]) -> Callable[..., Tensor]:
    return lambda u, target, *arguments, **options: quantile(u, *arguments, **options)


_QUANTILES: dict[Any, Any] = {
    Tensor.uniform_: _in_place(_uniform),
    Tensor.normal_: _in_place(_normal),
    Tensor.exponential_: _in_place(_exponential),
    Tensor.cauchy_: _in_place(_cauchy),
    torch.normal: _normal,
    torch.bernoulli: _bernoulli,
    **dict.fromkeys([torch.rand, torch.rand_like], lambda u, *_, **options: u),
    **dict.fromkeys([torch.randn, torch.randn_like], lambda u, *_, **options: _normal(u)),
}


class SuppliedNoise(TorchFunctionMode):
    """Answers the noise whose shape begins with (K, *batch). Any other stays independent."""

    def __init__(self, uniforms: Uniforms) -> None:
        super().__init__()
        self._uniforms, self._lead = uniforms, torch.Size()
        self.supplied = 0  # numbers for each particle

    def draw(self, how: Draw, q: Proposal, shape: Shape) -> Latents:
        """`how(q, shape)` on this noise. A later layer's K is the first axis of its own batch."""
        if (batch := q.batch_shape if is_batched(q) else None) is not None:
            return self._draw(how, q, shape, torch.Size((*shape, *batch)))
        lead, before = q.log_prob(draw_fixed(q, shape)).shape, self.supplied
        z = self._draw(how, q, shape, lead)
        if shape:  # another axis of the noise may have the length K by chance
            trial, more = SuppliedNoise(self._uniforms), shape[0] + 1
            trial._draw(draw_fixed, q, (more,), torch.Size((more, *lead[1:])))
            if trial.supplied != self.supplied - before:
                self.supplied = before
                return how(q, shape)
        return z

    def _draw(self, how: Draw, q: Proposal, shape: Shape, lead: torch.Size) -> Latents:
        self._lead = lead
        with self:
            return how(q, shape)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        result = func(*args, **kwargs)  # it checks the arguments, and tells the shape
        if kwargs.get("generator") is not None or "from" in kwargs:
            return result
        kwargs = {name: value for name, value in kwargs.items() if name != "generator"}
        if func is torch.multinomial and len(args) == 3 and args[2]:
            return self._categories(args[0], result)
        fits = func in _QUANTILES and result.shape[: len(self._lead)] == self._lead
        if fits and result.is_floating_point() and result.numel():
            with torch.no_grad():
                u = self._next(result.numel(), result).view(result.shape)
                result.copy_(_QUANTILES[func](u, *args, **kwargs))
        return result

    def _categories(self, weights: Tensor, drawn: Tensor) -> Tensor:
        """Categorical's draws, whose transpose has the particles along its first axis."""
        if drawn.ndim != 2 or drawn.numel() % self._lead.numel():
            return drawn
        if drawn.shape[1] not in (1, self._lead[0]):
            return drawn
        cumulative = weights.detach().cumsum(-1)
        u = self._next(drawn.numel(), weights).view(drawn.shape[::-1]).T
        points = (u * cumulative[:, -1:]).to(cumulative).contiguous()
        return torch.searchsorted(cumulative, points)

    def _next(self, count: int, like: Tensor) -> Tensor:
        like = like.new_empty(0, dtype=torch.promote_types(like.dtype, torch.float32))
        shape = (self._lead[0], self._lead[1:].numel(), count // self._lead.numel())
        u, edge = self._uniforms(shape, self.supplied, like), torch.finfo(like.dtype).eps / 2
        self.supplied += shape[2]
        return u.clamp(edge, 1 - edge).contiguous()
