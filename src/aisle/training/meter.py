"""Count the memory that any torch code takes, and stop it before it takes too much."""

import math
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from aisle.system.memory import gigabytes, is_out_of_memory

MOST_PARAMETER_TENSORS = 20_000
# A call that cannot make this many numbers is counted afterwards, which is quicker.
WORTH_PREDICTING = 2**24


class OverBudget(BaseException):
    """The metered code wants too much. It is no Exception, which that code might catch."""


class Meter(TorchFunctionMode):
    """Counts the bytes of new tensors: `live` are held now, and `total` were ever allocated.

    Under any such mode torch leaves its fused routes, as in attention, so results may round
    differently.
    """

    def __init__(self, limit: float = math.inf) -> None:
        super().__init__()
        self.limit, self.live, self.total = limit, 0, 0
        self._finalisers: dict[int, weakref.ref] = {}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if _allocates_nothing(getattr(func, "__name__", ""), args):
            return func(*args, **kwargs)
        given = _flattened([*args, *kwargs.values()])
        if _could_be_large(given):
            self._check(_predicted_bytes(func, args, kwargs))
        result = func(*args, **kwargs)
        for key, storage in _new_storages(result, given).items():
            if key not in self._finalisers:
                self._count(key, storage)
        return result

    def _count(self, key: int, storage: torch.UntypedStorage) -> None:
        def release(_: weakref.ref) -> None:
            self.live -= size
            del self._finalisers[key]

        self._check(size := storage.nbytes())
        self._finalisers[key] = weakref.ref(storage, release)
        self.live, self.total = self.live + size, self.total + size

    def _check(self, more: int) -> None:
        if (needed := self.live + more) > self.limit:
            raise OverBudget(
                f"needs {gigabytes(needed)} or more, and may take {gigabytes(self.limit)} here"
            )


@contextmanager
def budget(limit: float) -> Iterator[Meter]:
    """Meter a block. Raises OverBudget before it holds `limit` bytes, or at endless layers."""
    made = count(1)

    def count_parameter(*_: Any) -> None:
        if next(made) > MOST_PARAMETER_TENSORS:
            raise OverBudget(f"makes over {MOST_PARAMETER_TENSORS:,} parameter tensors")

    hook = nn.modules.module.register_module_parameter_registration_hook(count_parameter)
    try:
        with hook, Meter(limit) as meter:
            yield meter
    except Exception as error:
        if is_out_of_memory(error):
            raise OverBudget("needs more memory than there is") from error
        raise


def _allocates_nothing(name: str, args: Any) -> bool:
    """Whether a call reads an attribute, takes a slice or works in place."""
    if name == "__getitem__":
        return not any(isinstance(index, Tensor) for index in _flattened(args[1:]))
    return name in ("__get__", "__set__", "__setitem__") or name[-1:] == "_" != name[-2:-1]


def _could_be_large(given: list[Any]) -> bool:
    """Whether the arguments' sizes have a large product, which a result seldom exceeds."""
    product = 1.0
    for value in given:
        if isinstance(value, int):
            product *= max(1, abs(value)) ** (2 if len(given) <= 3 else 1)  # as in eye(n)
        elif type(value) in (Tensor, nn.Parameter):
            product *= max(1, value.numel())
    return product >= WORTH_PREDICTING


def _predicted_bytes(func: Any, args: Any, kwargs: dict[str, Any]) -> int:
    """What the call allocates on the meta device, which has no values; 0 if it fails there."""
    try:
        args, kwargs = _on_meta(args), {key: _on_meta(value) for key, value in kwargs.items()}
        given = _flattened([*args, *kwargs.values()])
        if "device" in kwargs or not any(isinstance(value, Tensor) for value in given):
            kwargs["device"] = "meta"
        return sum(made.nbytes() for made in _new_storages(func(*args, **kwargs), given).values())
    except Exception:
        return 0


def _on_meta(value: Any) -> Any:
    if isinstance(value, Tensor):
        return torch.empty_strided(value.shape, value.stride(), dtype=value.dtype, device="meta")
    return type(value)(map(_on_meta, value)) if type(value) in (list, tuple) else value


def _new_storages(result: Any, given: list[Any]) -> dict[int, torch.UntypedStorage]:
    """The storages that a call allocated, without those of views, by their ids."""
    made = _storages(_flattened([result]))
    return {key: made[key] for key in made.keys() - _storages(given).keys()} if made else {}


def _storages(values: list[Any]) -> dict[int, torch.UntypedStorage]:
    found = {}
    for value in values:
        if type(value) in (Tensor, nn.Parameter):
            try:
                storage = value.untyped_storage()
            except NotImplementedError:  # a sparse or vmapped tensor has none
                continue
            found[id(storage)] = storage
    return found


def _flattened(values: Any) -> list[Any]:
    flat = []
    for value in values:
        flat += _flattened(value) if isinstance(value, list | tuple) else [value]
    return flat
