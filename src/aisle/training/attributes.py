"""Save a module's plain attributes as tensors, numbers, lists and dicts, and put them back."""

import copy
import random
from collections import deque
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

DEEPEST = 8  # levels of objects, which ends a cycle among them

Saved = tuple[str, Any]  # a kind, and its content


class NotRestorable(Exception):
    """The saved value is an object that has no counterpart to restore it into."""


def saved(value: Any, depth: int = DEEPEST) -> Saved:
    """A copy of all in `value` that training may change, in a form that loads safely."""
    match value:
        case nn.Parameter() | nn.Module() | type():
            return "fixed", None
        case Tensor():
            return "tensor", value.detach().clone()
        case None | bool() | int() | float() | str() | np.generic() | np.ndarray():
            is_plain = type(value).__module__ in ("builtins", "numpy")
            return ("plain", copy.copy(value)) if is_plain else ("fixed", None)
        case torch.Generator():
            return "generator", value.get_state()
        case np.random.RandomState():
            return "generator", value.get_state(legacy=False)
        case np.random.Generator():
            return "generator", saved(value.bit_generator.state)
        case random.Random():
            return "generator", value.getstate()
        case torch.optim.Optimizer():
            return "optimiser", copy.deepcopy(value.state_dict())
        case _ if not depth:
            return "fixed", None
        case dict():
            return "dict", [(saved(key), saved(v, depth - 1)) for key, v in value.items()]
        case list() | tuple() | set() | deque():
            kind = next(name for name, each in _SEQUENCES.items() if isinstance(value, each))
            return kind, [saved(item, depth - 1) for item in value]
    if hasattr(value, "__dict__") and type(value).__module__ != "builtins":
        return "object", saved(vars(value), depth)
    return "fixed", None


def restored(state: Saved, current: Any, device: torch.device) -> Any:
    """The saved value. A container or an object that stands in its place is changed in place."""
    kind, content = state
    if kind == "plain":
        return copy.copy(content)
    if kind == "tensor":
        if isinstance(current, Tensor) and current.is_leaf and current.requires_grad:
            current.detach().copy_(content)  # an optimiser of the module's own may hold it
            return current
        return content.to(current.device if isinstance(current, Tensor) else device, copy=True)
    if kind == "dict":
        old = current if isinstance(current, dict) else {}
        keys = [restored(key, None, device) for key, _ in content]
        new = {k: restored(v, old.get(k), device) for k, (_, v) in zip(keys, content, strict=True)}
        old.clear()
        old.update(new)
        return old
    if kind in _SEQUENCES:
        return _restored_sequence(_SEQUENCES[kind], content, current, device)
    if current is None:
        raise NotRestorable
    if kind == "object":
        restored(content, vars(current), device)
    elif kind == "optimiser":
        current.load_state_dict(copy.deepcopy(content))
    elif isinstance(current, np.random.Generator):
        current.bit_generator.state = restored(content, None, device)
    elif kind == "generator":
        (current.setstate if isinstance(current, random.Random) else current.set_state)(content)
    return current


_SEQUENCES = {"list": list, "tuple": tuple, "set": set, "deque": deque}


def _restored_sequence(kind: Any, content: list[Saved], current: Any, device: torch.device) -> Any:
    current = current if isinstance(current, kind) else kind()
    old = [*current, *[None] * len(content)]
    items = [restored(item, was, device) for item, was in zip(content, old, strict=False)]
    if kind is tuple:
        return getattr(current, "_make", tuple)(items)
    current.clear()
    (current.update if kind is set else current.extend)(items)
    return current
