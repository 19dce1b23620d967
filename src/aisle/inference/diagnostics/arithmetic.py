"""Run a user's code in float64, or under the autocast that it was written for."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from aisle.inference.proposals.precision import autocast_dtypes

_CASTS = (Tensor.float, Tensor.half, Tensor.bfloat16)
_WRITERS = ("__setitem__", "__iadd__", "__isub__", "__imul__", "__itruediv__", "__ipow__")


class InFloat64(TorchFunctionMode):
    """Computes every operation in float64, which autocast leaves alone."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        if name == "__set__" or (name == "__get__" and func != Tensor.dtype.__get__):  # type: ignore[attr-defined]
            return func(*args, **kwargs)
        if name in _WRITERS or (name.endswith("_") and not name.endswith("__")):
            target = args[0] if args else None  # it must stay the same tensor
            is_float = isinstance(target, Tensor) and target.is_floating_point()
            dtype = args[0].dtype if is_float else torch.float64
            return func(*args[:1], *_cast(args[1:], dtype), **_cast(kwargs, dtype))
        result = (Tensor.double if func in _CASTS else func)(*_cast(args), **_cast(kwargs))
        return _cast(result) if isinstance(result, Tensor) else result


@contextmanager
def autocasting(dtypes: Mapping[str, torch.dtype]) -> Iterator[None]:
    """Autocast as `autocast_dtypes` described it. Its cache would hide a change of parameters."""
    with ExitStack() as stack:
        for kind in {"cpu", *autocast_dtypes(), *dtypes}:
            stack.enter_context(
                torch.autocast(kind, dtypes.get(kind), kind in dtypes, cache_enabled=False)
            )
        yield


def _cast(value: Any, dtype: torch.dtype = torch.float64) -> Any:
    if isinstance(value, Tensor):
        return value.to(dtype) if value.is_floating_point() else value
    if isinstance(value, torch.dtype):
        return dtype if value.is_floating_point else value
    if type(value) in (tuple, list):
        return type(value)(_cast(part, dtype) for part in value)
    return {k: _cast(part, dtype) for k, part in value.items()} if type(value) is dict else value
