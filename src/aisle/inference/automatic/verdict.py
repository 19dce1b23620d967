"""Reasons to distrust a weighted sample, each as a sentence with its cause and its cure.

Pareto k sees only the draws that were made. So a second run from a wider start must agree, and the
density itself is searched for what importance sampling misses: flat directions and funnels.
"""

import math

import torch
from torch import Tensor

from aisle.inference.automatic.density import FreeDensity
from aisle.inference.posterior.result import Posterior
from aisle.inference.proposals.auto import StudentT

LARGEST_K, LEAST_ESS = 0.7, 400
# Two runs disagree if they differ by so many standard errors, and by so many nats or sds more.
STANDARD_ERRORS, SLACK = 4.0, 0.05
FAR_SDS, LARGEST_LOG, NOTABLE_SHARE = 1e3, 300.0, 0.01
UNEVEN_CURVATURE = 30.0
_MORE_WORK = (
    "Raise `steps`, give a flow as `proposal`, or reparametrise the model so that its latents "
    "depend less on each other."
)


def poor_weights(
    result: Posterior, least_ess: float = LEAST_ESS, strict: bool = False
) -> str | None:
    """Too few draws count, or the weights have a heavy tail."""
    ess, k = result.ess.item(), result.pareto_k.item()
    # Among weights this even, a heavy tail seldom moves an estimate.
    is_even = not strict and ess > 0.5 * len(result.log_weights)
    if ess >= least_ess and (k <= LARGEST_K or is_even):
        return None
    return (
        f"A few draws hold much of the weight (effective sample size {ess:.0f}, Pareto k {k:.2f}), "
        f"so the estimates and their errors may be wrong. {_MORE_WORK}"
    )


def disagreement(density: FreeDensity, result: Posterior, check: Posterior) -> str | None:
    """The two runs differ in their evidence, or in a latent's location or spread."""
    gap = (check.log_evidence - result.log_evidence).item()
    error = torch.hypot(check.log_evidence_se, result.log_evidence_se).item()
    opening = "A second run, annealed from a wider start,"
    if not gap <= STANDARD_ERRORS * error + SLACK:
        return (
            f"{opening} found a log-evidence {gap:.2f} higher, so part of the posterior may be "
            f"missing. {_MORE_WORK}"
        )
    if check.ess < 20:  # too few for its standard errors to hold
        return f"{opening} had too few effective draws to confirm this one. {_MORE_WORK}"
    if gap < -2 * STANDARD_ERRORS * error - SLACK:
        return f"{opening} found a log-evidence {-gap:.2f} lower. {_MORE_WORK}"
    centre, variance = _moments(result, result.particles)

    def features(run: Posterior) -> tuple[Tensor, Tensor]:
        standard = ((run.particles - centre) / variance.sqrt()).asinh()  # tames heavy tails
        return _moments(run, torch.cat([standard, standard.abs()], -1))

    (ours, spread), (theirs, _) = features(result), features(check)
    errors = (spread * (1 / result.ess + 1 / check.ess)).sqrt()
    excess = (ours - theirs).abs() - STANDARD_ERRORS * errors
    if excess.max() <= SLACK:
        return None
    name = density.layout.name_at(excess.argmax() % len(centre))
    return f"{opening} disagrees about {name!r}, so the estimates may be wrong. {_MORE_WORK}"


