"""Find first approximations of a density, by climbing it from many places at once.

Each summit gives a Laplace approximation. A summit may be a spike with little mass, so points on
the way up are candidates too, as in Pathfinder (Zhang et al. 2022). Their draws' mass ranks them.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from aisle.inference.automatic.density import FreeDensity
from aisle.inference.automatic.metric import rough_metric
from aisle.inference.proposals.auto import StudentT
from aisle.inference.weights import log_mean

CLIMBERS, SCOUTS, MOST_SUMMITS, RANKING_DRAWS = 32, 2000, 12, 128
PATIENCE = 3  # steps without a rise, after which a climber stops
REACH = 0.1  # in sds: how far to each side the curvature is measured


class Candidate(NamedTuple):
    """An approximation, and the log of the mass that its draws found."""

    q: StudentT
    log_mass: float
    is_summit: bool


def find_candidates(density: FreeDensity, df: float) -> list[Candidate]:
    """The candidates, best first."""
    layout = density.layout
    starts = density.usable_starts(density.affordable(CLIMBERS, 4))
    last = 150
    ends, heights, covariances, passed = _climb(density, starts, last)
    if len(strays := _strays(density, ends, heights)):
        pairs = zip((ends, heights, covariances), _climb(density, strays, last)[:3], strict=True)
        ends, heights, covariances = map(torch.cat, pairs)
    summits = [
        _laplace(density, StudentT(ends[i], _factor(covariances[i]), df))
        for i in _distinct(density, ends, heights)
    ]
    others = [StudentT(loc, _factor(covariance), df) for loc, covariance in passed]
    others += [StudentT(loc, layout.scale.diag(), df) for loc in (layout.centre, starts[0])]
    every = summits + others
    draws = [q.rsample((density.affordable(RANKING_DRAWS, 32),)) for q in every]
    values = density(torch.cat(draws)).chunk(len(every))
    candidates = [
        Candidate(q, log_mean(value - q.log_prob(free)).nan_to_num(-math.inf).item(), q in summits)
        for q, free, value in zip(every, draws, values, strict=True)
    ]
    # A summit is the safer start, so another point must do clearly better.
    return sorted(candidates, key=lambda c: -c.log_mass - c.is_summit)


def _strays(density: FreeDensity, ends: Tensor, heights: Tensor) -> Tensor:
    """Points that may lie under another summit.

    They start where the slope leads away from the top, and a short climb leaves them apart.
    """
    free = density.scattered(density.affordable(SCOUTS, 100))
    free[::4] = free[::4].where(~density.layout.is_real, 10 * free[::4] - 9 * density.layout.centre)
    to_top = ends[heights.argmax()] - free
    cosines = torch.cosine_similarity(density.with_slope(free)[1], to_top, eps=1e-300)
    lowest, rows = cosines.nan_to_num(0).topk(min(len(ends), 8), largest=False)
    if not len(free := free[rows[lowest < -0.1]]):
        return free
    free, reached, *_ = _climb(density, free, 20)
    apart = _distinct(density, torch.cat([ends, free]), torch.cat([heights, reached]))
    return free[[i - len(ends) for i in apart if i >= len(ends)]]


def _climb(
    density: FreeDensity, at: Tensor, last: int
) -> tuple[Tensor, Tensor, Tensor, list[tuple]]:
    """Run up to `last` BFGS steps from every row, with all the line searches in one call.

    Returns the ends, their heights, the inverse Hessians, and points that the leader passed.
    """
    count = len(at)
    height, slope = density.with_slope(at)
    scale, is_real = density.layout.scale, density.layout.is_real
    if count > 3 and is_real.any():  # a predictor in huge units would round the others' steps away
        own = rough_metric(at, slope).factor
        scale = scale * (100 * own / own[is_real].max()).clamp(max=1).where(is_real, 1)
    inverse = scale.square().diag().repeat(count, 1, 1)
    length = 1 / (slope * scale).norm(dim=-1).clamp(min=1)
    factors = 4.0 ** torch.arange(-3, 3).to(at)
    idle, rows, passed = torch.zeros(count), torch.arange(count), []
    for iteration in range(1, last + 1):
        direction = (inverse @ slope[..., None])[..., 0]
        lengths = torch.cat([length[:, None] * factors, torch.ones_like(at[:, :1])], 1)
        trials = at[:, None] + lengths[..., None] * direction[:, None]
        # Wild trials would only overflow in the user's model.
        is_tried = (idle < PATIENCE)[:, None] & trials.isfinite().all(-1)
        if not is_tried.any():
            break
        values = torch.full_like(lengths, -math.inf)
        values[is_tried] = density(trials[is_tried])
        best, choice = values.max(1)
        has_risen = best > height
        idle = torch.where(best > height + 1e-6, 0, idle + 1)
        length = torch.where(has_risen, lengths[rows, choice], length * factors[0] ** 2)
        moved = torch.where(has_risen[:, None], trials[rows, choice], at)
        height, new_slope = density.with_slope(moved)
        inverse = _bfgs_update(inverse, moved - at, slope - new_slope)
        at, slope, leader = moved, new_slope, height.argmax()
        if iteration.bit_count() == 1 and iteration > 1:
            passed.append((at[leader], inverse[leader]))
        if (idle >= PATIENCE).float().mean() >= 0.5:  # the rest get as long again
            last = min(last, 2 * iteration)
        if iteration >= last:
            break
    return at, height, inverse, passed


def _bfgs_update(inverse: Tensor, step: Tensor, change: Tensor) -> Tensor:
    """The inverse Hessians after a step, each left alone if the step shows no curvature."""
    curvature = (step * change).sum(-1, keepdim=True)
    mapped = (inverse @ change[..., None])[..., 0]
    half = 0.5 * (1 + (change * mapped).sum(-1, keepdim=True) / curvature) * step - mapped
    half = half / curvature
    half = half.where((curvature > 0) & half.isfinite().all(-1, keepdim=True), 0)
    return inverse.baddbmm(torch.stack([half, step], -1), torch.stack([step, half], -2))


def _distinct(density: FreeDensity, ends: Tensor, heights: Tensor) -> list[int]:
    """The highest ends that have a valley between each other."""
    left = heights.argsort(descending=True)
    kept: list[int] = []
    shares = ends.new_tensor([0.1, 0.4, 0.6, 0.9])[:, None, None]
    while len(left) and len(kept) < MOST_SUMMITS:
        kept.append(int(left[0]))
        if len(left := left[1:]):
            between = ends[left].lerp(ends[kept[-1]], shares)
            lowest = density(between.flatten(0, 1)).view(len(shares), -1).amin(0)
            left = left[lowest < heights[left] - 0.5]
    return kept


def _factor(covariance: Tensor) -> Tensor:
    """A Cholesky factor, or the diagonal's if rounding has spoilt the matrix."""
    factor, failed = torch.linalg.cholesky_ex(covariance)
    if failed or not factor.isfinite().all():
        return covariance.diagonal().abs().sqrt().nan_to_num(1, 1).clamp(min=1e-12).diag()
    return factor


