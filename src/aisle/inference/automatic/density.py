"""A user's log_joint as a float64 density of free vectors, which is −inf wherever it fails."""

import math
from itertools import count, product

import torch
from torch import Tensor

from aisle.inference.automatic.progress import Progress
from aisle.inference.checks import check_function
from aisle.inference.devices import CPU, default_device, devices_in_use
from aisle.inference.proposals.auto import Layout, Values
from aisle.inference.protocols import LogJoint

CHUNK, ATTEMPTS = 2500, 40
# What torch raises for a value, as from argument validation or a Cholesky factor, not for a bug.
BAD_VALUE = (ValueError, torch.linalg.LinAlgError)
_BROADCAST = (
    "log_joint gets a dict of tensors of shape (K, *shape), and must return shape (K,). So write "
    "z['mu'][:, None] beside a vector of data, index as z['beta'][..., 0], and sum with .sum(-1). "
    "If it is written for one draw, pass torch.vmap(log_joint)."
)


class FreeDensity:
    """log γ of free vectors, with the Jacobian; (K, size) to (K,).

    Attributes:
        dtype: what log_joint gets, which is float64 unless it works only in float32.
        device: where it gets them: the first device in use on which it works. All else is on the
            CPU, so make and call this object with the CPU as the default device.
        has_gradient: whether log_joint's value depends differentiably on the latents.
        failures: how many draws have made it raise an error, of which `error` is the latest.
    """

    def __init__(
        self, log_joint: LogJoint, layout: Layout, progress: Progress, users_default: torch.device
    ) -> None:
        check_function("log_joint", log_joint, "a dict of latents")
        self.log_joint, self.layout, self.progress = log_joint, layout, progress
        self.device = self.users_default = users_default
        self.dtype, self.has_gradient = torch.float64, True
        self.failures, self.error = 0, ""
        # No axis of a latent has this length, and few data do, so nothing broadcasts by accident.
        lengths = {length for shape in layout.shapes.values() for length in shape}
        self.odd_K = next(K for K in count(37, 2) if K not in lengths)
        self._try_out()

    def __call__(self, free: Tensor) -> Tensor:
        if not (torch.is_grad_enabled() and free.requires_grad):
            return self._evaluate(free, with_slope=False)[0]
        value, slope = self.with_slope(free)
        return value + (slope * (free - free.detach())).sum(-1)

    def with_slope(self, free: Tensor) -> tuple[Tensor, Tensor]:
        """The value and its gradient, which is 0 wherever either is not finite."""
        return self._evaluate(free, with_slope=True)

    def latents(self, free: Tensor) -> tuple[Values, Tensor]:
        """The latents as log_joint gets them, and the log-determinant."""
        z, log_det = self.layout.constrain(free)
        return {
            name: part.to(self.device, self.dtype, copy=True) for name, part in z.items()
        }, log_det

    def scattered(self, K: int) -> Tensor:
        """Places to start from: half are near the centre, and the rest up to 100 times as far."""
        layout = self.layout
        reach = 100 ** (2 * torch.rand(K, 1, dtype=torch.float64) - 1).clamp(min=0)
        offsets = reach * (4 * torch.rand(K, layout.size, dtype=torch.float64) - 2)
        # Far out, exp and sigmoid saturate, so a constrained value goes only a little further.
        return layout.centre + layout.scale * offsets.where(layout.is_real, offsets.asinh() * 1.4)

    def refuse_mixing(self, free: Tensor) -> None:
        """Refuse a log_joint whose value at one of these draws depends on the others or on luck."""
        rows = free[torch.arange(self.odd_K) % len(free)]
        together = self(rows)[[0, 1, -1]]
        apart = torch.stack([self(rows[i].expand(len(rows) + 2, -1))[0] for i in (0, 1, -1)])
        tolerance = 1e-4 if self.dtype == torch.float32 else 1e-6
        if not torch.allclose(together, apart, rtol=tolerance, atol=1e-3):
            raise ValueError(
                "log_joint's value for one draw changes with the other draws, or is random. "
                f"Look for a .sum() or .mean() over all axes, and for dropout. {_BROADCAST}"
            )

    def _call(self, z: Values) -> Tensor:
        with default_device(self.users_default):
            return self.log_joint(z)

    def _try_out(self) -> None:
        """Find a device, a type and a point at which log_joint runs, and check what it returns."""
        points = [self.layout.centre, *self.scattered(ATTEMPTS)]
        causes: list[Exception] = []
        devices = dict.fromkeys([self.users_default, CPU, *devices_in_use()])
        for self.device, self.dtype in product(devices, (torch.float64, torch.float32)):
            if self.dtype == torch.float64 and torch.empty(0, device=self.device).is_mps:
                continue
            for point in points:
                z, _ = self.latents(point.repeat(self.odd_K, 1).requires_grad_())
                try:
                    value = self._call(z)
                except (ValueError, RuntimeError, IndexError) as error:
                    if point is points[0] and self.dtype == torch.float32:
                        causes.append(error)
                    continue
                if not isinstance(value, Tensor):
                    raise TypeError(f"log_joint must return a tensor, not {type(value).__name__}.")
                if value.shape != (self.odd_K,):
                    raise ValueError(
                        f"log_joint returned shape {tuple(value.shape)} for K = {self.odd_K}. "
                        + _BROADCAST
                    )
                self.has_gradient = value.requires_grad
                return
        # At the centre, and for want of neither float32 nor the right device.
        cause = min(causes, key=lambda error: "device" in str(error))
        raise ValueError(
            f"log_joint failed at every point tried, with: {_first_line(cause)}\n{_BROADCAST} "
            "Check too that each latent's support is right."
        ) from cause

    def _evaluate(self, free: Tensor, with_slope: bool) -> tuple[Tensor, Tensor]:
        """Evaluate in chunks. A chunk that raises an error is split, to find the draws at fault."""
        if len(free) > CHUNK:
            pieces = free.split(CHUNK)
        else:
            try:
                return self._at_once(free, with_slope)
            except BAD_VALUE as error:
                if len(free) == 1:
                    self.failures, self.error = self.failures + 1, _first_line(error)
                    return free.new_full((1,), -math.inf), torch.zeros_like(free)
            pieces = free.chunk(4)
        values, slopes = zip(*(self._evaluate(piece, with_slope) for piece in pieces), strict=True)
        return torch.cat(values), torch.cat(slopes)

    def _at_once(self, free: Tensor, with_slope: bool) -> tuple[Tensor, Tensor]:
        self.progress.count_call()
        slope = torch.zeros_like(free)
        # A lone draw goes in twice, as a .squeeze() would drop its axis.
        rows = free.detach().expand(max(len(free), 2), -1).requires_grad_(with_slope)
        with torch.set_grad_enabled(with_slope):
            z, log_det = self.latents(rows)
            value = (self._call(z).cpu() + log_det)[: len(free)]
            if with_slope and value.requires_grad:
                slope = torch.autograd.grad(value.sum(), rows, materialize_grads=True)[0]
        is_usable = value.isfinite()
        if with_slope:
            slope = slope[: len(free)].nan_to_num(0, 0, 0) * is_usable[:, None]
        return value.detach().where(is_usable, -math.inf), slope


def _first_line(error: Exception) -> str:
    return f"{type(error).__name__}: {str(error).partition(chr(10))[0][:200]}"
