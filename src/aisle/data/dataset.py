"""What every source of data returns."""

import hashlib
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from aisle.data.tables.columns import Table


@dataclass(frozen=True)
class DataSummary:
    """What a model may know of its data when it is built. Tensors have one entry per column."""

    mean: Tensor
    std: Tensor
    binary: Tensor
    complete: Tensor

    @property
    def features(self) -> int:
        return len(self.mean)


@dataclass(frozen=True)
class Dataset:
    """Splits of shape (rows, features), in the user's units, with NaN for a missing entry."""

    train: Tensor
    validation: Tensor | None = None
    test: Tensor | None = None
    binarise_afresh: bool = False
    image_shape: tuple[int, int] | None = None
    table: Table | None = None
    notes: list[str] = field(default_factory=list)

    @property
    def splits(self) -> dict[str, Tensor]:
        named = {"train": self.train, "validation": self.validation, "test": self.test}
        return {name: rows for name, rows in named.items() if rows is not None and len(rows)}

    @cached_property
    def digest(self) -> str:
        names = self.table.names if self.table else []
        digest = hashlib.sha256(repr(names).encode())
        for name, rows in self.splits.items():
            digest.update(f"{name}{tuple(rows.shape)}".encode())
            digest.update(rows.contiguous().numpy().data)
        return digest.hexdigest()[:16]

    @cached_property
    def lines_digest(self) -> str:
        """Where a table's rows lie in its file. Exports depend on that, and training does not."""
        if self.table is None:
            return ""
        lines, blank = self.table.row_numbers.astype("<i8"), np.isnan(self.table.values).all(1)
        return hashlib.sha256(lines.tobytes() + blank.tobytes()).hexdigest()[:16]

    @cached_property
    def summary(self) -> DataSummary:
        mean = self.train.nanmean(0)
        std = (self.train - mean).square_().nanmean(0).sqrt()
        parts = self.splits.values()
        bits = [((x == 0) | (x == 1) | x.isnan()).all(0) for x in parts]
        binary = torch.stack(bits).all(0) | self.binarise_afresh
        complete = torch.stack([~x.isnan().any(0) for x in parts]).all(0)
        if self.image_shape:  # many pixels never vary, so all pixels are judged together
            std = std.square().mean().sqrt().expand_as(mean).clone()
            binary &= binary.all()
        return DataSummary(mean, std, binary, complete)