def improper(density: FreeDensity, q: StudentT, result: Posterior) -> str | None:
    """The density does not fall off in some direction, or its mass lies where numbers overflow."""
    layout, free = density.layout, result.particles
    axes, lengths, _ = torch.linalg.svd(q.scale)
    rays = torch.cat([(axes * lengths).T, q.scale.norm(dim=1).diag()])
    rays = FAR_SDS * torch.cat([rays, -rays])
    # A tail with finite mass falls faster than one over the distance.
    is_flat = density(q.loc + rays) > density(q.loc[None]) - math.log(FAR_SDS)
    # A plateau may lie far under the peak. It is sought short of where exp overflows.
    rays = rays / (
        (rays * ~density.layout.is_real).abs().amax(1, keepdim=True) / LARGEST_LOG
    ).clamp(min=1)
    heights = torch.stack([density(q.loc + rays / shrink) for shrink in (4, 2, 1)])
    is_flat |= (heights.diff(dim=0).abs() < math.log(2)).all(0)
    back = layout.free(layout.constrain(free)[0])
    is_lost = ~((back - free).abs() < 0.01) | ((free.abs() > LARGEST_LOG) & ~density.layout.is_real)
    lost = result.log_weights.softmax(0) @ is_lost.double()
    if is_flat.any():
        name = layout.name_at(rays[is_flat][0].abs().argmax())
    elif lost.max() > NOTABLE_SHARE:
        name = layout.name_at(lost.argmax())
    elif (
        lengths[0] > 1e12 * lengths[-1] and q.scale.norm(dim=1).div(q.scale.diagonal()).max() > 1e7
    ):
        name = layout.name_at(axes[:, 0].abs().argmax())  # a ridge that only rounding has ended
    else:
        return None
    return (
        f"The posterior may be improper: its density does not fall off along {name!r}, so these "
        "estimates may mean nothing. Add a proper prior for it to log_joint. A distribution in "
        "`latents` adds none."
    )


def funnel(density: FreeDensity, result: Posterior, peak: float, is_hard: bool) -> str | None:
    """The log-density varies more than one scale can explain, or a hard one's curvature does.

    Its variance is size / 2 under a Gaussian, and at most size under any log-concave density
    (Fradelizi, Madiman and Wang 2016). Less suffices if the climb met a peak far above the draws.
    """
    free, size = (
        result.particles[result.log_weights.softmax(0).multinomial(2000, True)],
        density.layout.size,
    )
    values = density(free)
    has_spike = peak - values.mean() > size + 5 * math.sqrt(size) + 5
    is_spread = values.var() > (size if has_spike else 1.5 * size + 4)
    if not (is_spread or (is_hard and size > 1 and _unevenness(density, free) > UNEVEN_CURVATURE)):
        return None
    standard = (free - free.mean(0)) / free.std(0)
    name = density.layout.name_at(((values - values.mean()) @ standard).abs().argmax())
    return (
        f"The posterior looks like a funnel, whose width changes with {name!r}. Draws seldom reach "
        "a funnel's neck, so the estimates and the evidence may be wrong. Use the non-centred "
        "form: infer e ~ Normal(0, 1), and set theta = mu + tau * e."
    )


def _unevenness(density: FreeDensity, free: Tensor) -> float:
    """How many times sharper than the median the density bends at the sharpest 2% of the draws."""
    sd = free.std(0)
    nearby = free + 1e-3 * sd * torch.randn_like(free[0]).sign()
    change = (density.with_slope(nearby)[1] - density.with_slope(free)[1]) * sd
    curvatures = change.norm(dim=1) / 1e-3
    return (curvatures.quantile(0.98) / curvatures.median().clamp(min=1)).item()


def several_modes(count: int) -> str | None:
    """The search met separate modes, so it may have missed others."""
    if count == 1:
        return None
    return (
        f"The posterior has at least {count} separate modes. Those are weighed here, but others "
        "may have been missed, and a mean may lie between them. If they only swap labels, order "
        "the latents. Otherwise compare a few seeds."
    )


def failing(density: FreeDensity, share: float) -> str | None:
    """log_joint raised errors close to the posterior's mass."""
    if share <= NOTABLE_SHARE:
        return None
    return (
        f"log_joint raised an error for {share:.0%} of the draws, which were given zero density "
        f"({density.error}). If they are impossible, narrow the latent's support. If not, the "
        "result is biased: make the calculation stable, as with jitter before a Cholesky factor."
    )


def _moments(run: Posterior, values: Tensor) -> tuple[Tensor, Tensor]:
    v = run.log_weights.softmax(0)
    mean = v @ values
    return mean, v @ (values - mean).square()
