"""Let a wrong gradient through, for code that measures it or that does not rely on it."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch

from aisle.inference.torch_compat import is_traced

_IS_OFF: ContextVar[bool] = ContextVar("guards_off", default=False)


class WrongGradient(ValueError):
    """The model would get a wrong gradient from every estimator."""


@contextmanager
def unchecked() -> Iterator[None]:
    """Turn off the guards against shared parameters, edges and batch norm."""
    token = _IS_OFF.set(True)
    try:
        yield
    finally:
        _IS_OFF.reset(token)


def is_checking() -> bool:
    """Whether those guards are on, a gradient is being made, and values can be read."""
    return not is_traced() and torch.is_grad_enabled() and not _IS_OFF.get()
