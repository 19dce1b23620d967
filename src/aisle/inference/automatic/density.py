"""A user's log_joint as a float64 density of free vectors, which is −inf wherever it fails."""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from itertools import product
from typing import Any, cast

import torch
from torch import Tensor

from aisle.inference.automatic.progress import Progress
from aisle.inference.checks import check_function
from aisle.inference.devices import CPU, default_device, devices_in_use
from aisle.inference.proposals.auto import Layout, Values
from aisle.inference.protocols import LogJoint
from aisle.inference.random_state import forked_random_state

# A call gets so many draws that it holds this many numbers. A density is dear from CHEAP for each.
NUMBERS_AT_ONCE, CHEAP = 1_000_000, 5000
# What torch raises for a value, as from argument validation or a Cholesky factor, not for a bug.
BAD_VALUE = (ValueError, torch.linalg.LinAlgError)
_BROADCAST = (
    "log_joint gets a dict of tensors of shape (K, *shape), and must return shape (K,). So write "
    "z['mu'][:, None] beside a vector of data, index as z['beta'][..., 0], and sum with .sum(-1). "
    "If it is written for one draw, pass batched=False."
)


class FreeDensity:
    """log γ of free vectors, with the Jacobian; (K, size) to (K,).

    Attributes:
        dtype: what log_joint gets, which is float64 unless it works only in float32.
        device: where it gets them: the first device in use on which it works. All else is on the
            CPU, so make and call this object with the CPU as the default device.
        has_gradient: whether log_joint's value depends differentiably on the latents.
        cost: how many numbers log_joint holds for one draw. Unlike a time, a seed repeats it.
        failures: how many draws have made it raise an error, of which `error` is the latest.
    """

    def __init__(
        self, log_joint: LogJoint, layout: Layout, progress: Progress, users_default: torch.device
    ) -> None:
        self.log_joint, self.layout, self.progress = log_joint, layout, progress
        self.device = self.users_default = users_default
        self.dtype, self.has_gradient = torch.float64, True
        self.failures, self.error = 0, ""
        self.cost = layout.size
        self._try_out()
        # These three differ for a Pyro program, whose `log_joint` here is of free values.
        self.shapes: dict[str, tuple[int, ...]] = layout.shapes
        self.to_sites: Callable[[Values], Values] = dict
        self.from_sites: Callable[[Values], Values] = dict
        self._owners = torch.repeat_interleave(
            torch.tensor([*map(math.prod, layout.shapes.values())])
        )
        self.is_unbounded = torch.tensor(layout.reals)[self._owners]  # for each of `flat_latents`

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

    def flat_latents(self, free: Tensor) -> Tensor:
        """The latents' entries side by side; shape (K, entries)."""
        z, _ = self.layout.constrain(free)
        return torch.cat([part.reshape(len(free), -1) for part in z.values()], 1)

    def names(self, is_chosen: Tensor) -> str:
        """The latents that own these entries, as a phrase."""
        names = [repr(list(self.layout.shapes)[i]) for i in self._owners[is_chosen].unique()]
        return ", ".join(names[:5]) + (" and others" if len(names) > 5 else "")

    def name_of_least(self, values: Tensor) -> str:
        values = values.nan_to_num(math.inf)
        return self.names(values == values.min())

    def named(self, free: Tensor) -> Values:
        """The draws as the user knows them."""
        if self.to_sites is dict:
            return self.latents(free)[0]
        with default_device(self.users_default):
            parts = [self.to_sites(self.latents(part)[0]) for part in free.split(self.chunk)]
        return {name: torch.cat([part[name] for part in parts]) for name in parts[0]}

    def free(self, z: Values) -> Tensor:
        """The inverse of `named`."""
        if self.from_sites is not dict:
            with default_device(self.users_default):
                z = self.from_sites({n: part.to(self.device, self.dtype) for n, part in z.items()})
        return self.layout.free({name: part.cpu().double() for name, part in z.items()})

    @property
    def chunk(self) -> int:
        """The most draws for one call."""
        return max(4, min(2500, NUMBERS_AT_ONCE // self.cost))

    def scattered(self, K: int) -> Tensor:
        """Places to start from: half are near the centre, and the rest up to 100 times as far."""
        layout = self.layout
        reach = 100 ** (2 * torch.rand(K, 1, dtype=torch.float64) - 1).clamp(min=0)
        offsets = reach * (4 * torch.rand(K, layout.size, dtype=torch.float64) - 2)
        # Far out, exp and sigmoid saturate, so a constrained value goes only a little further.
        return layout.centre + layout.scale * offsets.where(layout.is_real, offsets.asinh() * 1.4)

    def affordable(self, most: int, least: int) -> int:
        """A count that is `most` for a cheap density, and falls to `least` for a dear one."""
        return max(least, min(most, most * CHEAP // self.cost))

    def ordinary(self, count: int) -> Tensor:
        """Points within 2 of zero, in the unit, such as thousands, in which they have most mass."""
        layout = self.layout
        # A vague prior's own draws would lie absurdly far out.
        centre = layout.centre * (layout.centre.abs() > 2 * layout.scale)
        offsets = layout.scale.clamp(max=1) * (4 * torch.rand(count, layout.size).double() - 2)

        def in_units(power: int) -> Tensor:
            stretched = offsets.where(~layout.is_real, offsets * 10.0**power)
            return centre + stretched + layout.is_positive * power * math.log(10)

        masses = [
            self(in_units(power)[:8]).median() + int(layout.is_real.sum()) * power * math.log(10)
            for power in range(0, 10, 2)
        ]
        return in_units(2 * int(torch.stack(masses).argmax()))

    def usable_starts(self, count: int, near: bool = False) -> Tensor:
        """Up to so many points with density: scattered, or else ordinary ones if it can be."""
        layout, found = self.layout, self.layout.centre[None][:0]
        for search in range(30):
            free = self.scattered(count * (1 + search))
            if near and search < 3:
                free = self.ordinary(len(free))
            elif search % 2:  # the support may be far narrower than the starting scale
                free = free.lerp(layout.centre, 1 - 1e-4 ** torch.rand_like(free[:, :1]))
            found = torch.cat([found, free[self(free).isfinite()]])
            if len(found) >= count:
                break
        if not len(found):
            raise ValueError(
                "log_joint was NaN or infinite at every point tried. Check the data for NaN, and "
                "give each latent a support within which its density is finite."
            )
        return found[:count]

    def refuse_mixing(self, free: Tensor) -> None:
        """Refuse a log_joint whose value at one of these draws depends on the others or on luck."""
        rows = free[torch.arange(5) % len(free)]
        together = self(rows)[[0, 1, -1]]
        apart = torch.stack([self(rows[i].expand(3, -1))[0] for i in (0, 1, -1)])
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
        points = [self.layout.centre, *self.scattered(40)]
        causes: list[Exception] = []
        devices = dict.fromkeys([self.users_default, CPU, *devices_in_use()])
        for self.device, self.dtype in product(devices, (torch.float64, torch.float32)):
            if self.dtype == torch.float64 and torch.empty(0, device=self.device).is_mps:
                continue
            for point in points:
                try:
                    # With two numbers of draws, no axis of the data can broadcast by accident.
                    (fewer, held), (more, more_held) = (self._trial(point, K) for K in (3, 5))
                except TypeError:  # as when float64 meets data on MPS
                    if self.dtype == torch.float32:
                        raise
                    break
                except (ValueError, RuntimeError, IndexError) as error:
                    if point is points[0] and self.dtype == torch.float32:
                        causes.append(error)
                    continue
                for K, value in ((3, fewer), (5, more)):
                    _check_result(value, K)
                self.has_gradient = more.requires_grad
                self.cost += max(0, more_held - held) // 2
                return
        # At the centre, and for want of neither float32 nor the right device.
        cause = min(causes, key=lambda error: "device" in str(error))
        raise ValueError(
            f"log_joint failed at every point tried, with: {_first_line(cause)}\n{_BROADCAST} "
            "Check too that each latent's support is right."
        ) from cause

    def _trial(self, point: Tensor, K: int) -> tuple[Tensor, int]:
        """The value at K copies of a point, and how many numbers its gradient would need."""
        sizes = []

        def count(saved: Tensor) -> Tensor:
            sizes.append(saved.numel())
            return saved.detach()

        z, _ = self.latents(point.repeat(K, 1).requires_grad_())
        with torch.autograd.graph.saved_tensors_hooks(count, lambda saved: saved):
            return self._call(z), sum(sizes)

    def _evaluate(self, free: Tensor, with_slope: bool) -> tuple[Tensor, Tensor]:
        """Evaluate in chunks. A chunk that raises an error is split, to find the draws at fault."""
        if not len(free):
            return free.sum(1), free
        if len(free) > self.chunk:
            size = self.chunk
        else:
            try:
                return self._at_once(free, with_slope)
            except BAD_VALUE as error:
                if len(free) == 1:
                    self.failures, self.error = self.failures + 1, _first_line(error)
                    slope = torch.zeros_like(free if with_slope else free[:, :0])
                    return free.new_full((1,), -math.inf), slope
            size = math.ceil(len(free) / 4)
        # Results that were kept in pieces would fragment the heap, which would then grow.
        values, slopes = (
            free.new_empty(len(free)),
            torch.empty_like(free if with_slope else free[:, :0]),
        )
        for start in range(0, len(free), size):
            rows = slice(start, start + size)
            values[rows], slopes[rows] = self._evaluate(free[rows], with_slope)
        return values, slopes

    def _at_once(self, free: Tensor, with_slope: bool) -> tuple[Tensor, Tensor]:
        self.progress.count_call()
        if len(free) == 1:  # a lone draw goes in twice, as a .squeeze() would drop its axis
            value, slope = self._at_once(free.expand(2, -1), with_slope)
            return value[:1], slope[:1]
        rows, slope = free.detach().requires_grad_(with_slope), free[:, :0]
        with torch.set_grad_enabled(with_slope):
            z, log_det = self.latents(rows)
            value = self._call(z).cpu() + log_det
            if with_slope and value.requires_grad:
                slope = torch.autograd.grad(value.sum(), rows, materialize_grads=True)[0]
            elif with_slope:
                slope = torch.zeros_like(free)
        value = value.detach().nan_to_num(-math.inf, -math.inf, -math.inf)
        return value, slope.nan_to_num(0, 0, 0).where(value[:, None] > -math.inf, 0)


@contextmanager
def free_density(
    log_joint: LogJoint, latents: Any, batched: bool, seed: int | None, progress: bool | None
) -> Iterator[FreeDensity]:
    """A block without gradients and on the CPU, in which to work with the user's density."""
    check_function("log_joint", log_joint, "a dict of latents")
    with ExitStack() as stack:
        stack.enter_context(torch.inference_mode(False))
        if seed is not None:
            stack.enter_context(forked_random_state(seed))
        shown, program = stack.enter_context(closing(Progress(progress))), None
        if hasattr(latents, "unconstrained"):  # a Pyro program
            program = latents.unconstrained(log_joint)
            log_joint, latents = program.log_joint, program.latents
        elif not batched:
            log_joint = _for_one_draw(log_joint)
        layout, users_default = Layout(latents), torch.get_default_device()
        stack.enter_context(default_device(CPU))
        with torch.enable_grad():
            density = FreeDensity(log_joint, layout, shown, users_default)
        if program:
            density.shapes = program.shapes
            density.to_sites, density.from_sites = program.to_sites, program.from_sites
        stack.enter_context(torch.no_grad())
        yield density


def _for_one_draw(log_joint: LogJoint) -> LogJoint:
    """A density of one draw as one of many: under `vmap` if it can be, or else in a loop."""
    can_map = True

    def of_many(z: Values) -> Tensor:
        nonlocal can_map
        if can_map:
            with suppress(RuntimeError):  # the loop raises any fault of the function's own
                return cast(Tensor, torch.vmap(log_joint)(z))
        draws = [dict(zip(z, parts, strict=True)) for parts in zip(*z.values(), strict=True)]
        values = torch.stack([torch.as_tensor(log_joint(one)) for one in draws])
        can_map = False
        return values

    return of_many


def _check_result(value: Tensor, K: int) -> None:
    if not isinstance(value, Tensor):
        raise TypeError(f"log_joint must return a tensor, not {type(value).__name__}.")
    if value.shape != (K,):
        raise ValueError(f"log_joint returned shape {tuple(value.shape)} for K = {K}. {_BROADCAST}")


def _first_line(error: Exception) -> str:
    return f"{type(error).__name__}: {str(error).partition(chr(10))[0][:200]}"
