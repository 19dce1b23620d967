"""`estimate_hierarchy`: the estimators' coefficient rules, applied on two levels.

Each global draw g_k has its own local draws z_ikj for each group i, and

    Ẑ = mean_k [ w(g_k) Π_i mean_j w_ikj ].

A global draw has the normalised weight v_k. A local one has m = v_k × its weight within its group.
The estimator's rules are read at v for the one level and at m for the other. On a mini-batch of
groups the global level has no weights: see `mini_batch.py`.
"""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass

import torch
from torch import Tensor

from aisle.inference import guards
from aisle.inference.call import Estimate
from aisle.inference.checks import UNLIMITED, check_count
from aisle.inference.estimators.base import Estimator, ImpossiblePairing, coefficients, has
from aisle.inference.estimators.table import find_valid
from aisle.inference.hierarchy.groups import (
    LocalQ,
    LogGroups,
    draw_groups,
    group_terms,
    usable_proposal,
)
from aisle.inference.hierarchy.mini_batch import bound_of, propose_for_elbo, scale_of
from aisle.inference.joint import Joint
from aisle.inference.latents import Latents, detached, tensors_in
from aisle.inference.protocols import Proposal
from aisle.inference.surrogate import Term, with_gradient
from aisle.inference.terms import dial_terms, propose, with_dials
from aisle.inference.torch_compat import is_traced, validates
from aisle.inference.weights import Weights, effective_sample_size, log_mean, log_ratio, normalise


@dataclass(frozen=True)
class HierarchyEstimate(Estimate):
    """An `Estimate` whose `particles`, `log_weights` and `ess` are those of the global draws.

    With `total_groups`, the global draws have no importance weights. `weights` are then equal, and
    `log_weights` and `ess` are NaN. `log_evidence` estimates a lower bound for all the groups, and
    the mini-batch's noise can put it far above or below that.

    Attributes:
        local_particles: the draws z, without a gradient; shape (local_K, K, *batch, groups, …).
        local_log_weights: their raw log-weights, given g; shape (local_K, K, *batch, groups).
        local_ess: each group's ESS out of local_K, averaged over the weighted global draws;
            shape (*batch, groups).
        total_groups: the number of groups of which these are a mini-batch, or None.
    """

    _: KW_ONLY
    local_particles: Latents
    local_log_weights: Tensor
    local_ess: Tensor
    total_groups: int | None = None

    @property
    def weights(self) -> Tensor:
        """The global draws' weights, which sum to 1 over K."""
        return self._global_weights().normalised

    @property
    def local_weights(self) -> Tensor:
        """The local draws' weights, which sum to 1 over local_K and K together, in each group."""
        return _overall(self._global_weights(), normalise(self.local_log_weights)).normalised

    def _global_weights(self) -> Weights:
        if self.total_groups is None:
            return normalise(self.log_weights)
        return normalise(self.log_evidence.expand_as(self.log_weights))


def check_hierarchy_estimator(estimator: str | Estimator) -> Estimator:
    """The estimator, if it is valid on two levels."""
    return find_valid(estimator, "hierarchy", "is not known to be valid on a hierarchy")


