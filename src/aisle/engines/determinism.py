"""The settings under which CUDA gives the same numbers from the same seed."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch
import torch.utils.deterministic

_WORKSPACE = "CUBLAS_WORKSPACE_CONFIG"
_WARN = 1


@contextmanager
def deterministic_cuda() -> Iterator[None]:
    """An operation with no deterministic form warns, unless the caller has made that an error."""
    with ExitStack() as stack:
        # Unlike use_deterministic_algorithms, this leaves the compiler's settings alone.
        mode = torch.get_deterministic_debug_mode()
        stack.callback(torch.set_deterministic_debug_mode, mode)
        torch.set_deterministic_debug_mode(max(mode, _WARN))
        for owner, name in (
            (torch.backends.cudnn, "benchmark"),  # it picks kernels by the clock
            (torch.utils.deterministic, "fill_uninitialized_memory"),  # a kernel for each tensor
        ):
            stack.callback(setattr, owner, name, getattr(owner, name))
            setattr(owner, name, False)
        if _WORKSPACE not in os.environ:
            stack.callback(os.environ.pop, _WORKSPACE, None)
            os.environ[_WORKSPACE] = ":4096:8"
        yield
