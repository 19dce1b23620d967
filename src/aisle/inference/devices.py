"""Which accelerator is in use, and how to keep work on the CPU that belongs there."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor

CPU = torch.device("cpu")


def accelerator(device: torch.device | None = None) -> Any:
    """The accelerator's module, such as `torch.cuda`; None without one, or if `device` is not."""
    kind = torch.accelerator.current_accelerator()
    if kind is None or (device is not None and device.type != kind.type):
        return None
    return torch.get_device_module(kind)


def devices_in_use(device: torch.device | None = None) -> list[torch.device]:
    """The devices of `accelerator(device)`, if it has started. Asking does not start it."""
    module, kind = accelerator(device), torch.accelerator.current_accelerator()
    # MPS needs no starting.
    if not (kind and module and getattr(module, "is_initialized", module.is_available)()):
        return []
    return [torch.device(kind.type, index) for index in range(module.device_count())]


def default_device(device: torch.device) -> AbstractContextManager:
    """A block in which new tensors are made on `device`, at no cost if they are already."""
    return nullcontext() if torch.get_default_device() == device else torch.device(device)


def in_float64(values: Tensor) -> Tensor:
    """The values in float64. From Apple's GPUs, which lack that type, they go to the CPU."""
    return (values.cpu() if values.is_mps else values).double()
