"""Read, seed and fork torch's random state, on the CPU and on the accelerator that is in use.

`torch.manual_seed` has no place in the library, since it replaces the seed that is queued for an
accelerator that has not started.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor

from aisle.inference.devices import accelerator, devices_in_use
from aisle.inference.torch_compat import on_start


@contextmanager
def forked_random_state(
    seed: int | None = None, device: torch.device | None = None
) -> Iterator[None]:
    """A block whose draws leave the random state as it was, and come from `seed` if it is given.

    It never starts an accelerator. One that starts within the block is forked from that moment.
    A block that draws only on the CPU may say so with `device`.
    """
    module, in_use = accelerator(device), devices_in_use(device)
    with ExitStack() as stack:

        def fork(generator: torch.Generator) -> None:
            stack.callback(generator.set_state, generator.get_state())
            if seed is not None:
                generator.manual_seed(int(seed))

        fork(torch.default_generator)
        for each in in_use:
            stack.callback(module.set_rng_state, module.get_rng_state(each), each)
        if module and not in_use:
            stack.enter_context(on_start(module, fork))
        elif module and seed is not None:
            _seed_accelerator(module, int(seed))
        yield


def random_state(device: torch.device | None = None) -> list[Tensor]:
    """The CPU's state, and then that of `device`, or by default of every device in use."""
    module = accelerator(device)
    devices = [device] if module and device is not None else devices_in_use(device)
    return [torch.get_rng_state(), *(module.get_rng_state(each) for each in devices)]


def has_drawn_since(state: list[Tensor], device: torch.device | None = None) -> bool:
    """Whether `random_state(device)` has moved on from `state`."""
    now = random_state(device)
    return len(now) != len(state) or not all(map(torch.equal, state, now))


def set_random_state(state: list[Tensor], device: torch.device | None = None) -> None:
    """Put back what `random_state(device)` gave."""
    torch.set_rng_state(state[0])
    if len(state) > 1 and (module := accelerator(device)):
        for own, each in zip(state[1:], [device] if device else devices_in_use(), strict=True):
            module.set_rng_state(own, each)


def seed_torch(seed: int, device: torch.device) -> None:
    """Seed the CPU for good, and the accelerator too if `device` is on it."""
    torch.default_generator.manual_seed(seed)
    if module := accelerator(device):
        _seed_accelerator(module, seed)


def _seed_accelerator(module: Any, seed: int) -> None:
    getattr(module, "manual_seed_all", module.manual_seed)(seed)  # MPS has only one device
