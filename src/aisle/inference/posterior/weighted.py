"""Statistics of weighted draws. Values have shape (K, *batch, *event), and weights (K, *batch)."""

import math

import torch
from torch import Tensor

from aisle.inference.checks import check_count
from aisle.inference.latents import Latents, align_left, map_tensors
from aisle.inference.weights import all_zero


def moments(values: Tensor, log_weights: Tensor) -> list[Tensor]:
    """The mean and the sd, each followed by its Monte Carlo error for independent draws."""
    z, v = _widened(values, log_weights)
    z = z.masked_fill(v == 0, 0)  # a particle that has no weight may be NaN
    mean = (v * z).sum(0)
    # With equal weights this is Bessel's correction. One particle shows no spread: it gives NaN.
    squares = (z - mean).square() / (1 - v.square().sum(0))
    error, sd = (v.square() * squares).sum(0).sqrt(), (v * squares).sum(0).sqrt()
    sd_error = (v * (squares - sd.square())).square().sum(0).sqrt() / (2 * sd)
    return [_like(part, values) for part in (mean, error, sd, sd_error)]


def quantiles(values: Tensor, log_weights: Tensor, p: Tensor) -> Tensor:
    """The least value at or below which a share p of the weight lies; (*p, *batch, *event)."""
    z, v = (part.movedim(0, -1) for part in _widened(values, log_weights))
    ordered, order = z.contiguous().sort()
    cumulative = v.expand_as(z).gather(-1, order).cumsum(-1)
    # A point in (0, total] cannot fall on a particle that has no weight.
    points = p.flatten().clamp(min=torch.finfo(p.dtype).tiny) * cumulative[..., -1:]
    found = ordered.gather(-1, torch.searchsorted(cumulative, points).clamp(max=len(values) - 1))
    undefined = (v.isnan() | (z.isnan() & (v > 0))).any(-1, keepdim=True)
    found = found.masked_fill(undefined, math.nan).movedim(-1, 0)
    return _like(found.reshape(p.shape + values.shape[1:]), values)


def draw_independently(particles: Latents, log_weights: Tensor, count: int) -> Latents:
    """Multinomial resampling; shape (count, *batch, *event)."""
    check_count("count", count)
    v = shares(log_weights)
    chosen = torch.multinomial(v.reshape(len(v), -1).T, count, replacement=True)
    return take_particles(particles, chosen.T.reshape(count, *v.shape[1:]))


def draw_in_runs(particles: Latents, log_weights: Tensor, count: int) -> Latents:
    """Systematic resampling that keeps a particle's copies together, and is the same each time.

    A tool for Markov chains sees the runs as autocorrelation, and so counts the copies as one.
    """
    generator = torch.Generator().manual_seed(0)
    order = torch.randperm(len(log_weights), generator=generator, device="cpu")  # mixes the strata
    cumulative = shares(log_weights.cpu().double())[order].movedim(0, -1).contiguous().cumsum(-1)
    points = (torch.arange(count, device="cpu").double() + 0.5) / count * cumulative[..., -1:]
    chosen = order[torch.searchsorted(cumulative, points)].movedim(-1, 0)
    return take_particles(particles, chosen.to(log_weights.device))


def shares(log_weights: Tensor) -> Tensor:
    """The normalised weights, by which to resample."""
    v = log_weights.softmax(0)
    if v.isnan().any():
        cause = "all zero" if all_zero(log_weights).any() else "NaN or infinite"
        raise ValueError(f"Cannot resample: an observation's weights are {cause}.")
    return v


def take_particles(particles: Latents, index: Tensor) -> Latents:
    return map_tensors(lambda z: z.take_along_dim(align_left(index, z), 0), particles)


def _widened(values: Tensor, log_weights: Tensor) -> tuple[Tensor, Tensor]:
    """The values and their normalised weights in float64, which Apple's GPUs lack."""
    v = log_weights.detach().cpu().double().softmax(0)
    return values.detach().cpu().double(), align_left(v, values)


def _like(result: Tensor, values: Tensor) -> Tensor:
    return result.to(values.device, torch.promote_types(values.dtype, torch.float32))
