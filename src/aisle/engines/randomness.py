"""Save, restore and set aside torch's global random state."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor


def random_state(device: torch.device) -> list[Tensor]:
    on_gpu = [torch.cuda.get_rng_state(device)] if _real_gpu(device) else []
    return [torch.get_rng_state(), *on_gpu]


def set_random_state(state: list[Tensor], device: torch.device) -> None:
    torch.set_rng_state(state[0])
    if _real_gpu(device):
        torch.cuda.set_rng_state(state[1], device)


def seed_torch(seed: int, device: torch.device) -> None:
    torch.default_generator.manual_seed(seed)
    if _real_gpu(device):
        with torch.cuda.device(device):
            torch.cuda.manual_seed(seed)


@contextmanager
def separate_stream(seed: int, device: torch.device) -> Iterator[None]:
    """Draw from `seed` for a while, so that measuring a run never changes it."""
    state = random_state(device)
    seed_torch(seed, device)
    try:
        yield
    finally:
        set_random_state(state, device)


def _real_gpu(device: torch.device) -> bool:
    return device.type == "cuda" and torch.cuda.is_available()
