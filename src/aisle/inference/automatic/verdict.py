"""Whether draws can be trusted, and if not, a sentence with the cause and the cure.

Weights show only the draws that were made, so chains from ordinary starts must agree with them.
The limits for chains are those of Vehtari et al. (2021).
"""

import math

import torch
from torch import Tensor

from aisle.inference.automatic.adapt import ProposalMixture
from aisle.inference.automatic.chains import Chains, stacked
from aisle.inference.automatic.density import FreeDensity
from aisle.inference.automatic.metric import Metric
from aisle.inference.posterior.convergence import ROUGH_SD, Convergence, effective_size, halves
from aisle.inference.posterior.result import Posterior
from aisle.inference.proposals.auto import StudentT

LARGEST_R_HAT, LEAST_ESS, MOST_DIVERGENT = 1.01, 400, 0.002
# Two runs disagree if they differ by so many standard errors, and by so many nats or sds more.
STANDARD_ERRORS, SLACK = 4.0, 0.05
FAR_SDS, LARGEST_LOG, NOTABLE_SHARE = 1e3, 300.0, 0.01
STOPPED = (
    "It stopped before it could check its draws, so these estimates may mean nothing. "
    "Give it more `seconds`."
)
UNCONFIRMED = (
    "Chains from ordinary starts did not reach these draws, so nothing confirms that they hold all "
    "the mass. Centre and scale the data, so that each unknown is near 1 in size."
)


def chains_agree(density: FreeDensity, q: ProposalMixture, weighed: Posterior) -> bool:
    """Whether chains from ordinary starts reach the weighted draws, and those from there stay."""
    density.progress.begin("checking against chains")
    v = weighed.log_weights.softmax(0)
    typical = weighed.particles[v.multinomial(2000, True)]
    chains, least = Chains(density, density.affordable(32, 4)), q.log_prob(typical).min()
    chains.metric = metric = Metric(q.parts[0].scale)

    def have_arrived(share: float) -> bool:
        return bool((q.log_prob(chains.now.at) >= least).double().mean() >= share)

    for _ in range(12):
        chains.roam(4, 3)
        if have_arrived(0.75):
            break
    else:  # on the way, the density may have quite another shape
        chains.approach()
        if not have_arrived(0.5):
            return False
    chains.metric, starts = metric, typical.split(len(chains.step))
    chains.start_at(starts[0])
    chains.roam(8, 2)
    chains.start_at(starts[1])
    chains.roam(24, 3, adapts=False)

    def features(free: Tensor) -> Tensor:
        standard = ((free - typical.mean(0)) / typical.std(0)).asinh()  # tames heavy tails
        return torch.cat([standard, standard.abs()], -1)

    ours, theirs = features(typical), features(stacked(chains.draws).at).movedim(-1, 0)
    ess = effective_size(halves(theirs)).clamp(theirs.shape[1], theirs[0].numel())
    errors = ours.std(0) * (1 / ess + 1 / len(ours)).sqrt()
    gaps = (ours.mean(0) - theirs.mean((1, 2))).abs()
    return bool((gaps < STANDARD_ERRORS * errors + SLACK).all())


def has_more_mass(one: Posterior, other: Posterior) -> bool:
    error = torch.hypot(one.log_evidence_se, other.log_evidence_se)
    return bool(one.log_evidence - other.log_evidence > STANDARD_ERRORS * error + SLACK)


def is_funnel(density: FreeDensity, weighed: Posterior) -> bool:
    """Whether the log-density varies much more than under any log-concave one.

    There its variance is at most the number of unknowns (Fradelizi, Madiman and Wang 2016).
    """
    chosen = weighed.log_weights.softmax(0).multinomial(density.affordable(2000, 200), True)
    return bool(density(weighed.particles[chosen]).var() > 1.5 * density.layout.size + 4)


def diverges(divergences: int, trajectories: int) -> bool:
    return divergences > MOST_DIVERGENT * trajectories


def shortfall(found: Convergence, draws: int, made: int, is_doubted: bool) -> float:
    """About how many times as many draws the chains need. At most 1 if they have enough."""
    r_hat, bulk, tail, _, sd_error = (column[~column.isnan()] for column in found)
    if not len(r_hat):
        return math.inf
    needs = [(r_hat - 1) / (LARGEST_R_HAT - 1), LEAST_ESS / bulk, LEAST_ESS / tail]
    if is_doubted:  # a warning will stand, however exact the rest
        return float(needs[1].max())
    needs.append(0.08 * draws / bulk)
    if made < 20 * draws:
        needs.append((1.5 * sd_error / ROUGH_SD) ** 2)
    return float(torch.cat(needs).max())


