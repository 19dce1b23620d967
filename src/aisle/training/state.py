"""Tell which parts of a module's state change, and whether those are saved."""

import copy
import hashlib
import random
from collections import deque
from collections.abc import Iterator
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

# A digest of each part, under a name such as `model.norm.running_mean`.
Digests = dict[str, Any]

T = TypeVar("T")

_TORCHS_OWN = frozenset(vars(nn.Module()))


def fixed_state(modules: nn.Module) -> Digests:
    """The saved parts that no optimiser moves: buffers, frozen parameters and extra state."""
    state = modules.state_dict(keep_vars=True)
    return {name: digest(v) for name, v in state.items() if not getattr(v, "requires_grad", False)}


def unsaved_state(modules: nn.Module) -> Digests:
    """The plain attributes, apart from those of a module that has a `get_extra_state`."""
    digests = {name: digest(value) for name, value in plain_attributes(modules)}
    return {name: value for name, value in digests.items() if value is not None}


def changed(before: Digests, after: Digests) -> set[str]:
    return {name for name in before.keys() & after.keys() if before[name] != after[name]}


def digest(value: Any) -> Any:
    """Something small that is equal for equal numbers. None for what cannot be compared."""
    match value:
        case Tensor() if nn.parameter.is_lazy(value) or value.is_meta or value.is_quantized:
            return None
        case Tensor():
            parts = [value.detach().cpu()]
            if value.layout is not torch.strided:
                sparse = parts[0].to_sparse_coo().coalesce()
                parts = [sparse.indices(), sparse.values()]
            flat = (p.flatten().clone(memory_format=torch.contiguous_format) for p in parts)
            return [digest(p.view(torch.uint8).numpy()) for p in flat]
        case np.ndarray():
            return hashlib.sha256(value.tobytes()).digest()
        case int() | float() | str() | np.generic():
            return repr(value)
        case list() | tuple() | deque():
            return [digest(item) for item in value if not isinstance(item, nn.Parameter)]
        case dict():
            return digest(list(value.items()))
        case torch.Generator() | np.random.RandomState():
            return digest(value.get_state())
        case np.random.Generator():
            return digest(value.bit_generator.state)
        case random.Random():
            return hash(value.getstate())
    return None


def plain_attributes(module: nn.Module, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """The names and values of the attributes that no state_dict holds."""
    if type(module).get_extra_state is not nn.Module.get_extra_state:
        return
    # weight_norm and its kin compute `weight` from parameters such as `weight_g`.
    computed = {name.rpartition("_")[0] for name, _ in module.named_parameters(recurse=False)}
    for name in vars(module).keys() - _TORCHS_OWN - computed:
        yield prefix + name, vars(module)[name]
    for name, child in module.named_children():
        yield from plain_attributes(child, f"{prefix}{name}.")


def copied(value: T) -> T:
    """A deep copy, even of something that holds on to a step's graph."""
    with _CopyingDetached():
        return copy.deepcopy(value)


class _CopyingDetached(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is Tensor.__deepcopy__:
            return args[0].detach().to(args[0].device, copy=True)
        return func(*args, **(kwargs or {}))
