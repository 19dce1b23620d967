"""The `Dataset` that every source returns, and the summary of it from which models are built."""

import hashlib
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from aisle.data.rows import Rows, count
from aisle.inference.latents import map_tensors, tensors_in

KINDS = ("numeric", "binary", "ordinal", "count", "categorical")
SPLITS = ("train", "validation", "test")
_EXACT_IN_FLOAT32 = re.compile(r"-?[0-9]{1,7}")


class Table(NamedTuple):
    """The columns to model. `values` has shape (rows, columns), with NaN for a missing entry."""

    names: list[str]
    values: np.ndarray
    row_numbers: np.ndarray


@dataclass(frozen=True)
class ColumnType:
    """A column's kind, its possible answers, and how often each occurs in the training rows."""

    kind: str
    labels: tuple[str, ...] = ()
    frequencies: tuple[int, ...] = ()

    @cached_property
    def levels(self) -> tuple[int, ...]:
        """The value that a row holds for each label: a whole number itself, or else its index."""
        if self.kind != "binary" and all(map(_EXACT_IN_FLOAT32.fullmatch, self.labels)):
            numbers = tuple(map(int, self.labels))
            if len(set(numbers)) == len(numbers):
                return numbers
        return tuple(range(len(self.labels)))

    @property
    def is_one_hot(self) -> bool:
        return self.kind in ("ordinal", "categorical")

    @property
    def slots(self) -> int:
        """Its width in a one-hot row: one for each ordinal or categorical label, or else 1."""
        return len(self.labels) if self.is_one_hot else 1

    @property
    def outputs(self) -> int:
        """How many numbers a decoder gives for it."""
        return len(self.labels) if self.kind == "categorical" else 1


@dataclass(frozen=True)
class DataSummary:
    """What a model may know of its data when it is built. Tensors have one entry per column."""

    mean: Tensor
    std: Tensor
    binary: Tensor
    complete: Tensor
    names: tuple[str, ...] = ()
    length: int | None = None  # of a table's series
    types: tuple[ColumnType, ...] = ()  # of a table's columns, if the user asked for types
    dates: tuple[str, ...] = ()  # of the series' steps, if the table has dates; "" in a gap
    # If the series have calendars of their own: each one's step at each of the `dates`, or −1.
    date_steps: tuple[tuple[int, ...], ...] = ()
    event: str = ""  # whose chance a regression models
    separated: tuple[str, ...] = ()  # its terms that have no finite estimate

    @classmethod
    def restored(cls, fields: dict[str, Any]) -> "DataSummary":
        """Rebuild a summary from what `asdict` made of it."""
        types = tuple(ColumnType(**column) for column in fields.get("types", ()))
        return replace(cls(**fields), types=types)

    @property
    def features(self) -> int:
        return len(self.mean)

    @property
    def constant(self) -> Tensor:
        """Which columns, apart from binary ones, vary by no more than their mean's rounding."""
        rounding = 4 * torch.finfo(self.std.dtype).eps * self.mean.abs()
        return ~(self.binary | (self.std > rounding))

    @property
    def columns(self) -> tuple[ColumnType, ...]:
        """Each column's type. Without `types`, a column is binary or numeric."""
        if self.types:
            return self.types
        binary, numeric = ColumnType("binary", ("0", "1")), ColumnType("numeric")
        return tuple(binary if is_binary else numeric for is_binary in self.binary.tolist())

    @property
    def outputs(self) -> int:
        """How many numbers a decoder gives for a row."""
        return sum(column.outputs for column in self.types) or self.features

    @property
    def slots(self) -> int:
        """The width of a row whose ordinal and categorical columns are one-hot."""
        return sum(column.slots for column in self.types) or self.features

    def select(self, columns: list[int]) -> "DataSummary":
        tensors = (part[columns] for part in (self.mean, self.std, self.binary, self.complete))
        types = tuple(self.types[j] for j in columns) if self.types else ()
        return DataSummary(*tensors, types=types)  # type: ignore[misc, arg-type]


