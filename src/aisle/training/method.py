"""Train by a user's module that returns the loss, and keep all of its state."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from aisle.data.rows import Rows
from aisle.errors import InputError
from aisle.streams import every_generator_from, separate_stream
from aisle.training.attributes import NotRestorable, restored, saved
from aisle.training.protocols import LossModule
from aisle.training.state import copied, digest, plain_attributes


class Method(nn.Module):
    """A user's module, with one copy for each replicate. Every copy is built from the same seed.

    The study's replicates must share nothing. So a module is called on one replicate at a time,
    unless a trial shows that it neither learns, nor remembers, nor mixes them.
    """

    place: Tensor  # it has the device and the dtype

    def __init__(self, build: Callable[[], nn.Module], seed: int, replicates: int = 1) -> None:
        super().__init__()
        self._recipe, self.copies = (build, seed), nn.ModuleList()
        for _ in range(replicates):
            with every_generator_from(seed):
                self.copies.append(build())
        self.register_buffer("place", torch.zeros(0), persistent=False)
        self._is_apart: bool | None = None if replicates > 1 else False

    def forward(self, model: Any, proposal: Any, x: Rows, K: int, rows: Tensor) -> Tensor:
        """The sum of the replicates' losses."""
        if self._is_apart is None:
            self._is_apart = self._must_be_apart(model, proposal, x, K, rows)
        if not self._is_apart:
            return len(self.copies) * _loss(self.copies[0], model, proposal, x, K, rows)
        pair, losses = _Pair(model, proposal), []
        parts = {name: parameter.split(1) for name, parameter in pair.named_parameters()}
        for index, module in enumerate(self.copies):
            own = {name: split[index] for name, split in parts.items()}
            arguments = (module, x[:, index : index + 1], K, rows)
            losses.append(torch.func.functional_call(pair, own, arguments))
        return torch.stack(losses).sum()

    def twin(self) -> "Method":
        """One in the same state. It is built afresh, as a deep copy would share any closure."""
        twin = self._fresh(len(self.copies))
        now, then = (dict(each.named_modules()).keys() for each in (self, twin))
        for name in sorted(now - then):
            raise _made_late(name)
        twin.load_state_dict(copied(self.state_dict()))
        return twin

    def get_extra_state(self) -> dict[str, Any]:
        """All that the copies' own state_dicts may lack, such as a running mean in a float."""
        attributes = {name: saved(value) for name, value in self._attributes().items()}
        return {"attributes": attributes, "buffers": dict(self.copies.named_buffers())}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        """Runs before the copies load their own state, so a buffer may be new or of a new size."""
        device, current = self.place.device, self._attributes()
        for name in current.keys() - state["attributes"].keys():
            delattr(*self._owner(name))
        for name, value in state["attributes"].items():
            try:
                setattr(*self._owner(name), restored(value, current.get(name), device))
            except NotRestorable:
                raise _made_late(name) from None
        buffers = dict(self.copies.named_buffers())
        for name in buffers.keys() - state["buffers"].keys():
            setattr(*self._owner(name), None)
        for name, value in state["buffers"].items():
            owner, attribute = self._owner(name)
            if name in buffers and buffers[name].shape == value.shape:
                buffers[name].detach().copy_(value)
            else:
                owner.register_buffer(attribute, value.detach().to(device, copy=True))

    def _attributes(self) -> dict[str, Any]:
        """The plain attributes by name, but for those of torch's own layers."""
        found = dict(plain_attributes(self.copies))
        owners = {name: type(self._owner(name)[0]).__module__ for name in sorted(found)}
        return {name: found[name] for name, of in owners.items() if not of.startswith("torch.")}

    def _owner(self, name: str) -> tuple[nn.Module, str]:
        path, _, attribute = name.rpartition(".")
        return self.copies.get_submodule(path), attribute

    def _fresh(self, replicates: int) -> "Method":
        return Method(*self._recipe, replicates).to(self.place)

    def _must_be_apart(self, model: Any, proposal: Any, x: Tensor, K: int, rows: Tensor) -> bool:
        """Whether a call changes the module, or one replicate's data change another's gradient."""
        if list(self.parameters()):
            return True
        trial, slopes = self._fresh(1), []
        before = digest(trial.state_dict())
        trained = [p for p in _Pair(model, proposal).parameters() if p.requires_grad]
        for others in (x[:, 1:], 3 * x[:, 1:] + 10):
            with separate_stream(0, x.device):
                loss = trial(model, proposal, torch.cat([x[:, :1], others], 1), K, rows)
            found = torch.autograd.grad(loss, trained, materialize_grads=True)
            slopes.append(torch.cat([slope[0].flatten() for slope in found]))
        return digest(trial.state_dict()) != before or not torch.allclose(slopes[0], slopes[1])


def _made_late(name: str) -> InputError:
    return InputError(
        f"The method makes its {name.rpartition('.')[2]} during training, so no resumed run could "
        "have it. Make that object in __init__, or keep only tensors, numbers, lists and dicts."
    )


class _Pair(nn.Module):
    def __init__(self, model: nn.Module, proposal: nn.Module) -> None:
        super().__init__()
        self.model, self.proposal = model, proposal

    def forward(self, module: LossModule, x: Rows, K: int, rows: Tensor) -> Tensor:
        return _loss(module, self.model, self.proposal, x, K, rows)


def _loss(module: Any, model: Any, proposal: Any, x: Rows, K: int, rows: Tensor) -> Tensor:
    loss = module(model, proposal, x, K=K, rows=rows)
    if not (isinstance(loss, Tensor) and loss.numel() == 1 and loss.requires_grad):
        found = f"shape {tuple(loss.shape)}" if isinstance(loss, Tensor) else type(loss).__name__
        raise InputError(
            f"{type(module).__name__}.forward must return one number that has a gradient, such as "
            f"the `loss` of aisle.estimate. It returned {found}."
        )
    return loss.reshape(())
