"""Count, slice and move rows: a tensor, or a tuple or dict of tensors with one first axis.

The one exception is `Packed`, whose rows are groups of unequal size.
"""

import math
from itertools import pairwise
from typing import Any, NamedTuple, TypeGuard

import torch
from torch import Tensor

from aisle.inference.latents import map_tensors, tensors_in

Rows = Any


class Packed(NamedTuple):
    """Groups of observations, laid end to end without padding. Each group is a row.

    With a further first axis on each tensor, all the groups are one ordinary row.
    """

    sizes: Tensor  # (groups,)
    outcomes: Tensor  # (observations,)
    design: Tensor  # (observations, terms)

    @property
    def members(self) -> Tensor:
        """The number of each observation's group."""
        sizes = self.sizes.reshape(-1, self.sizes.shape[-1])[0]
        return torch.repeat_interleave(sizes, output_size=self.outcomes.shape[-1])

    @property
    def starts(self) -> Tensor:
        return self.sizes.cumsum(-1) - self.sizes


def count(rows: Rows) -> int:
    return len(tensors_in(rows)[0])


def numbers_in_a_row(rows: Rows) -> int:
    """How many numbers a row holds, on average if rows differ."""
    if _is_ragged(rows):
        return math.ceil((rows.outcomes.numel() + rows.design.numel()) / count(rows))
    return sum(math.prod(part.shape[1:]) for part in tensors_in(rows))


def device_of(rows: Rows) -> torch.device:
    return tensors_in(rows)[0].device


def take(rows: Rows, index: Tensor | slice) -> Rows:
    if not _is_ragged(rows):
        return map_tensors(lambda part: part[index], rows)
    sizes = rows.sizes[index]
    shifts = (rows.starts[index] - (sizes.cumsum(0) - sizes)).repeat_interleave(sizes)
    chosen = shifts + torch.arange(len(shifts), device=shifts.device)
    return Packed(sizes, rows.outcomes[chosen], rows.design[chosen])


def typical(rows: Rows, number: int) -> Rows:
    """A few rows whose cost stands for the others': the first, or those nearest the mean size."""
    if not _is_ragged(rows):
        return take(rows, slice(number))
    distances = (rows.sizes - len(rows.outcomes) / count(rows)).abs()
    return take(rows, distances.argmin().repeat(number))


def pieces(rows: Rows, size: int) -> list[Rows]:
    """Cut rows into pieces of `size`, or if they differ, of about as many numbers as that."""
    starts = list(range(0, count(rows), size))
    if _is_ragged(rows):
        piece = rows.starts // math.ceil(size * len(rows.outcomes) / count(rows))
        starts = [0, *(piece.diff().nonzero()[:, 0] + 1).tolist()]
    return [take(rows, slice(*ends)) for ends in pairwise([*starts, count(rows)])]


def placed(rows: Rows, device: torch.device, dtype: torch.dtype) -> Rows:
    """Move rows to a device, and cast their floats. Labels and masks keep their type."""
    return map_tensors(lambda t: t.to(device, dtype if t.is_floating_point() else None), rows)


def layout(rows: Rows) -> str:
    """Describe one row's structure, shapes and kinds of number, as `(float[28, 28], int[])`."""
    if isinstance(rows, Tensor):
        other = "bool" if rows.dtype == torch.bool else "int"
        return f"{'float' if rows.is_floating_point() else other}{list(rows.shape[1:])}"
    if isinstance(rows, dict):
        return "{" + ", ".join(f"{name}: {layout(rows[name])}" for name in sorted(rows)) + "}"
    return "(" + ", ".join(map(layout, rows)) + ")"


def _is_ragged(rows: Rows) -> TypeGuard[Packed]:
    return isinstance(rows, Packed) and rows.sizes.ndim == 1


def spread(total: int, wanted: int | None, shift: int = 0) -> Tensor:
    """The indices of `wanted` rows or of all, evenly spaced in case the rows are sorted.

    Each `shift` gives other rows, as far as there is room between them.
    """
    rows = min(total, wanted or total)
    return torch.arange(rows, device="cpu") * total // rows + shift % max(1, total // max(1, rows))
