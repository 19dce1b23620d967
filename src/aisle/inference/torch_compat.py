"""What aisle needs from PyTorch that its public API does not offer."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import get_gradient_edge


def under_torch_func() -> bool:
    return torch._C._are_functorch_transforms_active()


def transformed() -> bool:
    return torch.compiler.is_compiling() or under_torch_func()


def depends_on(outputs: Iterable[Tensor], inputs: Iterable[Tensor]) -> bool:
    """Whether a gradient sent into `outputs` would reach any of `inputs`."""
    return not _behind(outputs, stopping_at=[]).isdisjoint(_nodes(inputs))


def parameters_behind(outputs: Iterable[Tensor], stopping_at: Iterable[Tensor] = ()) -> set[Tensor]:
    return {node.variable for node in _behind(outputs, stopping_at) if hasattr(node, "variable")}


def _behind(outputs: Iterable[Tensor], stopping_at: Iterable[Tensor]) -> set[Any]:
    stops = {None, *_nodes(stopping_at)}
    waiting = list(found := _nodes(outputs) - stops)
    for node in waiting:
        for further, _ in node.next_functions:
            if further not in found and further not in stops:
                found.add(further)
                waiting.append(further)
    return found


def _nodes(tensors: Iterable[Tensor]) -> set[Any]:
    return {t.grad_fn or get_gradient_edge(t).node for t in tensors if t.requires_grad}
