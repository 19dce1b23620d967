"""The warnings that the weights themselves give, each with its cause and its cure."""

import math

from torch import Tensor

from aisle.inference.posterior.pareto import TOO_FEW_PARTICLES, largest_reliable_shape

SMALL_ESS = 100  # below this, a mean's error is over a tenth of the sd
MANY_DRAWS, MANY_COPIES = 100, 5


def doubt_weights(ess: Tensor, k: Tensor, K: int) -> tuple[str, ...]:
    """Why estimates from K weights with this ESS and this Pareto k may be wrong."""
    found, limit, weighed = [], largest_reliable_shape(K), ess > 0
    if (bad := ~weighed).any():
        found.append(
            f"The weights are all zero, or one is NaN or infinite{_where(bad)}, so there is no "
            "estimate. Check that the log density is finite where the proposal draws."
        )
    if (bad := weighed & (k != math.inf) & (k > limit)).any():
        risk = "the estimates and their errors may be wrong"
        if (ess[bad] > K / 2).all():
            risk = "sds and far quantiles may be wrong, though most weights are even"
        found.append(
            f"Pareto k is above {limit:.2f}{_where(bad)}: it reaches {k[bad].max():.2f}. The "
            f"proposal seldom draws from part of the posterior, so {risk}. Fit the proposal "
            "better, give it heavier tails, or anneal for longer."
        )
    if (bad := weighed & ~(k < math.inf)).any():
        found.append(
            f"Pareto k cannot be estimated{_where(bad)}, because too few distinct particles have "
            f"weight, so a missed region would not show. Raise K well above {TOO_FEW_PARTICLES} "
            "or widen the proposal, unless the latents are discrete and every value was drawn."
        )
    if (bad := weighed & (ess.round() < SMALL_ESS)).any():
        found.append(
            f"The effective sample size is below {SMALL_ESS}{_where(bad)}: as few as "
            f"{ess[bad].min():.0f} of the {K:,} particles count, so the estimates and their errors "
            "are rough. Draw more, improve the proposal, or anneal with more steps."
        )
    return tuple(found)


def doubt_copies(ess: Tensor, count: int) -> tuple[str, ...]:
    """Why `count` resampled draws would pass for more than they are."""
    if count < MANY_DRAWS or not (bad := count > MANY_COPIES * ess).any():
        return ()
    return (
        f"These {count:,} draws are worth as few as {ess.min():.0f} independent ones{_where(bad)}, "
        "because they repeat the particles. An ESS or an error that is computed from them will "
        "look too good. Use summary(), quantile() or to_arviz(), or raise K.",
    )


def _where(bad: Tensor) -> str:
    return f" in {int(bad.sum())} of the batch's {bad.numel()} entries" if bad.numel() > 1 else ""
