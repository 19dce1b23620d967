"""What aisle needs from PyTorch that its public API does not offer.

Inference uses torch's private names here alone. Check this file against a new release.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import get_gradient_edge
from torch.distributions import Beta, Independent

# The Gamma sampler, and the derivatives of Gamma and Dirichlet draws in their concentrations.
standard_gamma = torch._standard_gamma
standard_gamma_grad = torch._standard_gamma_grad
dirichlet_grad = torch._dirichlet_grad


def under_torch_func() -> bool:
    return torch._C._are_functorch_transforms_active()


def is_traced() -> bool:
    """Whether torch.compile or torch.func is running, under which no value can be read."""
    return torch.compiler.is_compiling() or under_torch_func()


def versions(tensors: Iterable[Tensor]) -> list[int]:
    """Counters that rise when a tensor is changed in place. A traced tensor has none."""
    return [] if is_traced() else [t._version for t in tensors if not t.is_inference()]


def validates(distribution: Any) -> bool:
    """Whether the distribution was built with `validate_args`, which is torch's default."""
    return getattr(distribution, "_validate_args", True)


def unwrapped(q: Any) -> Any:
    """The distribution inside an `Independent`, or else q. A subclass may differ, so it stays."""
    return q.base_dist if type(q) is Independent else q


def beta_as_dirichlet(distribution: Any) -> Any:
    """The Dirichlet through which a Beta draws. Any other distribution is returned as it is."""
    return distribution._dirichlet if type(distribution) is Beta else distribution


def depends_on(outputs: Iterable[Tensor], inputs: Iterable[Tensor]) -> bool:
    """Whether a gradient sent into `outputs` would reach any of `inputs`."""
    return not _behind(outputs, stopping_at=[]).isdisjoint(_nodes(inputs))


def parameters_behind(outputs: Iterable[Tensor], stopping_at: Iterable[Tensor] = ()) -> set[Tensor]:
    """The leaves that a gradient sent into `outputs` would reach, short of `stopping_at`."""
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
