"""Count the memory that any torch code takes, and stop it before it takes too much."""

import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map

from aisle.system.memory import gigabytes

MOST_PARAMETER_TENSORS = 20_000
# A call that cannot make this many numbers is counted afterwards, which is quicker.
WORTH_PREDICTING = 2**24
# What torch and NumPy say of a size that no machine could hold.
_ABSURD = (
    "can't allocate memory",
    "array is too big",
    "maximum allowed dimension",
    "size calculation overflowed",
    "multiplication overflow",
    "overflow when unpacking",
)

Peaks = dict[tuple[str, int], int]  # by a function's name, and the axes of its result


class OverBudget(BaseException):
    """Not an Exception, which the code that is being counted might catch."""


class Meter(TorchFunctionMode):
    """The most bytes that new tensors held at once, after each kind of call.

    Under any such mode torch leaves its fused routes, as in attention, so results may round
    differently.
    """

    def __init__(self, limit: float) -> None:
        super().__init__()
        self.limit, self.live = limit, 0
        self.peaks: Peaks = {}
        self._storages: dict[int, weakref.ref] = {}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        if name in ("__get__", "__set__", "__setitem__") or (name[-1:] == "_" != name[-2:-1]):
            return func(*args, **kwargs)  # an attribute, or in place
        given = tree_leaves((args, kwargs))
        if _could_be_large(given):
            self._check(self.live + _predicted_bytes(func, args, kwargs))
        result = func(*args, **kwargs)
        for storage in _new_storages(result, given):
            self._count(storage)
            call = name, result.ndim if isinstance(result, Tensor) else 0
            self.peaks[call] = max(self.peaks.get(call, 0), self.live)
        return result

    def _count(self, storage: torch.UntypedStorage) -> None:
        key, size = id(storage), storage.nbytes()

        def release(_: weakref.ref) -> None:
            self.live -= size
            del self._storages[key]

        if key not in self._storages and storage.device.type != "meta":
            self._storages[key] = weakref.ref(storage, release)
            self.live += size
            self._check(self.live)

    def _check(self, needed: float) -> None:
        if needed > self.limit:
            raise OverBudget(
                f"needs {gigabytes(needed)} or more, and may take {gigabytes(self.limit)} here"
            )


@contextmanager
def budget(limit: float) -> Iterator[Meter]:
    """Raises OverBudget at the call that would pass `limit` bytes, or at endless layers."""
    made = count(1)

    def count_parameter(*_: Any) -> None:
        if next(made) > MOST_PARAMETER_TENSORS:
            raise OverBudget(f"makes over {MOST_PARAMETER_TENSORS:,} parameter tensors")

    hook = nn.modules.module.register_module_parameter_registration_hook(count_parameter)
    try:
        with hook, Meter(limit) as meter:
            yield meter
    except (MemoryError, RuntimeError, TypeError, ValueError) as error:
        if isinstance(error, MemoryError) or any(sign in str(error).lower() for sign in _ABSURD):
            raise OverBudget("needs more memory than there is") from error
        raise


def _could_be_large(given: list[Any]) -> bool:
    """A result seldom has more numbers than the product of the arguments' sizes."""
    product = 1.0
    for value in given:
        if _is_plain(value):
            product *= max(1, value.numel())
        elif isinstance(value, int):
            product *= max(1, abs(value)) ** (2 if len(given) <= 3 else 1)  # as in eye(n)
    return product >= WORTH_PREDICTING


def _predicted_bytes(func: Any, args: Any, kwargs: dict[str, Any]) -> int:
    """By the same call on the meta device, which has shapes and no values. 0 if that fails."""
    try:
        args, kwargs = tree_map(_shape_only, (args, kwargs))
        given = tree_leaves((args, kwargs))
        if "device" in kwargs or not any(isinstance(value, Tensor) for value in given):
            kwargs = kwargs | {"device": "meta"}
        return sum(storage.nbytes() for storage in _new_storages(func(*args, **kwargs), given))
    except Exception:
        return 0


def _shape_only(value: Any) -> Any:
    if not isinstance(value, Tensor):
        return value
    return torch.empty_strided(value.shape, value.stride(), dtype=value.dtype, device="meta")


def _new_storages(result: Any, given: list[Any]) -> list[torch.UntypedStorage]:
    """Less those of views."""
    made = [value.untyped_storage() for value in tree_leaves(result) if _is_plain(value)]
    old = {id(value.untyped_storage()) for value in given if made and _is_plain(value)}
    return list({id(storage): storage for storage in made if id(storage) not in old}.values())


def _is_plain(value: Any) -> bool:
    """Lazy, sparse and vmapped tensors have no storage to count."""
    return type(value) in (Tensor, nn.Parameter) and torch._C._has_storage(value)
