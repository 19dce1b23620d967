"""Run a user's code once more, for a guard's own purposes, without leaving a mark on it."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from torch import Tensor, nn
from torch.nn.modules.module import register_module_forward_pre_hook

from aisle.inference.guards.switch import unchecked
from aisle.inference.random_state import forked_random_state


@contextmanager
def without_trace() -> Iterator[None]:
    """A block after which the random state and every module's buffers are as they were."""
    with forked_random_state(), modules_run(), unchecked():
        yield


@contextmanager
def modules_run() -> Iterator[nn.ModuleList]:
    """Collect the modules with buffers that the block calls, and afterwards restore the buffers."""
    found = nn.ModuleList()
    saved: list[tuple[nn.Module, str, Tensor]] = []

    def note(module: nn.Module, arguments: Any) -> None:
        if module not in found and (buffers := dict(module.named_buffers(recurse=False))):
            found.append(module)
            saved.extend((module, name, buffer.clone()) for name, buffer in buffers.items())

    try:
        with register_module_forward_pre_hook(note):
            yield found
    finally:
        for module, name, buffer in saved:
            module.get_buffer(name).data.copy_(buffer)
