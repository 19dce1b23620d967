"""The model's transition, kept so that a filter's result can smooth and forecast later.

The user's functions read their parameters afresh at each call. After a change, they would mix one
model's transition with another's particles, so a few of the filter's steps are computed again.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from aisle.inference import guards
from aisle.inference.latents import Latents, tensors_in
from aisle.inference.proposals.precision import full_precision
from aisle.inference.sequences.filter import inherit
from aisle.inference.sequences.steps import Witness, expanded, present
from aisle.inference.torch_compat import versions

UNCHANGED_NATS = 1e-3  # kernels may round differently once gradients are off


@dataclass(frozen=True)
class Dynamics:
    """The model's functions, and evidence of what they returned to the filter."""

    transition: Callable[..., Any] | None
    memory: Callable[..., Latents] | None
    bootstrap: bool
    witnesses: list[Witness]

    def __reduce__(self) -> tuple[Any, ...]:
        return Dynamics, (None, None, self.bootstrap, [])  # a closure cannot be pickled

    def __deepcopy__(self, memo: Any) -> "Dynamics":
        return self

    def step(self, t: int, z: Latents, memory: Latents = None) -> tuple[Any, Latents]:
        """Step t's distribution and memory, from the last step's state and memory."""
        assert self.transition is not None
        before = versions(given := tensors_in(present(z, memory)))
        if self.memory is not None:
            memory = self.memory(t, z, memory)
        f = self.transition(t, z, *present(memory))
        guards.check_unchanged(f"At step {t}, a function", given, before)
        return f, memory

    def check_same_model(self, call: str) -> None:
        """Refuse a transition that no longer gives the densities that it gave the filter."""
        if self.transition is None:
            raise ValueError(
                f"A saved result lacks the model's functions. Call {call} before saving it."
            )
        for t, last_z, last_memory, z, then in self.witnesses:
            f, _ = self.step(t, last_z, last_memory)
            if self.bootstrap:
                f = expanded(full_precision(f), tuple(then.shape), "transition", t)
            now = f.log_prob(z).to(then)
            if not torch.allclose(now, then, atol=UNCHANGED_NATS, equal_nan=True):
                raise ValueError(
                    f"At step {t}, transition is not what it was when the filter ran. Call {call} "
                    "before its parameters or inputs change, or run the filter again. It must "
                    "have no dropout, and autocast must be as it was."
                )


def living(state: Latents, log_v: Tensor) -> Latents:
    """Put the heaviest particle in place of those of zero weight, which may be invalid."""
    own = torch.arange(log_v.numel(), device=log_v.device).view(log_v.shape)
    heaviest = own.gather(0, log_v.argmax(0, keepdim=True))
    return inherit(state, torch.where(log_v.isneginf(), heaviest, own))
