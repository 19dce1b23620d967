"""`anneal` and `evidence_bracket`: annealed importance sampling (Neal 2001), and its reverse.

Each chain passes through γ^b q^(1 − b) for 0 = b_0 < … < b_J = 1. Before each move, its log-weight
gains (b_j − b_{j−1}) (log γ − log q). The mean weight is unbiased for p(x).
"""

import math
from bisect import bisect
from itertools import accumulate, pairwise
from statistics import fmean

import torch
from torch import Tensor

from aisle.inference import guards
from aisle.inference.annealing.moves import Chains
from aisle.inference.annealing.states import Coordinates, Space
from aisle.inference.checks import MOST_LEAPFROGS, MOST_STEPS, check_count, check_proposal
from aisle.inference.drawing import draw_fixed
from aisle.inference.estimators.base import ImpossiblePairing
from aisle.inference.latents import Latents, align_left, combine, map_tensors, tensors_in
from aisle.inference.posterior.result import Posterior
from aisle.inference.proposals.precision import full_precision
from aisle.inference.proposals.stratified import Stratified, count_strata, weigh, weighing_density
from aisle.inference.protocols import LogJoint, Proposal
from aisle.inference.weights import log_mean, log_ratio

PILOTS, FEWEST_TRIAL_STEPS, BRIEF_PILOTS = 4, 20, 64
EVEN_SHARE = 0.25  # of the steps that the trial places, so many more are spread regardless of it


@torch.no_grad()
def anneal(
    log_joint: LogJoint, q: Proposal, K: int = 16, steps: int = 1000, *, leapfrogs: int = 5
) -> Posterior:
    """Move K chains for each observation from q to the posterior, and weigh them.

    The result's `log_evidence` nears log p(x) as `steps` grows, even where q is poor. The moves
    tune themselves on four further chains, and a short trial spaces the steps. Memory is that of
    one backward pass through `log_joint` for all the chains, whatever the number of steps. The
    result carries no gradient.

    Args:
        log_joint: as for `estimate`. It is differentiated in the continuous latents.
        q: where the chains start. Its latents may be continuous, with any support that
            `torch.distributions.biject_to` knows, or binary or categorical, and may be `Layered`.
        K: the number of chains.
        steps: the number of densities between q and the posterior.
        leapfrogs: the gradients in each step's Hamiltonian move. Each step also updates up to twice
            as many discrete latents.

    Example:
        >>> poor = torch.distributions.Normal(torch.zeros(2), 1.0)
        >>> target = torch.distributions.Normal(6.0, 0.3)  # normalised, so log p(x) = 0
        >>> chains = anneal(target.log_prob, poor, steps=200, leapfrogs=3)
        >>> bool(chains.log_evidence.abs().max() < 2), chains.expectation().round()
        (True, tensor([6., 6.]))
    """
    chains, kept = _start(log_joint, q, K, leapfrogs)
    guards.refuse_unsteady_density(log_joint, chains.space.q, len(chains.point.log_q))
    log_weights = _traverse(chains, _temperatures(log_joint, q, steps, leapfrogs))
    log_weights += _strata_weights(chains)
    z, _ = chains.space.latents(chains.point.at)
    return Posterior(map_tensors(lambda part: part[kept], z), log_weights[kept])


@torch.no_grad()
def evidence_bracket(
    log_joint: LogJoint,
    q: Proposal,
    z: Latents,
    K: int = 16,
    steps: int = 1000,
    *,
    leapfrogs: int = 5,
) -> tuple[Tensor, Tensor]:
    """Bound log p(x) from below and above, for an x that was simulated from the model.

    The lower bound is `anneal`'s. The upper one anneals backwards from z (Grosse et al. 2015). Each
    has shape (*batch) and holds in expectation, so average over observations. The gap between the
    two means shows how far annealing with these settings can be from the truth.

    Args:
        log_joint: as for `anneal`, as are q, K, steps and leapfrogs.
        z: the latents from which this very model drew x, each tensor of shape (*batch, *event).
            With any other z, the upper value bounds nothing.

    Example:
        >>> prior = torch.distributions.Normal(torch.zeros(50), 1.0)
        >>> x = (z := prior.sample()) + 0.1 * torch.randn(50)
        >>> def log_joint(z):
        ...     return prior.log_prob(z) + torch.distributions.Normal(z, 0.1).log_prob(x)
        >>> lower, upper = evidence_bracket(log_joint, prior, z, steps=100, leapfrogs=3)
        >>> bool((upper - lower).mean().abs() < 0.3)
        True
    """
    if isinstance(q, Stratified) and q.labelled:
        raise ImpossiblePairing("Chains cannot start at one z in every stratum. Make q Layered.")
    chains, kept = _start(log_joint, q, K, leapfrogs)
    guards.refuse_unsteady_density(log_joint, chains.space.q, len(chains.point.log_q))
    exact = chains.space.coordinates(_for_every_chain(z, chains.space.z))
    temperatures = _temperatures(log_joint, q, steps, leapfrogs)
    forward = _traverse(chains, temperatures) + _strata_weights(chains)
    # The pilots turn back from where they are, so that the moves do not depend on z.
    is_kept = torch.zeros(len(forward), dtype=torch.bool, device=kept.device).index_fill(0, kept, 1)
    pairs = zip(exact, chains.point.at, strict=True)
    at = Coordinates._make(torch.where(align_left(is_kept, a), a, b) for a, b in pairs)
    chains.point = chains.evaluate(at)
    backward = _traverse(chains, temperatures[::-1])
    return log_mean(forward[kept]), -log_mean(backward[kept])


