"""Keep invalid probabilities from the GPU's samplers, without making the host wait.

A CPU raises an error for them. A GPU trips a device assert, and every later CUDA call in the
process fails.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from aisle.inference.torch_compat import is_traced


def _is_probability(p: Tensor) -> Tensor:
    return (p >= 0) & (p <= 1)


def _is_rate(rate: Tensor) -> Tensor:
    return rate >= 0


def _is_weighting(weights: Tensor) -> Tensor:
    total = weights.sum(-1, keepdim=True)
    return (weights >= 0).all(-1, keepdim=True) & (total > 0) & (total < math.inf)


# For each sampler: its parameter's position and keyword, and which values it accepts.
_SAMPLERS: dict[Any, tuple[int, str, Callable[[Tensor], Tensor]]] = {
    torch.bernoulli: (0, "input", _is_probability),
    Tensor.bernoulli: (0, "self", _is_probability),
    Tensor.bernoulli_: (1, "p", _is_probability),
    torch.multinomial: (0, "input", _is_weighting),
    Tensor.multinomial: (0, "self", _is_weighting),
    torch.poisson: (0, "input", _is_rate),
}


class DrawWatch(TorchFunctionMode):
    """Gives a sampler 1 in place of an invalid parameter, and remembers that on the device."""

    def __init__(self) -> None:
        super().__init__()
        self._verdicts: list[Tensor] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func in _SAMPLERS:
            position, keyword, accepts = _SAMPLERS[func]
            if position < len(args):
                mended = self._mended(args[position], accepts)
                args = (*args[:position], mended, *args[position + 1 :])
            elif keyword in kwargs:
                kwargs = kwargs | {keyword: self._mended(kwargs[keyword], accepts)}
        return func(*args, **kwargs)

    def spoil(self, values: Tensor) -> Tensor:
        """The values, or all NaN if a draw was invalid, which log_prob need not show."""
        for valid in self._verdicts:
            values = torch.where(valid.to(values.device), values, math.nan)
        return values

    def all_valid(self) -> bool:
        """Whether every draw was valid. Asking makes the host wait for the GPU."""
        return all(self._verdicts)

    def _mended(self, parameter: Any, accepts: Callable[[Tensor], Tensor]) -> Any:
        if not (isinstance(parameter, Tensor) and _on_gpu(parameter)):
            return parameter
        valid = accepts(parameter)
        self._verdicts.append(valid.all())
        return torch.where(valid, parameter, 1.0)


@contextmanager
def watching_draws() -> Iterator[DrawWatch]:
    """Watch the block's draws, if a GPU is in use. That costs a little for each operation."""
    guard = DrawWatch()
    with guard if not is_traced() and _gpu_in_use() else nullcontext():
        yield guard


def _gpu_in_use() -> bool:
    return torch.cuda.is_initialized()


def _on_gpu(tensor: Tensor) -> bool:
    return tensor.is_cuda
