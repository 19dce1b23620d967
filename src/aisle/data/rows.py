"""Count, slice and move rows: a tensor, or a tuple or dict of tensors with one first axis."""

import math
from typing import Any

import torch
from torch import Tensor

from aisle.inference.latents import map_tensors, tensors_in

Rows = Any


def count(rows: Rows) -> int:
    return len(tensors_in(rows)[0])


def numbers_in_a_row(rows: Rows) -> int:
    return sum(math.prod(part.shape[1:]) for part in tensors_in(rows))


def device_of(rows: Rows) -> torch.device:
    return tensors_in(rows)[0].device


def take(rows: Rows, index: Tensor | slice) -> Rows:
    return map_tensors(lambda part: part[index], rows)


def pieces(rows: Rows, size: int) -> list[Rows]:
    return [take(rows, slice(start, start + size)) for start in range(0, count(rows), size)]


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