@torch.no_grad()
def anneal_briefly(
    log_joint: LogJoint, q: Proposal, K: int, steps: int, leapfrogs: int, pilots: int = BRIEF_PILOTS
) -> Posterior:
    """`anneal` from a fitted q without strata, with no trial to space the steps."""
    chains, kept = _start(log_joint, q, K, leapfrogs, pilots)
    log_weights = _traverse(chains, _fine_at_both_ends(steps, power=1.5))
    z, _ = chains.space.latents(chains.point.at)
    return Posterior(map_tensors(lambda part: part[kept], z), log_weights[kept])


def _start(
    log_joint: LogJoint, q: Proposal, K: int, leapfrogs: int, pilots: int = PILOTS
) -> tuple[Chains, Tensor]:
    """Draw the chains from q, and return them with the numbers of those that are no pilots."""
    check_count("K", K)
    check_count("leapfrogs", leapfrogs, MOST_LEAPFROGS)
    check_proposal(q)
    if torch.is_inference_mode_enabled():
        raise ValueError("Annealing needs gradients. Use torch.no_grad, not torch.inference_mode.")
    q, strata = full_precision(q), count_strata(q)
    pilots = math.ceil(pilots / strata)  # in each stratum
    total = K + strata * pilots
    z = guards.draw(q, (total,), draw_fixed).z
    try:
        log_q = guards.proposal_density(weighing_density(q), z, total)
    except (KeyError, NotImplementedError) as error:  # as from a flow that has no inverse
        raise ImpossiblePairing(
            "Annealing needs q's density at any z. Use log_evidence with a large K."
        ) from error
    numbers = torch.arange(total, device=log_q.device).view(strata, -1)
    chains = Chains(log_joint, Space(q, z, log_q), numbers[:, :pilots].flatten(), leapfrogs)
    return chains, numbers[:, pilots:].flatten()


def _temperatures(log_joint: LogJoint, q: Proposal, steps: int, leapfrogs: int) -> list[float]:
    """Space b so that each step adds about as much variance to the weights, by a short trial.

    The trial has chains of its own, and all the observations share its answer.
    """
    check_count("steps", steps, MOST_STEPS)
    if steps < FEWEST_TRIAL_STEPS:
        return _fine_at_both_ends(steps)
    chains, _ = _start(log_joint, q, PILOTS * count_strata(q), leapfrogs)
    grid, lengths = [0.0], []
    for target in _fine_at_both_ends(max(steps // 10, FEWEST_TRIAL_STEPS)):
        while (b := grid[-1]) < target:
            gap = _log_ratio(chains).cpu().double().nan_to_num(math.nan, math.nan, math.nan)
            spread = (gap - gap.nanmean(0)).square().nanmean(0).sqrt().nan_to_num(0, 0)
            # Where the weights would scatter, b only doubles, so that the chains keep up.
            grid.append(min(target, b + max(b, 1 / spread.mean().item() if spread.any() else 1)))
            lengths.append(((grid[-1] - b) * spread).log1p().mean().item())
            chains.move(grid[-1])
    even = EVEN_SHARE * fmean(lengths) + 1e-9
    marks = [0.0, *accumulate(length + even for length in lengths)]
    inner = (_interpolate(marks[-1] * j / steps, marks, grid) for j in range(1, steps))
    return [0.0, *inner, 1.0]


def _fine_at_both_ends(steps: int, power: float = 3) -> list[float]:
    """b from 0 to 1 with logit b = power × logit t, which suits a q too wide or too narrow."""
    return [j**power / (j**power + (steps - j) ** power) for j in range(steps + 1)]


def _interpolate(x: float, xs: list[float], ys: list[float]) -> float:
    i = bisect(xs, x)
    return ys[i - 1] + (ys[i] - ys[i - 1]) * (x - xs[i - 1]) / (xs[i] - xs[i - 1])


def _traverse(chains: Chains, temperatures: list[float]) -> Tensor:
    """Take the chains through the temperatures, and return their log-weights."""
    like = _log_ratio(chains)
    # A float32 total would round away the small steps. Apple's GPUs have no float64.
    total = torch.zeros_like(like, dtype=like.dtype if like.is_mps else torch.float64)
    for earlier, b in pairwise(temperatures):
        total += (b - earlier) * _log_ratio(chains)
        if b > 0:
            chains.move(b)
    return total.to(like.dtype)


def _log_ratio(chains: Chains) -> Tensor:
    return log_ratio(chains.point.log_gamma, chains.point.log_q)


def _strata_weights(chains: Chains) -> Tensor:
    """The log-weight that each chain has for its stratum's share, which is 0 without strata."""
    zeros = torch.zeros_like(chains.point.log_q)
    return weigh(chains.space.q, zeros, zeros)


def _for_every_chain(z: Latents, draws: Latents) -> Latents:
    """Repeat z for each chain, in the order, type and device of q's draws."""
    one, count = map_tensors(lambda part: part[0], draws), len(tensors_in(draws)[0])
    try:
        return combine(lambda drawn, part: part.to(drawn).expand(count, *part.shape), one, z)
    except (ValueError, TypeError) as error:
        shapes = [tuple(part.shape) for part in tensors_in(one)]
        raise ValueError(
            f"z must have the parts and shapes of one draw from q: {shapes}."
        ) from error
