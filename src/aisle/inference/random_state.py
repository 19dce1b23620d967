"""Keep a trial's draws from changing the user's random numbers."""

from contextlib import AbstractContextManager

import torch


def forked_random_state() -> AbstractContextManager:
    """A block whose draws leave the random state as it was."""
    gpus = range(torch.cuda.device_count()) if torch.cuda.is_initialized() else []
    return torch.random.fork_rng(gpus, device_type="cuda")
