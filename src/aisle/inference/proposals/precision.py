"""Raise a proposal's precision from 16 bits, which would spoil the weights and the gradient.

Under autocast a network gives 16-bit parameters. Their draws take few distinct values, and log q
is off by tenths of a nat. `guards/rounding.py` refuses the draws that cannot be mended here.
"""

import copy
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Categorical, Transform

from aisle.inference.protocols import is_density

NARROW = (torch.float16, torch.bfloat16)
_INERT = (torch.Size, bool, int, float, str)
DEEPEST = 8  # levels of attributes, which ends a cycle among them


def autocast_dtypes() -> dict[str, torch.dtype]:
    """Autocast's dtype on each kind of device for which it is on."""
    kinds = ("cpu", "cuda", "mps", "xpu")
    return {k: torch.get_autocast_dtype(k) for k in kinds if torch.is_autocast_enabled(k)}


def full_precision(q: Any) -> Any:
    """q, or a copy of it that holds float32 tensors in place of its 16-bit ones."""
    if torch.compiler.is_compiling() and not autocast_dtypes():
        return q
    return _raised(q, DEEPEST)


def _raised(value: Any, depth: int) -> Any:
    if isinstance(value, Tensor):
        return value.float() if value.dtype in NARROW else value
    if type(value) is dict:
        changes = _changes(value, depth)
        return value | changes if changes else value
    if type(value) in (tuple, list):
        if not (changes := _changes(dict(enumerate(value)), depth)):
            return value
        return type(value)([changes.get(index, part) for index, part in enumerate(value)])
    is_part = is_density(value) or isinstance(value, Transform)
    if not is_part or isinstance(value, nn.Module | type) or not hasattr(value, "__dict__"):
        return value
    if not (changes := _changes(value.__dict__, depth)):
        return value
    wide = copy.copy(value)
    if isinstance(value, Categorical):  # it was normalised in 16 bits
        logits = value.logits.float().log_softmax(-1)
        changes |= {"logits": logits, "probs": logits.exp()}
    for name, part in changes.items():
        object.__setattr__(wide, name, part)
    return wide


def _changes(parts: dict[Any, Any], depth: int) -> dict[Any, Any]:
    if not depth:
        return {}
    changes = {}
    for name, part in parts.items():
        if type(part) not in _INERT and (wide := _raised(part, depth - 1)) is not part:
            changes[name] = wide
    return changes
