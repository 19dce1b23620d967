"""A stand-in accelerator, whose tensors hold their values in tensors of the CPU.

It has an accelerator's rules: an operation refuses tensors or a generator from another device,
NumPy cannot read its tensors, and it draws from a generator of its own. The CPU's kernels do the
work, so it shows nothing of a GPU's kernels, rounding or speed. `install` cannot be undone.
"""

from contextlib import contextmanager, nullcontext
from functools import cache

import torch
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils.backend_registration import (
    _DummyBackendModule,
    _setup_privateuseone_for_python_backend,
)

NAME = "standin"
TAKE_CPU_INDICES = {"index", "index_put", "index_put_", "_index_put_impl_"}


class Backend(_DummyBackendModule):
    """What `torch.get_device_module` gives."""

    like_mps = False
    generator = torch.Generator()

    def manual_seed(self, seed):
        self.generator.manual_seed(seed)

    manual_seed_all = manual_seed

    def get_rng_state(self, device=None):
        return self.generator.get_state()

    def set_rng_state(self, state, device=None):
        self.generator.set_state(state)

    def get_amp_supported_dtype(self):
        return [torch.float16, torch.bfloat16]


class Held(torch.Tensor):
    """A tensor on the stand-in."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values):
        if Backend.like_mps and values.dtype == torch.float64:
            raise TypeError("The stand-in has no float64, like MPS.")
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset()}
        held = cls._make_wrapper_subclass(
            cls, values.shape, dtype=values.dtype, device=Backend.device, **layout
        )
        held.on_host = values
        return held

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return _compute(func, args, kwargs or {})

    @property
    def is_mps(self):
        return Backend.like_mps

    def tolist(self):
        return self.on_host.tolist()

    def __format__(self, spec):
        return format(self.on_host, spec)

    def __repr__(self):
        return f"Held({self.on_host})"


class Working(TorchDispatchMode):
    """A block in which tensors can be made on the stand-in."""

    @classmethod
    def _should_skip_dynamo(cls):
        return False  # which saves importing it

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        return _compute(func, args, kwargs or {})


def install(like_mps=False):
    """Make the stand-in this process's accelerator, and return its device."""
    Backend.like_mps = like_mps
    _setup_privateuseone_for_python_backend(NAME, Backend())
    torch._C._set_only_lift_cpu_tensors(True)  # torch.tensor then copies through the dispatcher
    torch.autograd.set_multithreading_enabled(False)  # a device's own thread only costs time
    Backend.device = torch.device(NAME, 0)
    return Backend.device


def _compute(func, args, kwargs):
    leaves = []

    def on_host(value):
        if isinstance(value, list | tuple):
            return [on_host(part) for part in value]
        leaves.append(value)
        return value.on_host if type(value) is Held else value

    host_args, host_kwargs = on_host(args), {key: on_host(v) for key, v in kwargs.items()}
    reads, named = Held in map(type, leaves), kwargs.get("device")
    writes = reads if named is None else named.type == NAME
    if not (reads or writes):
        return func(*args, **kwargs)
    name, is_random, aliases = _facts(func)
    _check_devices(name, args, leaves, reads, writes)
    if named is not None:
        host_kwargs["device"] = torch.device("cpu")
    drawing = _own_generator() if writes and is_random else nullcontext()
    with torch._C.DisableTorchFunction():
        with drawing:
            result = func(*host_args, **host_kwargs)
        if name == "copy_":
            return args[0]
        if writes:
            result = _held(result)
        if reads and writes and aliases:
            return return_and_correct_aliasing(func, args, kwargs, result)
    return result


@cache
def _facts(func):
    is_random = torch.Tag.nondeterministic_seeded in func.tags
    return func.overloadpacket.__name__, is_random, func.is_view or func._schema.is_mutable


def _held(result):
    if isinstance(result, list | tuple):
        return type(result)(map(_held, result))
    return Held(result) if isinstance(result, torch.Tensor) else result


def _check_devices(name, args, leaves, reads, writes):
    if writes and any(isinstance(leaf, torch.Generator) for leaf in leaves):
        raise RuntimeError(f"{name} got a generator of the CPU for a tensor on the stand-in.")
    if not reads or name == "copy_" or (name in TAKE_CPU_INDICES and isinstance(args[0], Held)):
        return
    for leaf in leaves:
        # A scalar of the CPU may join any operation.
        if isinstance(leaf, torch.Tensor) and not isinstance(leaf, Held) and leaf.ndim:
            raise RuntimeError(f"Expected all tensors to be on the same device, in {name}.")


@contextmanager
def _own_generator():
    host = torch.get_rng_state()
    torch.set_rng_state(Backend.generator.get_state())
    try:
        yield
    finally:
        Backend.generator.set_state(torch.get_rng_state())
        torch.set_rng_state(host)