@dataclass(frozen=True)
class Dataset:
    """The train, validation and test rows, in the user's units, with NaN for a missing entry."""

    train: Rows
    validation: Rows | None = None
    test: Rows | None = None
    redraw: Callable[[Sequence[int]], Rows] | None = None  # if training rows vary at each use
    binarise_afresh: bool = False
    image_shape: tuple[int, int] | None = None
    table: Table | None = None
    described: DataSummary | None = None  # the summary, if a row is not a row of a table
    notes: list[str] = field(default_factory=list)
    types: tuple[ColumnType, ...] = ()
    padded: Callable[[], "Dataset"] | None = None  # packed groups, as users and keys know them

    @property
    def splits(self) -> dict[str, Rows]:
        named = {name: getattr(self, name) for name in SPLITS}
        return {name: rows for name, rows in named.items() if rows is not None and count(rows)}

    @cached_property
    def digest(self) -> str:
        """A hash of the names, types and numbers. It is part of a run's key, so keep it stable."""
        if self.padded:
            return self.padded().digest
        named = self.table or self.described
        digest = hashlib.sha256(repr(list(named.names) if named else []).encode())
        for column in self.types:
            digest.update(repr((column.kind, column.labels)).encode())
        for name, rows in self.splits.items():
            if not (isinstance(rows, Tensor) and rows.is_floating_point()):
                digest.update(repr(map_tensors(lambda part: part.dtype, rows)).encode())  # type: ignore[arg-type, return-value]
            for part in tensors_in(rows):
                digest.update(f"{name}{tuple(part.shape)}".encode())
                digest.update(part.contiguous().flatten().view(torch.uint8).numpy().data)
        return digest.hexdigest()[:16]

    @cached_property
    def lines_digest(self) -> str:
        """A hash of a table's lines or of its series' dates, which affect exports alone."""
        if self.described and self.described.length:
            return hashlib.sha256(repr(self.described.dates).encode()).hexdigest()[:16]
        if self.table is None:
            return ""
        lines, blank = self.table.row_numbers.astype("<i8"), np.isnan(self.table.values).all(1)
        return hashlib.sha256(lines.tobytes() + blank.tobytes()).hexdigest()[:16]

    @cached_property
    def summary(self) -> DataSummary:
        """Summarise each entry of a row's first tensor as a column."""
        if self.described:
            return self.described
        parts = [_as_columns(tensors_in(rows)[0]) for rows in self.splits.values()]
        mean = parts[0].nanmean(0)
        std = (parts[0] - mean).square_().nanmean(0).sqrt()
        bits = [((x == 0) | (x == 1) | x.isnan()).all(0) for x in parts]
        binary = torch.stack(bits).all(0) | self.binarise_afresh
        complete = torch.stack([~x.isnan().any(0) for x in parts]).all(0)
        if self.image_shape:  # many pixels never vary, so all pixels are judged together
            std = std.square().mean().sqrt().expand_as(mean).clone()
            binary &= binary.all()
        if self.types:
            binary = torch.tensor([column.kind == "binary" for column in self.types])
        names = tuple(self.table.names) if self.table else ()
        return DataSummary(mean, std, binary, complete, names, types=self.types)

    @cached_property
    def flattened(self) -> "Dataset":
        """This data set with only each split's first tensor, as floats of (rows, features)."""
        redraw, train = self.redraw, tensors_in(self.train)[0]
        if train is self.train and train.ndim == 2 and train.is_floating_point():
            return self
        shape = tuple(size for size in train.shape[1:] if size > 1)
        return replace(
            self,
            **{name: _as_columns(tensors_in(rows)[0]) for name, rows in self.splits.items()},  # type: ignore[arg-type]
            redraw=redraw and (lambda indices: _as_columns(tensors_in(redraw(indices))[0])),
            image_shape=(shape[0], shape[1]) if len(shape) == 2 else None,
        )


def _as_columns(values: Tensor) -> Tensor:
    columns = values.reshape(len(values), -1)
    return columns if columns.dtype in (torch.float32, torch.float64) else columns.float()
