"""Make a data set of a user's own splits, or of draws from their model's `simulate`."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import Dataset as TorchDataset
from torch.utils.data import IterableDataset, default_collate

from aisle.data.dataset import SPLITS, Dataset
from aisle.data.rows import Rows, count, layout
from aisle.errors import InputError
from aisle.inference.latents import tensors_in
from aisle.streams import Stream, every_generator_from, torch_seed

# A transform that alters one item in ten all but surely shows in this many.
ITEMS_COMPARED = 200
HELD_OUT_ROWS = 2000
TRUTH_SPREAD = 0.5  # of the noise that moves the true parameters from a constant start


class Simulation(NamedTuple):
    """Simulated data, and the model to train on them."""

    model: Any
    dataset: Dataset
    separate_truth: bool  # whether the model's own start would have given other data


def as_dataset(splits: Any) -> Dataset:
    """Check and convert splits: a dict by name, a tuple of all three, or training rows alone."""
    if isinstance(splits, Tensor | np.ndarray | TorchDataset):
        splits = {"train": splits}
    elif isinstance(splits, tuple | list) and len(splits) == len(SPLITS):
        splits = dict(zip(SPLITS, splits, strict=True))
    if not isinstance(splits, Mapping) or splits.get("train") is None or set(splits) - set(SPLITS):
        found = f"the keys {list(splits)}" if isinstance(splits, Mapping) else type(splits).__name__
        raise InputError(
            f"Expected the data's splits, and got {found}. Return (train, validation, test), with "
            "None for one that you lack, or a dict with those keys."
        )
    given = {name: _checked_split(name, rows) for name, rows in splits.items() if rows is not None}
    train = given["train"]
    if not count(train):
        raise InputError("The train split has no rows.")
    for name, rows in given.items():
        if count(rows) and layout(rows) != layout(train):
            raise InputError(
                f"A row of train is {layout(train)}, but a row of {name} is {layout(rows)}. "
                "Return (train, validation, test), each with the same parts and shapes."
            )
    notes = []
    if len({Dataset(rows).digest for rows in given.values()}) < len(given):
        notes.append("Two splits hold the very same rows, so their scores are not held out.")
    if not _is_random(source := splits["train"]):
        return Dataset(**given, notes=notes)
    notes.append("The training Dataset is random, so every batch is read from it afresh.")
    return Dataset(**given, redraw=partial(_stack_items, source), notes=notes)


def simulate(start: Any, build: Callable[[], Any], N: int) -> Simulation:
    """Draw data from a true model, made by `build` whatever the seed. `start` is the run's own.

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
                parameter.data = _perturbed(parameter.data)
    dataset = _draw_splits(truth, N)
    separate = _draw_splits(start, N).digest != dataset.digest
    separate |= any(not torch.equal(start.get_parameter(n), p) for n, p in initial.items())
    model = truth if separate else start
    for name, value in initial.items():
        model.get_parameter(name).data = value  # not in place: `simulate` may have kept a view
    return Simulation(model, dataset, separate)


def _checked_split(split: str, source: Any) -> Rows:
    rows = _as_tensors(_stack_items(source) if isinstance(source, TorchDataset) else source)
    lengths = [len(part) if part.ndim else None for part in tensors_in(rows)]
    if len(set(lengths)) != 1 or None in lengths:
        raise InputError(
            f"The tensors of the {split} split have the lengths {lengths}. "
            "Each must have one entry for each row, along its first axis."
        )
    return rows


def _as_tensors(rows: Any) -> Rows:
    if isinstance(rows, Tensor):
        return rows.detach().cpu()
    if isinstance(rows, np.ndarray) and rows.dtype.kind in "biuf":
        return torch.from_numpy(rows.copy())
    if isinstance(rows, Mapping):
        return {name: _as_tensors(part) for name, part in rows.items()}
    if isinstance(rows, tuple | list):
        parts = [_as_tensors(part) for part in rows]
        if hasattr(rows, "_make"):  # a named tuple keeps its fields
            return rows._make(parts)
        return tuple(parts)
    raise InputError(
        f"The data hold a {type(rows).__name__}, where a tensor or an array of numbers must be. "
        "Convert it, and give labels as integers."
    )


def _stack_items(source: Any, indices: Sequence[int] | None = None) -> Rows:
    if isinstance(source, IterableDataset):
        items = list(source)
    else:
        items = [source[int(i)] for i in (range(len(source)) if indices is None else indices)]
    if not items:
        return torch.empty(0)
    try:
        return _as_tensors(default_collate(items))
    except (RuntimeError, TypeError) as error:
        raise InputError(
            f"The Dataset's items cannot be stacked: {error}. Return tensors of one shape, "
            "padded if need be."
        ) from error


def _is_random(source: Any) -> bool:
    """Whether a torch Dataset's items change with the global seed, as under an augmentation."""
    if not isinstance(source, TorchDataset) or isinstance(source, IterableDataset):
        return False
    rows = len(source)  # type: ignore[arg-type]
    some, digests = range(0, rows, math.ceil(rows / ITEMS_COMPARED)), []
    for seed in (0, 0, 1):
        with every_generator_from(seed):
            digests.append(Dataset(_stack_items(source, some)).digest)
    if digests[0] != digests[1]:
        raise InputError(
            "The training Dataset draws from a generator of its own, so no run could be repeated "
            "or resumed. Let it draw from the global one of torch, NumPy or random."
        )
    return digests[0] != digests[2]


def _trainable(model: nn.Module) -> dict[str, nn.Parameter]:
    named = model.named_parameters()
    return {name: p for name, p in named if p.requires_grad and not nn.parameter.is_lazy(p)}


def _perturbed(values: Tensor) -> Tensor:
    """Add noise that keeps each sign, in case a parameter is a scale."""
    noise = TRUTH_SPREAD * torch.randn_like(values)
    return torch.where(values == 0, noise, values * noise.exp())


@torch.no_grad()
def _draw_splits(model: Any, N: int) -> Dataset:
    held_out = min(N, HELD_OUT_ROWS)
    with every_generator_from(torch_seed(0, Stream.OBSERVATIONS)):
        first = model.simulate(N)
        if _are_splits(first):
            return as_dataset(first)
        return as_dataset((first, model.simulate(held_out), model.simulate(held_out)))


def _are_splits(drawn: Any) -> bool:
    """Whether `simulate` returned splits. Three tensors of one length are parts of one split."""
    if not isinstance(drawn, tuple | list) or len(drawn) != len(SPLITS):
        return isinstance(drawn, Mapping) and "train" in drawn
    return not all(hasattr(part, "shape") and len(part) == len(drawn[0]) for part in drawn)
