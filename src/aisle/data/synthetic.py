"""Data that a model draws itself, from a truth that is the same for every seed."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from aisle.data.dataset import SPLITS, Dataset
from aisle.data.own import as_dataset
from aisle.errors import InputError
from aisle.streams import Stream, every_generator_from, torch_seed

HELD_OUT_ROWS = 2000
TRUTH_SPREAD = 0.5


class Simulation(NamedTuple):
    """`separate_truth` says that the model's own start would have given other data."""

    model: Any
    dataset: Dataset
    separate_truth: bool


def simulate(start: Any, build: Callable[[], Any], N: int) -> Simulation:
    """Draw data from a second model, which no seed changes. `start` is the run's own.

    The model to train has the start's trainable parameters. All else in it is the truth's, so
    that whatever its constructor or `simulate` kept on `self` describes the data.
    """
    if not hasattr(start, "simulate"):
        raise InputError("data=synthetic needs a model with a method simulate(N). Use data=table.")
    initial = {name: p.detach().clone() for name, p in _trainable(start).items()}
    with every_generator_from(torch_seed(0, Stream.TRUE_MEAN)):
        truth = build()
        for name, parameter in _trainable(truth).items():
            if torch.equal(parameter, initial[name]):  # a constant, such as zeros
                parameter.data = _moved(parameter.data)
    dataset = _draw(truth, N)
    separate = _draw(start, N).digest != dataset.digest
    separate |= any(not torch.equal(start.get_parameter(n), p) for n, p in initial.items())
    model = truth if separate else start
    for name, value in initial.items():
        model.get_parameter(name).data = value  # not in place: `simulate` may have kept a view
    return Simulation(model, dataset, separate)


def _trainable(model: nn.Module) -> dict[str, nn.Parameter]:
    named = model.named_parameters()
    return {name: p for name, p in named if p.requires_grad and not nn.parameter.is_lazy(p)}


def _moved(values: Tensor) -> Tensor:
    """Signs are kept, in case a parameter is a scale."""
    noise = TRUTH_SPREAD * torch.randn_like(values)
    return torch.where(values == 0, noise, values * noise.exp())


@torch.no_grad()
def _draw(model: Any, N: int) -> Dataset:
    held_out = min(N, HELD_OUT_ROWS)
    with every_generator_from(torch_seed(0, Stream.OBSERVATIONS)):
        first = model.simulate(N)
        if _are_splits(first):
            return as_dataset(first)
        return as_dataset((first, model.simulate(held_out), model.simulate(held_out)))


def _are_splits(drawn: Any) -> bool:
    """Three tensors of one length are the parts of one split, and any other three are splits."""
    if not isinstance(drawn, tuple | list) or len(drawn) != len(SPLITS):
        return isinstance(drawn, Mapping) and "train" in drawn
    return not all(hasattr(part, "shape") and len(part) == len(drawn[0]) for part in drawn)
