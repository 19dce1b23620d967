"""R̂ and effective sample sizes of Markov chains, after Vehtari et al. (2021).

Draws have the shape (quantities, chains, n), and each result has one number for each quantity.
A quantity that is constant gets NaN.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

FEWEST_DRAWS = 8  # in each chain
ROUGH_SD = 0.05  # the relative error from which an sd is called rough
AT_ONCE = 500_000  # numbers, which bounds the memory


class Convergence(NamedTuple):
    """Each quantity's diagnostics. `sd_error` is relative to the sd."""

    r_hat: Tensor
    ess_bulk: Tensor
    ess_tail: Tensor
    mean_error: Tensor
    sd_error: Tensor


def diagnose(values: Tensor, chains: int) -> Convergence:
    """The diagnostics, of shape (*event), for values (K, *event) that hold chain after chain."""
    draws = values.detach().cpu().reshape(len(values), -1).T.unflatten(1, (chains, -1))
    if draws.shape[-1] < FEWEST_DRAWS:
        table = torch.full((5, len(draws)), math.nan, dtype=torch.float64, device="cpu")
    else:
        parts = draws.split(max(1, AT_ONCE // len(values)))
        table = torch.cat([_diagnose(part.double().contiguous()) for part in parts], 1)
    return Convergence(*table.reshape(5, *values.shape[1:]))


def effective_size(draws: Tensor) -> Tensor:
    """The ESS of the mean, from the autocorrelations by Geyer's initial monotone sequence."""
    _, chains, n = draws.shape
    spectrum = torch.fft.rfft(draws - draws.mean(-1, keepdim=True), 2 * n)
    power = (spectrum.real.square() + spectrum.imag.square()).mean(1)
    covariances = torch.fft.irfft(power)[:, :n] / n
    within = covariances[:, :1] * n / (n - 1)
    rho = 1 - (within - covariances) / (covariances[:, :1] + draws.mean(-1).var(-1, keepdim=True))
    rho[:, 0] = 1
    even, odd = rho[:, : (n - 1) // 2 * 2].unflatten(1, (-1, 2)).unbind(-1)
    counts = (even + odd > 0)[:, :-1].cumprod(1)
    pairs = (even + odd).cummin(1).values[:, :-1] * counts
    tau = 2 * pairs.sum(1) - 1 + even.gather(1, counts.sum(1, keepdim=True))[:, 0].clamp(min=0)
    return chains * n / tau.clamp(min=1 / math.log10(chains * n))


def halves(draws: Tensor) -> Tensor:
    """Each chain as two, so that a drift shows as disagreement."""
    half = draws.shape[-1] // 2
    return torch.cat([draws[..., :half], draws[..., -half:]], 1)


def _diagnose(draws: Tensor) -> Tensor:
    split = halves(draws)
    bulk, ordered = _normal_scores(split)
    # Of an odd number of draws, the halves lack the middle one.
    whole = draws.flatten(1).sort().values if draws.shape[-1] % 2 else ordered
    low, median, high = _quantile(whole, 0.05), _quantile(ordered, 0.5), _quantile(whole, 0.95)
    folded, _ = _normal_scores((split - median).abs())
    tail = torch.fmin(*(effective_size((split <= level).double()) for level in (low, high)))
    squares = (split - split.mean((1, 2), keepdim=True)).square()
    variance = squares.mean((1, 2))
    table = [
        torch.fmax(_r_hat(bulk), _r_hat(folded)),
        effective_size(bulk),
        tail,
        (draws.var((1, 2)) / effective_size(split)).sqrt(),
        (squares.var((1, 2)) / effective_size(squares)).sqrt() / (2 * variance),
    ]
    return torch.stack(table).masked_fill(ordered[:, 0] == ordered[:, -1], math.nan)


def _normal_scores(draws: Tensor) -> tuple[Tensor, Tensor]:
    """The Gaussian quantile of each draw's rank, with ties averaged; and the draws in order."""
    ordered, order = draws.flatten(1).sort()
    count = ordered.shape[1]
    places = torch.arange(count, device="cpu").expand_as(order)
    is_first = ordered.diff(prepend=ordered[:, :1] - math.inf) != 0
    first = (places * is_first).cummax(1).values
    last = count - 1 - (places * is_first.roll(-1, 1).flip(1)).cummax(1).values.flip(1)
    scores = torch.special.ndtri(((first + last).double() / 2 + 5 / 8) / (count + 1 / 4))
    return scores.scatter(1, order, scores).view_as(draws), ordered


def _quantile(ordered: Tensor, p: float) -> Tensor:
    rank = p * (ordered.shape[1] - 1)
    return ordered[:, int(rank)].lerp(ordered[:, math.ceil(rank)], rank % 1)[:, None, None]


def _r_hat(draws: Tensor) -> Tensor:
    n = draws.shape[-1]
    return ((n - 1) / n + draws.mean(-1).var(-1) / draws.var(-1).mean(-1)).sqrt()
