"""Bend a proposal to a curved posterior, by fitting a mixture to its own weighted draws.

This is population Monte Carlo (Cappé et al. 2008). EM minimises the same KL(posterior ‖ q) as the
gradient steps do, but needs no gradient of the density, so that many more draws can inform it.
"""

import math

import torch
from torch import Tensor

from aisle.inference.automatic.adapt import ProposalMixture
from aisle.inference.posterior.result import Posterior
from aisle.inference.proposals.auto import StudentT

MOST_PARTS, DRAWS_PER_DIMENSION = 10, 3  # each part needs so many effective draws
KEPT_DRAWS, EM_STEPS, DF = 5000, 5, 4.0
BASE_SHARE = 0.1  # the first fit stays in, so that no weight is over ten times what it was
PRIOR_DRAWS = 2.0  # with which each part's covariance leans toward that of all the draws


def widening(size: int) -> float:
    """The factor by which to reach into the tails: less in more dimensions, where volume grows."""
    return 1 + 2 / math.sqrt(size)


def refined(
    base: ProposalMixture, current: ProposalMixture, result: Posterior, log_density: Tensor
) -> ProposalMixture | None:
    """Add parts to `base` that fit the weighted draws, or return None if too few draws count.

    The parts start as `current`'s. `log_density` is the posterior's at each draw.
    """
    frame = base.parts[0]
    size = len(frame.loc)
    # Half the fit goes to a flattened density, since a fit to the bulk seldom finds the tails.
    flattening = (1 - 1 / widening(size)) * log_density
    flatter = (result.log_weights - flattening).nan_to_num(-math.inf, -math.inf, -math.inf)
    v = (_clipped(result.log_weights) + _clipped(flatter)) / 2
    ess = v.square().sum().reciprocal().nan_to_num(0).item()
    count = min(MOST_PARTS, int(ess / (DRAWS_PER_DIMENSION * size)))
    if count < 2:
        return None
    chosen, copies = v.multinomial(KEPT_DRAWS, True).unique(return_counts=True)
    free, v = result.particles[chosen], copies.double() / KEPT_DRAWS
    white = frame.whiten(free)
    earlier = current.parts[len(base.parts) :]
    if len(earlier) >= count:
        scores = torch.stack([part.log_prob(free) for part in earlier])
        scores += current.shares[len(base.parts) :, None].log()
    else:
        scores = -torch.cdist(white[v.multinomial(count)], white)
    prior = PRIOR_DRAWS / min(ess, len(v))
    centred = white - v @ white
    overall = (centred.T * v) @ centred + 1e-9 * torch.eye(size)
    for _ in range(EM_STEPS):
        masses = scores.softmax(0) * v + 1e-12
        shares = masses.sum(1)
        parts = [_fitted(white, mass, overall, prior) for mass in masses]
        scores = torch.stack([part.log_prob(white) for part in parts]) + shares.log()[:, None]
    parts = [StudentT(frame.colour(p.loc), frame.scale @ p.scale, p.df) for p in parts]
    shares = 0.8 * shares + 0.2 / len(parts)  # the small parts are those in the tails
    shares = torch.cat([BASE_SHARE * base.shares, (1 - BASE_SHARE) * shares])
    return ProposalMixture(base.parts + parts, shares)


def _clipped(log_weights: Tensor) -> Tensor:
    """Normalised weights, with the largest clipped so that no part collapses onto one draw."""
    cap = log_weights.topk(math.isqrt(len(log_weights)) // 8 + 1).values[-1]
    return log_weights.clamp(max=cap).softmax(0)


def _fitted(white: Tensor, mass: Tensor, overall: Tensor, prior: float) -> StudentT:
    """A Student-t whose scale matrix is the weighted covariance, so that it is a little wider."""
    mean = mass @ white / mass.sum()
    centred = white - mean
    covariance = ((centred.T * mass) @ centred + prior * overall) / (mass.sum() + prior)
    return StudentT(mean, torch.linalg.cholesky(covariance), max(DF, len(mean) / 3))
