"""The global level when the groups are a mini-batch: B of them, out of N.

Scaling by N / B is unbiased for a sum of logs, and not for its exponential. So the global draws get
no importance weights, and the objective is a lower bound that is linear in that sum:

    mean_k [ log p(g_k) − log q(g_k) + (N / B) Σ_i log Ẑ_i(g_k) ].
"""

import torch
from torch import Tensor

from aisle.inference.estimators.base import Estimator, ImpossiblePairing, has
from aisle.inference.estimators.table import ESTIMATORS
from aisle.inference.latents import Latents
from aisle.inference.protocols import Proposal
from aisle.inference.terms import ProposalDensity, propose
from aisle.inference.weights import Weights, normalise

_ELBO = ESTIMATORS["elbo"]
# With its score kept, the ELBO's gradient is autograd's, which allows a support that moves.
_PLAIN_ELBO = Estimator(
    "iwae",
    theta=_ELBO.theta,
    path_over_weight=_ELBO.path_over_weight,
    score=lambda w: torch.full_like(w.log, -1 / w.K),
    _traits=("plain",),
)
# The other draws' mean is each one's baseline (Kool et al. 2019).
SCORE_ELBO = Estimator(
    "rws", theta=_ELBO.theta, score=lambda w: (w.log - w.log.mean(0)) / (w.K - 1)
)


def propose_for_elbo(
    q: Proposal, K: int, local_rule: Estimator
) -> tuple[Estimator, Latents, ProposalDensity]:
    """An unbiased estimator of the global level's ELBO, and what `propose` returns for it."""
    rule = _PLAIN_ELBO if has(local_rule, "plain") else _ELBO
    try:
        return rule, *propose(q, K, rule)
    except ImpossiblePairing:  # only a draw shows whether every layer of q has a path
        if local_rule.needs_rsample:
            raise
    if K == 1 and torch.is_grad_enabled():
        raise ImpossiblePairing(
            "With total_groups, a global latent that has no rsample learns by comparing its "
            "draws. Give K of at least 2."
        )
    return SCORE_ELBO, *propose(q, K, SCORE_ELBO)


def scale_of(total_groups: int, groups: int) -> float:
    """N / B."""
    if not 1 <= groups <= total_groups:
        raise ValueError(
            f"total_groups is {total_groups}, but local_q has {groups} groups. Give the number of "
            "groups in the whole data set, and a mini-batch of at least one of them."
        )
    return total_groups / groups


def bound_of(log_ratios: Tensor) -> tuple[Tensor, Weights]:
    """The mean over the global draws, and the `Weights` that its estimator reads.

    One impossible draw makes the mean −inf. All then count as impossible, and give no gradient.
    """
    bound = log_ratios.mean(0)
    return bound, normalise(torch.where(bound.isfinite(), log_ratios, bound))
