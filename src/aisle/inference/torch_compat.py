"""What aisle needs from PyTorch that its public API does not offer.

Inference uses torch's private names here alone. Check this file against a new release.
"""

import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import get_gradient_edge
from torch.distributions import Beta, Distribution, Independent

# The Gamma sampler, and the derivatives of Gamma and Dirichlet draws in their concentrations.
standard_gamma = torch._standard_gamma
standard_gamma_grad = torch._standard_gamma_grad
dirichlet_grad = torch._dirichlet_grad


def under_torch_func() -> bool:
    return torch._C._are_functorch_transforms_active()


def is_traced() -> bool:
    """Whether torch.compile or torch.func is running, under which no value can be read."""
    return torch.compiler.is_compiling() or under_torch_func()


@contextmanager
def compiler_settings() -> Iterator[None]:
    """Make compiled code repeatable within a block, whatever the process has compiled before."""
    with ExitStack() as stack:
        for patch in _compiler_patches():
            stack.enter_context(patch)
        # Otherwise threads add to an indexed gradient in any order.
        mode = torch.get_deterministic_debug_mode()
        stack.callback(torch.set_deterministic_debug_mode, mode)
        torch.set_deterministic_debug_mode(mode or "warn")
        # The first torch.compile would turn validation off for good.
        stack.callback(Distribution.set_default_validate_args, Distribution._validate_args)
        Distribution.set_default_validate_args(False)
        yield


@cache
def _compiler_patches() -> list[Any]:
    from torch._dynamo import config as dynamo  # these imports take a second
    from torch._functorch import config as functorch
    from torch._inductor import config as inductor

    return [
        # All the cells of a sweep compile one function, so torch's count would run over them all.
        dynamo.patch(recompile_limit=sys.maxsize, accumulated_recompile_limit=sys.maxsize),
        functorch.patch(donated_buffer=False),  # allows a second backward pass
        inductor.patch(fallback_random=True, deterministic=True),  # the eager draws; no autotuning
    ]


@contextmanager
def on_start(module: Any, visit: Callable[[torch.Generator], None]) -> Iterator[None]:
    """Visit an accelerator's generators if it starts within the block, once they have their seeds.

    `visit` must not call the module's own functions, as those wait for the start to end.
    """

    def visit_all() -> None:
        for generator in module.default_generators:
            visit(generator)

    # A start puts the user's seeds at the end of this queue, so the visit must join it later.
    queue = getattr(module, "_queued_calls", [])
    entry: tuple = (lambda: queue.append((visit_all, [])), [])  # a call and its traceback
    queue.append(entry)
    try:
        yield
    finally:
        queue[:] = [call for call in queue if call is not entry and call[0] is not visit_all]


def graphs_compiled() -> int:
    """How many graphs this process has compiled."""
    return int(torch._dynamo.utils.counters["stats"]["unique_graphs"])


def let_length_vary(tensor: Tensor, typical: int) -> None:
    """Compile for any length of this argument's first axis. A length of 1 gets its own code."""
    if len(tensor) > 1:
        torch._dynamo.mark_dynamic(tensor, 0, hint_override=typical)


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
    return not graph_behind(outputs).isdisjoint(_nodes(inputs))


def reaches(node: Any, inputs: Iterable[Tensor]) -> bool:
    """Whether a gradient that passes a node of the graph goes on to any of `inputs`."""
    return not _walk({node}, {None}).isdisjoint(_nodes(inputs))


def parameters_behind(outputs: Iterable[Tensor], stopping_at: Iterable[Tensor] = ()) -> set[Tensor]:
    """The leaves that a gradient sent into `outputs` would reach, short of `stopping_at`."""
    return parameters_in(graph_behind(outputs, stopping_at))


def graph_behind(outputs: Iterable[Tensor], stopping_at: Iterable[Tensor] = ()) -> set[Any]:
    """The nodes of autograd's graph from `outputs` back to, but without, `stopping_at`."""
    return _walk(_nodes(outputs), {None, *_nodes(stopping_at)})


def parameters_in(graph: set[Any]) -> set[Tensor]:
    return {node.variable for node in graph if type(node).__name__ == "AccumulateGrad"}


def batch_norms_in(graph: set[Any]) -> list[tuple[Any, int]]:
    """The nodes that normalise by a batch's own statistics, each with the size of its batch."""
    norms = [node for node in graph if "BatchNorm" in type(node).__name__]
    training = [node for node in norms if getattr(node, "_saved_training", False)]
    return [(node, node._input_metadata[0].shape[0]) for node in training]


def _walk(starts: set[Any], stops: set[Any]) -> set[Any]:
    waiting = list(found := starts - stops)
    for node in waiting:
        for further, _ in node.next_functions:
            if further not in found and further not in stops:
                found.add(further)
                waiting.append(further)
    return found


def _nodes(tensors: Iterable[Tensor]) -> set[Any]:
    return {t.grad_fn or get_gradient_edge(t).node for t in tensors if t.requires_grad}
