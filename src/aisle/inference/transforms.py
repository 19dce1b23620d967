"""Whether one of PyTorch's transforms is running the code, which then may not read a value."""

import torch


def under_torch_func() -> bool:
    return torch._C._are_functorch_transforms_active()


def transformed() -> bool:
    return torch.compiler.is_compiling() or under_torch_func()
