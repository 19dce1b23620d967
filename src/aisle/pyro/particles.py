"""Call a function of one particle for each of many: under `vmap` if it can be, or else in a loop.

Under `vmap` all noise is shared by the particles, as dropout on a step's data is, except that each
makes its own draws.
"""

import math
import operator
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any

import pyro
import torch
from torch import Tensor
from torch.distributions import Dirichlet
from torch.overrides import TorchFunctionMode

from aisle.inference.protocols import with_bases
from aisle.inference.torch_compat import beta_as_dirichlet
from aisle.pyro.program import Values

DrawFrom = Callable[[Any], Tensor]
OfOne = Callable[[Values, DrawFrom], Values]

_IN_PLACE = {"normal_", "uniform_", "exponential_", "cauchy_", "log_normal_", "geometric_"}
_MADE = {"rand": "uniform_", "rand_like": "uniform_", "randn": "normal_", "randn_like": "normal_"}
_OF_TENSORS = {"bernoulli", "poisson", "normal", "binomial", "_standard_gamma"}


class Changed(ValueError):
    """A run's sites differ from those that were surveyed."""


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
        return function(z, partial(_own_draw, number))

    results: Values = torch.func.vmap(one, randomness="same")(torch.arange(count), z)
    return results


def _own_draw(number: Tensor, fn: Any) -> Tensor:
    noise = _OwnNoise(number)
    with ExitStack() as stack:
        for layer in map(beta_as_dirichlet, with_bases(fn)):
            if isinstance(layer, Dirichlet):  # whose own autograd.Function cannot run under vmap
                vars(layer)["rsample"] = partial(noise.dirichlet, layer)
                stack.callback(vars(layer).pop, "rsample")
        with noise:
            value: Tensor = fn()
    if not noise.is_used:
        raise RuntimeError(f"{type(fn).__name__} does not draw by torch's usual functions")
    return value


class _OwnNoise(TorchFunctionMode):
    """Makes each of torch's samplers give every particle its own numbers."""

    def __init__(self, number: Tensor) -> None:
        super().__init__()
        self.number, self.is_used, self.is_paused = number, False, False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = "" if self.is_paused else getattr(func, "__name__", ""), kwargs or {}
        if name == "new" and isinstance(args[-1], torch.Size):
            return args[0].new_empty(args[-1])
        if name in _MADE:
            name, args, kwargs = _MADE[name], [func(*args, **kwargs)], {}
        if name in _IN_PLACE:
            # The result is a new tensor. NaN shows if a sampler reads the old one instead.
            like, *rest = args
            like.fill_(math.nan)
            return self._stacked(
                lambda t: getattr(t.new_empty(t.shape), name)(*rest, **kwargs), like
            )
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
