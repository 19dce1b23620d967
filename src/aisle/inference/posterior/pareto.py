"""The Pareto k̂ diagnostic and the smoothing of Vehtari, Simpson, Gelman, Yao and Gabry (2024)."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

SHORTEST_TAIL, TOO_FEW_PARTICLES = 5, 20
PRIOR_SHAPE, PRIOR_STRENGTH = 0.5, 10
# Weights are bounded if the largest comes up again and again, or is at most twice the tail's least.
ROUNDING, NARROW_TAIL = 1e-3, 0.5
BOUNDED = -1.0  # the shape of a uniform tail


def pareto_k(log_weights: Tensor) -> Tensor:
    """The shape of a generalised Pareto fit to the largest weights; (K, *batch) to (*batch).

    Above 0.7, importance sampling is unreliable. The result is +inf where the weights cannot show
    their tail: where they take 20 distinct values or fewer, as when K ≤ 20 or a discrete proposal
    has collapsed. An exact proposal's equal weights look the same, so prefer `Posterior.pareto_k`,
    which counts the distinct particles. It is NaN where a weight is NaN. The fit is that of
    ArviZ's `psislw`.

    Example:
        >>> pareto_k(torch.randn(1000, 4)).shape
        torch.Size([4])
    """
    if not isinstance(log_weights, Tensor) or log_weights.ndim == 0:
        raise TypeError("log_weights must be a tensor of shape (K, *batch).")
    return tail_shape(log_weights, count_distinct(log_weights.detach().cpu()))


def count_distinct(values: Tensor) -> Tensor:
    """The number of distinct values along the first axis. Each −inf counts as one more."""
    ordered = values.sort(0).values
    return 1 + ((ordered[1:] != ordered[:-1]) | ordered[1:].isneginf()).sum(0)


def tail_shape(log_weights: Tensor, distinct: Tensor) -> Tensor:
    """`pareto_k`, given how many distinct particles each observation has."""
    columns = log_weights.detach().reshape(len(log_weights), -1).cpu().double()
    largest, _ = _largest(columns)
    relative = (largest - largest[0]).exp()
    shape = torch.full_like(largest[0], math.inf)
    for chosen, excess in _tails(relative):
        shape[chosen], _ = _fit(excess)
    if len(largest) > SHORTEST_TAIL:
        capped = (relative[SHORTEST_TAIL - 1] > 1 - ROUNDING) | (relative[-1] > NARROW_TAIL)
        shape[_mostly_tied(largest) & capped & ~(shape < 0)] = BOUNDED
    shape[distinct.flatten() <= TOO_FEW_PARTICLES] = math.inf
    shape[columns.isnan().any(0)] = math.nan
    dtype = torch.promote_types(log_weights.dtype, torch.float32)
    return shape.reshape(log_weights.shape[1:]).to(log_weights.device, dtype)


def largest_reliable_shape(K: int) -> float:
    """The k̂ above which K weights are too few for their tail."""
    return min(1 - 1 / math.log10(max(K, 2)), 0.7)


def smooth_tail(log_weights: Tensor) -> Tensor:
    """Normalised log-weights whose largest are the quantiles of their fit; shape (K, *batch)."""
    columns = log_weights.detach().reshape(len(log_weights), -1).cpu().double()
    columns = columns - columns.amax(0)
    largest, places = _largest(columns)
    relative, smoothed = largest.exp(), largest.clone()
    for chosen, excess in _tails(relative):
        n, (shape, scale) = len(excess), _fit(excess)
        survival = (torch.arange(n).to(excess)[:, None] + 0.5) / n
        fitted = relative[-1, chosen] + scale * torch.expm1(-shape * survival.log()) / shape
        smoothed[:n, chosen] = fitted.log().clamp(max=0)
    usable = ~_mostly_tied(largest) & ~smoothed.isnan().any(0)
    log_v = columns.scatter(0, places, torch.where(usable, smoothed, largest)).log_softmax(0)
    dtype = torch.promote_types(log_weights.dtype, torch.float32)
    return log_v.reshape(log_weights.shape).to(log_weights.device, dtype)


def steadied(log_weights: Tensor) -> Tensor:
    """`smooth_tail`, where the tail holds under half the weight, and otherwise the raw weights.

    A tail that holds more is the posterior's bulk, which a Pareto fit would distort.
    """
    smoothed = smooth_tail(log_weights)
    log_v = log_weights.detach().to(smoothed.dtype).log_softmax(0)
    return torch.where(_largest(log_v)[0].exp().sum(0) < 0.5, smoothed, log_v)


def _largest(columns: Tensor) -> tuple[Tensor, Tensor]:
    """Each column's tail and then its threshold, in descending order, with their rows."""
    K = len(columns)
    return columns.topk(min(K, math.ceil(min(K / 5, 3 * math.sqrt(K))) + 1), dim=0)


def _tails(relative: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """For each length of tail, which columns have it, and their excesses in ascending order."""
    excess = relative[:-1] - relative[-1].clamp(min=torch.finfo(torch.float64).tiny)
    lengths = (excess > 0).sum(0)  # ties and zero weights shorten a tail
    for length in lengths[lengths >= SHORTEST_TAIL].unique().tolist():
        yield lengths == length, excess[:length, lengths == length].flip(0)


def _mostly_tied(largest: Tensor) -> Tensor:
    """So many ties come from a discrete proposal, or from rounding in an exact one."""
    return (largest[1:] == largest[:-1]).double().mean(0) > 0.5


def _fit(excess: Tensor) -> tuple[Tensor, Tensor]:
    """Zhang and Stephens's (2009) shape, shrunk toward 0.5, and scale for each ascending column."""
    n = len(excess)
    points = 30 + math.isqrt(n)
    ranks = torch.arange(1, points + 1).to(excess)[:, None]
    quartile = excess[int(n / 4 + 0.5) - 1]
    rates = 1 / excess[-1] + (1 - (points / (ranks - 0.5)).sqrt()) / (3 * quartile)
    shapes = torch.stack([torch.log1p(-rate * excess).mean(0) for rate in rates])
    profile_likelihood = n * ((-rates / shapes).log() - shapes - 1)
    rate = (profile_likelihood.softmax(0) * rates).sum(0)
    shape = torch.log1p(-rate * excess).mean(0)
    return (n * shape + PRIOR_STRENGTH * PRIOR_SHAPE) / (n + PRIOR_STRENGTH), -shape / rate