def _laplace(density: FreeDensity, q: StudentT) -> StudentT:
    """Refine q by Newton's method, with the curvature from differences of the gradient."""
    size = len(q.loc)
    offsets = REACH * torch.eye(size).to(q.loc)
    for _ in range(6):
        values, slopes = density.with_slope(
            q.colour(torch.cat([offsets, -offsets, 0 * offsets[:1]]))
        )
        slopes = slopes @ q.scale
        hessian = (slopes[size:-1] - slopes[:size]) / (2 * REACH)
        if not (values.isfinite().all() and hessian.isfinite().all() and density.has_gradient):
            break  # at a wall, the curvature does not tell the scale
        if values[-1] > values[:-1].max() + 1:  # the differences straddle a spike
            q = StudentT(q.loc, q.scale * REACH**2, q.df)
            continue
        curvatures, axes = torch.linalg.eigh((hessian + hessian.T) / 2)
        changes = curvatures.abs().rsqrt().clamp(REACH**2, REACH**-2)
        newton = axes @ (changes.square() * (slopes[-1] @ axes))
        trials = q.colour(newton * newton.new_tensor([0, 0.1, 0.5, 1])[:, None])
        # A QR decomposition gives the triangular factor without squaring the condition number.
        upper = torch.linalg.qr((q.scale @ (axes * changes)).T).R
        q = StudentT(trials[density(trials).argmax()], upper.T * upper.diagonal().sign(), q.df)
        if changes.log().abs().max() < 0.5 and newton.norm() < 1:
            break
    return q