def estimate_hierarchy(
    log_prior: Callable[[Latents], Tensor],
    q: Proposal,
    log_groups: LogGroups,
    local_q: LocalQ,
    *,
    K: int = 16,
    local_K: int = 16,
    estimator: str | Estimator = "aisle_kl",
    total_groups: int | None = None,
) -> HierarchyEstimate:
    """A loss for a model with a global latent g, and groups that are independent given g.

    Args:
        log_prior: maps g of shape (K, *batch, *event) to log p(g) of shape (K, *batch).
        q: the proposal for g.
        log_groups: maps (z, g) to each group's log p(z, x | g), of shape
            (local_K, K, *batch, groups). Never scale it: for a mini-batch, give `total_groups`.
        local_q: maps g to the proposal for z, with the batch shape (K, *batch, groups).
        K: the number of global draws.
        local_K: the number of local draws, for each global draw and each group.
        estimator: "aisle_kl", "rws", "iwae", "iwae_dreg", or "elbo" for no weights on either level.
        total_groups: the number of groups in all, if those given are a uniformly random mini-batch
            of them. `q` then ascends an ELBO, and the estimator weighs the local draws alone.

    Example:
        >>> from torch.distributions import Normal
        >>> x, mean = torch.tensor([1.0, 3.0, 2.0]), torch.zeros((), requires_grad=True)
        >>> result = estimate_hierarchy(
        ...     Normal(0.0, 1.0).log_prob,
        ...     Normal(mean, 1.0),
        ...     lambda z, g: Normal(g[:, None], 1.0).log_prob(z) + Normal(z, 1.0).log_prob(x),
        ...     lambda g: Normal((g[:, None] + x) / 2, 1.0),
        ... )
        >>> result.loss.backward()
        >>> result.particles.shape, result.local_ess.shape
        (torch.Size([16]), torch.Size([3]))
    """
    rule = check_hierarchy_estimator(estimator)
    check_count("K", K)
    check_count("local_K", local_K)
    if total_groups is not None:
        check_count("total_groups", total_groups, UNLIMITED)
    functions = {"log_prior": log_prior, "log_groups": log_groups, "local_q": local_q}
    for name, function in functions.items():
        if not callable(function) or isinstance(function, Joint):
            raise TypeError(f"{name} must be a function, not {type(function).__name__}.")
    q = usable_proposal(q)
    # Only in iwae_dreg does a draw get another coefficient than θ does.
    scaled = rule.needs_rsample and not has(rule, "unscaled") and torch.is_grad_enabled()
    if scaled and is_traced():
        raise ImpossiblePairing(
            "On a hierarchy, iwae_dreg does not run under torch.compile or torch.func. Call it "
            "outside them, or use aisle_kl, rws or iwae."
        )

    if total_groups is None:
        global_rule, (g, log_q) = rule, propose(q, K, rule)
    else:
        global_rule, g, log_q = propose_for_elbo(q, K, rule)
    seen, dials = with_dials(g, log_q.value) if scaled else (g, [])
    seen = seen if global_rule.needs_rsample else detached(seen)
    prior, _ = guards.joint_density(log_prior, seen, log_q.value, name="log_prior")
    local = draw_groups(log_groups, local_q, seen, log_q.value, local_K, rule, scaled)
    if not is_traced() and validates(q):
        guards.check_alignment(log_groups, local_q, local.z, g, local.log_weights)
    if not is_traced() and not has(rule, "one_objective"):
        draws, cure = tensors_in((g, local.z)), "q and local_q, or use estimator='iwae_dreg'"
        model, proposal = [prior, local.log_gamma], [log_q.value, local.log_q, *draws]
        guards.refuse_shared_parameters(rule.name, model, proposal, draws, cure)

    within = normalise(local.log_weights)
    own, groups = log_ratio(prior, log_q.value), log_mean(within.log)
    if global_rule.needs_rsample:

        def log_global(g: Latents) -> Tensor:
            return log_prior(g) + log_groups(local.z, g).logsumexp(0).sum(-1)

        cure = "estimator='rws'" if total_groups is None else "a model without that edge"
        guards.refuse_hard_edge(global_rule.name, own + groups.sum(-1), log_global, q, (K,), cure)
    if total_groups is None:
        weights = shares = normalise(own + groups.sum(-1))
        log_evidence = log_mean(weights.log)
        log_weights, ess = weights.log, effective_sample_size(weights)
    else:
        scale = scale_of(total_groups, groups.shape[-1])
        log_evidence, weights = bound_of(own + scale * groups.sum(-1))
        shares = normalise(log_evidence.expand_as(own))
        log_weights, ess = torch.full_like(own, math.nan), torch.full_like(log_evidence, math.nan)

    objective = log_evidence
    if torch.is_grad_enabled():
        t, p, s, p_over_t = coefficients(global_rule, weights)
        terms = [Term(prior, t), *log_q.terms(p, s)]
        if total_groups is not None:
            local_terms, local_dials = group_terms(local, rule, within, scale * t)
        elif has(rule, "elbo"):
            local_terms, local_dials = group_terms(local, rule, within, t)
        else:
            local_terms, local_dials = group_terms(local, rule, _overall(weights, within))
        settings = dial_terms(dials, p_over_t) + local_dials
        objective = with_gradient(log_evidence, terms + local_terms, settings)

    losses = -objective
    return HierarchyEstimate(
        losses.mean(),
        losses,
        log_evidence,
        log_weights,
        ess,
        torch.ones_like(log_evidence),
        guards.refusing_if_discrete(q, g, log_q.value, global_rule),
        local_particles=detached(local.z),
        local_log_weights=within.log,
        local_ess=(shares.normalised[..., None] * effective_sample_size(within)).sum(0),
        total_groups=total_groups,
    )


def _overall(weights: Weights, within: Weights) -> Weights:
    """m: each local draw's share of its group's posterior, with g integrated out."""
    log_m = within.log_normalised + weights.log_normalised[..., None]
    return Weights(log_m, log_m, log_m.exp())
