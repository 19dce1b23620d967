"""The signal-to-noise ratio, variance and bias of a sampled gradient, with no noise floor.

With m the mean, V the summed variances and g a reference, these are ‖m‖ / √V, V per coordinate, and
‖m − g‖ / ‖g‖. A sample mean's squared norm is too large by that mean's own variance, which is
therefore subtracted. Each statistic is computed with one block of draws left out, for a jackknife.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

BLOCKS = 16
# A longer gradient is folded to this length, which moves a norm by about half a percent.
LONGEST = 2**14


class LeftOut(NamedTuple):
    """A gradient's statistics without each block in turn, which is the first axis of each."""

    mean: Tensor
    variance: Tensor  # of one draw, summed over the coordinates
    noise: Tensor  # the same of `mean`

    @classmethod
    def exact(cls, gradient: Tensor) -> "LeftOut":
        """A reference that has no noise."""
        return cls(gradient, gradient.new_zeros(()), gradient.new_zeros(()))

    def squared_norm(self) -> Tensor:
        """An unbiased estimate of ‖m‖², which may be negative."""
        return self.mean.square().sum(-1) - self.noise

    def squared_snr(self) -> Tensor:
        return self.squared_norm() / self.variance

    def squared_bias(self, reference: "LeftOut") -> Tensor:
        """‖m − g‖² / ‖g‖², from an independent sample of g. It is NaN if that shows no signal."""
        distance = (self.mean - reference.mean).square().sum(-1) - self.noise - reference.noise
        size = reference.squared_norm()
        return distance / size.where(size > 0, math.nan)


class Sample:
    """Sums of a gradient's draws and of their squares, in blocks, and in bounded memory.

    A long gradient gets fixed random signs and is folded onto itself. On average that keeps every
    norm and distance (Charikar et al. 2002).
    """

    def __init__(self, length: int) -> None:
        self.counts, self.draws = torch.zeros(BLOCKS, dtype=torch.float64, device="cpu"), 0
        self.sums, self.squares = self.counts.new_zeros(2, BLOCKS, min(length, LONGEST))
        self._signs = None
        if length > LONGEST:
            fixed = torch.Generator().manual_seed(0)
            bits = torch.randint(2, (length,), generator=fixed, dtype=torch.int8, device="cpu")
            self._signs = 2 * bits - 1

    def add(self, gradient: Tensor, block: int | None = None) -> None:
        """Add a draw to a block. By default the blocks take turns."""
        flat = gradient.flatten().cpu().double()
        if self._signs is not None:
            padded = torch.nn.functional.pad(flat * self._signs, (0, -len(flat) % LONGEST))
            flat = padded.view(-1, LONGEST).sum(0)
        block = self.draws % BLOCKS if block is None else block
        self.sums[block] += flat
        self.squares[block] += flat.square()
        self.counts[block] += 1
        self.draws += 1

    def left_out(self, dependent: bool = False) -> LeftOut:
        filled = slice(self.draws)
        return leave_out(self.sums[filled], self.squares[filled], self.counts[filled], dependent)


def leave_out(sums: Tensor, squares: Tensor, counts: Tensor, dependent: bool = False) -> LeftOut:
    """The statistics of blocks with these sums, of shape (blocks, coordinates), and these sizes.

    If a block's draws are `dependent`, the mean's noise is told from the spread between blocks.
    """
    draws = counts.sum() - counts
    mean, square = ((total.sum(0) - total) / draws[:, None] for total in (sums, squares))
    variance = (square - mean.square()).clamp(min=0).sum(1) * draws / (draws - 1)
    if not dependent:
        return LeftOut(mean, variance, variance / draws)
    means = sums / counts[:, None]
    return LeftOut(mean, variance, leave_out(means, means.square(), torch.ones_like(counts)).noise)


def with_errors(statistics: Mapping[str, Tensor]) -> dict[str, float]:
    """Each NAME's value and `NAME_se`, from left-out values. Of NAME_squared it takes the root."""
    summary: dict[str, float] = {}
    for name, left_out in statistics.items():
        value = left_out.mean().item()
        error = left_out.std(correction=0).item() * math.sqrt(len(left_out) - 1)
        if name.endswith("_squared"):
            name, value = name.removesuffix("_squared"), math.sqrt(max(value, 0))
            error = math.sqrt(value**2 + error) - value
        summary |= {name: value, f"{name}_se": error}
    return summary
