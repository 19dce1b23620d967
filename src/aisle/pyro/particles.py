"""Call a function of one particle for each of many: under `vmap` if it can be, or else in a loop.

Under `vmap` all noise is shared by the particles, as dropout on a step's data is, except that each
makes its own draws.
"""

import math
import operator
import warnings
from collections.abc import Callable
from contextlib import ExitStack, nullcontext
from functools import partial
from typing import Any

import pyro
import torch
from torch import Tensor
from torch.distributions import Dirichlet, Distribution
from torch.nn.functional import binary_cross_entropy_with_logits
from torch.overrides import TorchFunctionMode

from aisle.pyro.program import Changed, Values

DrawFrom = Callable[[Any], Tensor]
OfOne = Callable[[Values, DrawFrom], Values]

LARGE = 10_000  # entries of one particle, from which a step outside vmap repays its fixed cost
_IN_PLACE = {"normal_", "uniform_", "exponential_", "cauchy_", "log_normal_", "geometric_"}
_MADE = {"rand": "uniform_", "rand_like": "uniform_", "randn": "normal_", "randn_like": "normal_"}
_OF_TENSORS = {"bernoulli", "poisson", "normal", "binomial", "_standard_gamma"}


def for_each(function: OfOne, z: Values, count: int, looped: set[str], part: str) -> Values:
    """Stack the function's results for each particle of z. `looped` names the parts that loop."""
    cause = ""
    with pyro.validation_enabled(False):
        if count > 1 and part not in looped:
            try:
                return _mapped(function, z, count)
            except Changed:
                raise
            except Exception as error:  # the loop raises any fault of the program's own
                cause = str(error).partition("\n")[0][:120].rstrip(". ")
        each = [{name: value[k] for name, value in z.items()} for k in range(count)]
        results = [function(one, operator.call) for one in each]
    if cause and not looped:
        warnings.warn(
            f"This program cannot run under torch.func.vmap ({cause}), so it runs once for each "
            "particle. The result is the same, but a step takes up to K times as long.",
            stacklevel=2,
        )
    looped.update([part] if cause else [])
    return {name: torch.stack([result[name] for result in results]) for name in results[0]}


def _mapped(function: OfOne, z: Values, count: int) -> Values:
    def one(number: Tensor, z: Values) -> Values:
        with _Rewritten(number) if z else nullcontext():
            return function(z, partial(_own_draw, number, count))

    results: Values = torch.func.vmap(one, randomness="same")(torch.arange(count), z)
    return results


def _own_draw(number: Tensor, count: int, fn: Any) -> Tensor:
    noise = _OwnNoise(number, count)
    with ExitStack() as stack:
        for inner in _dirichlets_in(fn):  # whose own autograd.Function cannot run under vmap
            vars(inner)["rsample"] = partial(noise.dirichlet, inner)
            stack.callback(vars(inner).pop, "rsample")
        with noise:
            value: Tensor = fn()
    if not noise.is_used:
        raise RuntimeError(f"{type(fn).__name__} does not draw by torch's usual functions")
    return value


def _dirichlets_in(fn: Any) -> set[Dirichlet]:
    parts = (part for part in vars(fn).values() if isinstance(part, Distribution))
    return {fn} if isinstance(fn, Dirichlet) else set().union(*map(_dirichlets_in, parts))


class _Rewritten(TorchFunctionMode):
    """Replaces the step of Multinomial's density that `vmap` refuses, and Bernoulli's slow one."""

    def __init__(self, number: Tensor) -> None:
        super().__init__()
        self.number = number

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func is Tensor.__setitem__ and isinstance(args[2], int | float):
            target, where, number = args
            if getattr(where, "dtype", None) == torch.bool and where.shape == target.shape:
                return target.masked_fill_(where, number)
        is_plain = [option for option in kwargs.values() if option is not None] == ["none"]
        if func is binary_cross_entropy_with_logits and is_plain and args[0].numel() > LARGE:
            return _OnAllParticles.apply(partial(func, **kwargs), self.number, *args)
        return func(*args, **kwargs)


class _OwnNoise(TorchFunctionMode):
    """Makes each of torch's samplers give every particle its own numbers."""

    def __init__(self, number: Tensor, count: int) -> None:
        super().__init__()
        self.number, self.count, self.is_used, self.is_paused = number, count, False, False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = "" if self.is_paused else getattr(func, "__name__", ""), kwargs or {}
        if name == "new" and isinstance(args[-1], torch.Size):
            return args[0].new_empty(args[-1])
        if name == "clamp_":  # which vmap would run for each particle in turn
            return args[0].copy_(torch.clamp(*args, **kwargs))
        if name in _MADE:
            name, args, kwargs = _MADE[name], [func(*args, **kwargs)], {}
        if name in _IN_PLACE:
            # The result is a new tensor. NaN shows if a sampler reads the old one instead.
            like, *rest = args
            like.fill_(math.nan)
            self.is_used = True
            every = torch.empty(self.count, *like.shape, dtype=like.dtype, device=like.device)
            return getattr(every, name)(*rest, **kwargs)[self.number]
        if name in _OF_TENSORS and not kwargs:
            return self._stacked(func, *torch.broadcast_tensors(*args))
        if name == "multinomial":
            weights, *rest = args
            return self._stacked(
                lambda p: func(p.flatten(0, -2), *rest, **kwargs).view(*p.shape[:-1], -1), weights
            )
        if "rand" in name or name.strip("_") in (*_OF_TENSORS, "sample_dirichlet"):
            raise RuntimeError(f"a draw calls {name}")
        return func(*args, **kwargs)

    def dirichlet(self, fn: Dirichlet, shape: Any = ()) -> Tensor:
        concentration = fn.concentration.expand(*shape, *fn.concentration.shape)
        self.is_paused = True
        value = self._stacked(lambda stack: Dirichlet(stack).rsample(), concentration)
        self.is_paused = False
        return value

    def _stacked(self, call: Callable, *tensors: Tensor) -> Tensor:
        self.is_used = True
        result: Tensor = _OnAllParticles.apply(call, self.number, *tensors)
        return result


class _OnAllParticles(torch.autograd.Function):
    """Within `vmap`, calls a function on ordinary tensors whose first axis is the particles'."""

    @staticmethod
    def forward(*arguments: Any) -> Tensor:
        raise NotImplementedError

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        pass

    @staticmethod
    def vmap(info: Any, dims: tuple, call: Callable, *tensors: Tensor) -> tuple[Tensor, int]:
        pairs = list(zip(tensors, dims[1:], strict=True))[1:]
        size = info.batch_size
        return call(
            *(t.expand(size, *t.shape) if d is None else t.movedim(d, 0) for t, d in pairs)
        ), 0
