"""Lay out a grouped table for a model: padded or packed, as a row for each group or as one row."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from aisle.data.dataset import Dataset
from aisle.data.rows import Packed, count
from aisle.data.tables.sheet import MAX_ENTRIES
from aisle.errors import InputError
from aisle.inference.latents import map_tensors

MOST_PADDING = 2  # padded entries for each real one, up to which padding is about as fast


def laid_out(dataset: Dataset, may_pack: bool, one_row: bool) -> Dataset:
    """Pad a data set's packed groups to the largest, unless that is wasteful and not needed."""
    splits: dict[str, Packed] = dataset.splits
    longest = max(int(rows.sizes.max()) for rows in splits.values())
    slots = longest * sum(map(count, splits.values()))
    can_pad = slots * (dataset.summary.features + 1) <= MAX_ENTRIES
    is_wasteful = slots > MOST_PADDING * sum(len(rows.outcomes) for rows in splits.values())
    if one_row and len(splits) > 1:
        raise InputError(
            "A model of two levels takes all the groups at once, and is judged by its evidence. "
            "Leave out data.validation and data.test."
        )
    if not (can_pad or may_pack):
        raise InputError(
            f"With each group padded to the largest one's {longest:,} rows, the table has over "
            f"{MAX_ENTRIES:,} entries, the limit. Use a built-in model with its own proposal, "
            "which need no padding, or fit a sample of the largest groups' rows."
        )

    def arranged(pad: bool) -> Dataset:
        rows = {name: _padded(part, longest) if pad else part for name, part in splits.items()}
        rows = map_tensors(lambda part: part[None], rows) if one_row else rows
        return replace(dataset, **{"validation": None, "test": None} | rows)  # type: ignore[arg-type]

    if can_pad and not (may_pack and is_wasteful):
        return arranged(pad=True)
    return replace(arranged(pad=False), padded=(lambda: arranged(pad=True)) if can_pad else None)


def _padded(rows: Packed, longest: int) -> tuple[Tensor, Tensor]:
    """The outcomes, with NaN after a group's last, and the design, with zeros there."""
    filled = torch.arange(longest) < rows.sizes[:, None]
    outcomes = rows.outcomes.new_full(filled.shape, math.nan)
    design = rows.design.new_zeros(*filled.shape, rows.design.shape[1])
    outcomes[filled], design[filled] = rows.outcomes, rows.design
    return outcomes, design
