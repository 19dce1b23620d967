"""Train by a user's module that returns the loss, and keep all of its state."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from aisle.data.rows import Rows
from aisle.errors import InputError
from aisle.inference.random_state import forked_random_state
from aisle.streams import keeping_numpy_and_random
from aisle.training.protocols import LossModule
from aisle.training.state import copied, digest, fixed_state, plain_attributes, unsaved_state


class Method(nn.Module):
    """A user's module, with one copy for each replicate.

    The study's replicates must share nothing. So a module that learns or remembers is called on
    one replicate at a time, and any other on all of them at once.
    """

    place: Tensor

    def __init__(self, build: Callable[[], nn.Module], replicates: int = 1) -> None:
        super().__init__()
        self.copies = nn.ModuleList(build() for _ in range(replicates))
        self.register_buffer("place", torch.zeros(0), persistent=False)
        self._as_built = unsaved_state(self.copies)
        self._is_apart = bool(list(self.parameters())) and replicates > 1
        self._untried = [copied(self.copies[0])] if replicates > 1 and not self._is_apart else []

    def forward(self, model: Any, proposal: Any, x: Rows, K: int, rows: Tensor) -> Tensor:
        """The sum of the replicates' losses."""
        if self._untried:
            self._is_apart = _changes(self._untried.pop().to(x), model, proposal, x, K, rows)
        if not self._is_apart:
            return len(self.copies) * _loss(self.copies[0], model, proposal, x, K, rows)
        pair, losses = _Pair(model, proposal), []
        parts = {name: parameter.split(1) for name, parameter in pair.named_parameters()}
        for index, module in enumerate(self.copies):
            own = {name: split[index] for name, split in parts.items()}
            arguments = (module, x[:, index : index + 1], K, rows)
            losses.append(torch.func.functional_call(pair, own, arguments))
        return torch.stack(losses).sum()

    def get_extra_state(self) -> dict[str, Any]:
        """The plain attributes that training has changed, such as a running mean in a float."""
        now = plain_attributes(self.copies)
        return {
            name: copied(value)
            for name, value in now
            if digest(value) not in (None, self._as_built.get(name))
        }

    def set_extra_state(self, state: dict[str, Any]) -> None:
        for name, value in copied(state, self.place.device).items():
            owner, _, attribute = name.rpartition(".")
            setattr(self.copies.get_submodule(owner), attribute, value)


class _Pair(nn.Module):
    def __init__(self, model: nn.Module, proposal: nn.Module) -> None:
        super().__init__()
        self.model, self.proposal = model, proposal

    def forward(self, module: LossModule, x: Rows, K: int, rows: Tensor) -> Tensor:
        return _loss(module, self.model, self.proposal, x, K, rows)


def _changes(module: Any, *arguments: Any) -> bool:
    """Whether a call changes the module."""
    before = fixed_state(module), unsaved_state(module)
    with forked_random_state(), keeping_numpy_and_random():
        _loss(module, *arguments)
    return (fixed_state(module), unsaved_state(module)) != before


def _loss(module: Any, model: Any, proposal: Any, x: Rows, K: int, rows: Tensor) -> Tensor:
    loss = module(model, proposal, x, K=K, rows=rows)
    if not (isinstance(loss, Tensor) and loss.numel() == 1 and loss.requires_grad):
        found = f"shape {tuple(loss.shape)}" if isinstance(loss, Tensor) else type(loss).__name__
        raise InputError(
            f"{type(module).__name__}.forward must return one number that has a gradient, such as "
            f"the `loss` of aisle.estimate. It returned {found}."
        )
    return loss.reshape(())