def of_chains(
    density: FreeDensity, found: Convergence, divergences: int, trajectories: int
) -> tuple[str, ...]:
    doubts = [unconverged(density, found)]
    if not doubts[0] and (is_rough := found.sd_error > ROUGH_SD).any():
        doubts.append(
            f"The mean and sd of {density.names(is_rough)} rest on rare draws far out in a tail, "
            "and may be wrong. Use quantiles, or a prior with lighter tails."
        )
    if diverges(divergences, trajectories):
        doubts.insert(
            0,
            f"{divergences / trajectories:.1%} of the trajectories diverged, so part of the "
            f"posterior may be missing, most likely along {density.name_of_least(found.ess_tail)}. "
            "The usual cause is a funnel, whose cure is the non-centred form: infer "
            "e ~ Normal(0, 1), and set theta = mu + tau * e.",
        )
    return tuple(filter(None, doubts))


def unconverged(density: FreeDensity, found: Convergence) -> str | None:
    ess = torch.fmin(found.ess_bulk, found.ess_tail)
    is_bad = (found.r_hat > LARGEST_R_HAT) | (ess < LEAST_ESS)
    if found.r_hat.isnan().all():
        return STOPPED
    if not is_bad.any():
        return None
    return (
        f"The chains have not converged on {density.names(is_bad)}, so the estimates may be wrong: "
        f"R-hat reaches {found.r_hat.nan_to_num(0, math.inf).max():.3f}, and the ESS is as low as "
        f"{ess.nan_to_num(math.inf).min():.0f}. Sample for longer. If that does not help, look for "
        "a funnel, separate modes, data far from 1 in size, or a latent that nothing pins down."
    )


def foreign(density: FreeDensity, free: Tensor, slopes: Tensor) -> str | None:
    """The draws are another density's: under its own, E[slope] = 0 and E[(z − mean) slope] = −1."""
    terms = torch.cat([slopes, (free - free.mean((0, 1))) * slopes + 1], -1).movedim(-1, 0)
    errors = terms.std((1, 2)) * (effective_size(halves(terms)) ** -0.5 + SLACK / STANDARD_ERRORS)
    is_off = terms.mean((1, 2)).abs() > (STANDARD_ERRORS + 1) * errors
    if not (density.has_gradient and is_off.any()):
        return None
    name = density.layout.name_at(is_off.double().argmax() % free.shape[-1])
    return (
        f"The draws of {name!r} do not fit log_joint, so the evidence may be wrong. Check that "
        "both come from the same model and data, and that each bound is declared as a support."
    )


def improper(density: FreeDensity, q: StudentT, result: Posterior) -> str | None:
    """The density does not fall off in some direction, or its mass lies where numbers overflow."""
    layout, free = density.layout, result.particles
    scale = q.scale if q.scale.ndim == 2 else None
    rays = (q.scale if scale is None else scale.norm(dim=1)).diag()[:100]
    is_ridge = False
    if scale is not None and scale.isfinite().all():
        axes, lengths, _ = torch.linalg.svd(scale)
        rays = torch.cat([(axes * lengths).T[:100], rays])
        # Only rounding has ended such a ridge.
        is_ridge = (
            lengths[0] > 1e12 * lengths[-1] and (scale.norm(dim=1) / scale.diag()).max() > 1e7
        )
    rays = FAR_SDS * torch.cat([rays, -rays])
    # A tail with finite mass falls faster than one over the distance. Far out, rounding may make
    # a density rise again, so it must stay high all the way.
    peak, flat = density(q.loc[None]), rays
    for shrink in (100, 30, 10, 1):
        flat = flat[density(q.loc + flat / shrink) > peak - math.log(FAR_SDS)]
    # A plateau may lie far under the peak. It is sought short of where exp overflows.
    rays = rays / ((rays * ~layout.is_real).abs().amax(1, keepdim=True) / LARGEST_LOG).clamp(min=1)
    heights = torch.stack([density(q.loc + rays / shrink) for shrink in (4, 2, 1)])
    flat = torch.cat([flat, rays[(heights.diff(dim=0).abs() < math.log(2)).all(0)]])
    v = result.log_weights.softmax(0).double()
    free = free[v.multinomial(1000, True)]
    back = layout.free(layout.constrain(free)[0])
    is_lost = ~((back - free).abs() < 0.01) | ((free.abs() > LARGEST_LOG) & ~density.layout.is_real)
    lost = is_lost.double().mean(0)
    if len(flat):
        name = layout.name_at(flat[0].abs().argmax())
    elif lost.max() > NOTABLE_SHARE:
        name = layout.name_at(lost.argmax())
    elif is_ridge:
        name = layout.name_at(rays[0].abs().argmax())
    else:
        return None
    return (
        f"The posterior may be improper: its density does not fall off along {name!r}, so these "
        "estimates may mean nothing. Add a proper prior for it to log_joint."
    )


def several_modes(count: int) -> str:
    """The search met separate modes, so it may have missed others."""
    return (
        f"The posterior has at least {count} separate modes. Those are weighed here, but others "
        "may have been missed, and a mean may lie between them. If they only swap labels, give "
        "one latent the support aisle.ordered. Otherwise compare a few seeds."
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
