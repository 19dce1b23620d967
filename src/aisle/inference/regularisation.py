"""Choose the exponent α that turns the weights w into w^α."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from aisle.inference.checks import check_number
from aisle.inference.torch_compat import is_traced

# An accelerator or a transform runs a fixed count, and reads no value. A CPU stops once it is done.
ACCELERATOR_ITERATIONS = 16
CPU_ITERATIONS = 100


@dataclass(frozen=True)
class Regularisation:
    """The regularisation options of `estimate`, checked."""

    ess_target: float | None = None
    exponent: float | None = None
    regularise: str = "both"

    def __post_init__(self) -> None:
        for name, value in (("ess_target", self.ess_target), ("exponent", self.exponent)):
            if value is not None:
                check_number(name, value, "a number or None")
        if self.ess_target is not None and not 0 < self.ess_target <= 1:
            raise ValueError(
                f"ess_target is a fraction of K and must lie in (0, 1], not {self.ess_target}."
            )
        if self.exponent is not None and not 0 <= self.exponent <= 1:
            raise ValueError(f"exponent must lie in [0, 1], not {self.exponent}.")
        if self.ess_target is not None and self.exponent is not None:
            raise ValueError("Give ess_target or exponent, not both: ess_target sets the exponent.")
        if self.regularise not in ("both", "proposal"):
            raise ValueError(f"regularise must be 'both' or 'proposal', not {self.regularise!r}.")

    @property
    def active(self) -> bool:
        return self.ess_target is not None or self.exponent not in (None, 1)

    @property
    def spares_theta(self) -> bool:
        """Whether φ gets regularised weights, while θ keeps the raw ones."""
        return self.active and self.regularise == "proposal"

    def choose_exponent(self, log_weights: Tensor) -> Tensor:
        """α for each observation; shape (*batch)."""
        if self.ess_target is not None:
            return solve_exponent(log_weights, self.ess_target)
        fixed = 1.0 if self.exponent is None else self.exponent
        return log_weights.new_full(log_weights.shape[1:], fixed)


def solve_exponent(log_weights: Tensor, ess_target: float) -> Tensor:
    """The largest α in [0, 1] with ESS(w^α) ≥ ess_target × the number of non-zero weights.

    The deficit log(count / ESS) is close to α² var(log w), so Newton's method works on its
    logarithm against log α, where it is nearly a line. A step that leaves the bracket bisects it.
    """
    top = log_weights.amax(0)
    live = ~log_weights.isneginf()
    count = live.sum(0).to(log_weights.dtype)
    gaps = torch.where(live, log_weights - top, 0.0)
    spread = -gaps.amin(0)
    undefined = top.isnan() | top.isposinf()
    if ess_target == 1:
        return (spread == 0).to(log_weights.dtype).masked_fill(undefined, math.nan)

    def deficit_and_slope(alpha: Tensor) -> tuple[Tensor, Tensor]:
        scaled = alpha * gaps
        w = scaled.exp() * live
        w2 = w.square()
        total, total2 = w.sum(0), w2.sum(0)
        slope = 2 * ((w2 * scaled).sum(0) / total2 - (w * scaled).sum(0) / total)
        return (count * total2 / total.square()).log(), slope

    allowed = -math.log(ess_target)
    eps = torch.finfo(log_weights.dtype).eps
    high = torch.ones_like(top)
    needed = deficit_and_slope(high)[0] > allowed + 2 * eps
    low = (allowed / spread).clamp(max=1)  # ESS ≥ count × exp(−α × spread)
    unit = gaps / spread  # the variance of the gaps themselves can overflow
    variance = unit.square().sum(0) / count - (unit.sum(0) / count).square()
    alpha = ((allowed / variance).sqrt() / spread).clamp(low, high)

    on_cpu = log_weights.device.type == "cpu" and not is_traced()
    unsolved = needed
    for _ in range(CPU_ITERATIONS if on_cpu else ACCELERATOR_ITERATIONS):
        if on_cpu and not unsolved.any():
            break
        deficit, slope = deficit_and_slope(alpha)
        too_high = deficit > allowed
        low, high = torch.where(too_high, low, alpha), torch.where(too_high, alpha, high)
        step = (allowed / deficit).log() * deficit / slope
        newton = alpha * step.exp()
        # Newton doubles the correct digits, so a step below √eps is the last one needed.
        last = step.abs() < math.sqrt(eps)
        usable = last | ((newton > low) & (newton < high))
        unsolved = unsolved & ((deficit - allowed).abs() > 2 * eps)
        alpha = torch.where(unsolved, torch.where(usable, newton, low.sqrt() * high.sqrt()), alpha)
        unsolved = unsolved & ~last & (high - low > 4 * eps * high)
    return torch.where(needed, alpha.clamp(max=1), 1.0).masked_fill(undefined, math.nan)
