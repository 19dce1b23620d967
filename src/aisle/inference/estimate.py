"""`estimate`: a loss whose gradient is the chosen estimator's."""

from dataclasses import dataclass
from functools import reduce

import torch
from torch import Tensor

from aisle.inference.densities import (
    LogJoint,
    check_agreement,
    joint_density,
    log_ratio,
    proposal_density,
)
from aisle.inference.draw_guard import guarded_draws
from aisle.inference.estimator import Estimator, ImpossiblePairing, Rule
from aisle.inference.latents import Latents, align_left, map_tensors, tensors_in
from aisle.inference.names import find_estimator
from aisle.inference.normals import density_and_slope, full_precision, plain_normal
from aisle.inference.quadratic import IWAE
from aisle.inference.regularisation import Regularisation
from aisle.inference.sampling import (
    Proposal,
    check_count,
    check_proposal,
    draw_fixed,
    draw_reparametrised,
    no_path,
    warn_of_moving_support,
)
from aisle.inference.surrogate import Term, scale_gradients, second_pass, with_gradient
from aisle.inference.weights import Weights, effective_sample_size, log_mean, normalise, temper


@dataclass(frozen=True)
class Estimate:
    """What `estimate` returns. Only `loss` and `losses` carry a gradient.

    Attributes:
        loss: the mean of `losses`.
        losses: −`log_evidence`, with the estimator's gradient; shape (*batch).
        log_evidence: log of the mean raw weight; shape (*batch).
        log_weights: the raw log-weights; shape (K, *batch).
        ess: the raw weights' effective sample size; shape (*batch).
        exponent: the α in w^α, which is 1 without regularisation; shape (*batch).
    """

    loss: Tensor
    losses: Tensor
    log_evidence: Tensor
    log_weights: Tensor
    ess: Tensor
    exponent: Tensor


# The gradient's scale is known only after log_joint has run, which a traced graph cannot express.
@torch.compiler.disable
def estimate(
    log_joint: LogJoint,
    q: Proposal,
    *,
    K: int,
    estimator: str | Estimator = "aisle_kl",
    ess_target: float | None = None,
    exponent: float | None = None,
    regularise: str = "both",
) -> Estimate:
    """Draw K particles for each observation, and return a loss to call `backward` on.

    Args:
        log_joint: maps z of shape (K, *batch, *event) to log p(z, x) of shape (K, *batch).
        q: the proposal, with `log_prob` and `rsample` or `sample`.
        K: the number of particles.
        estimator: a name or an `Estimator`.
        ess_target: use w^α, with the largest α ≤ 1 whose ESS is at least this fraction of K.
        exponent: use w^α with this fixed α.
        regularise: "both" uses w^α for θ and φ; "proposal" keeps the raw weights for θ.

    Example:
        >>> from torch.distributions import Normal
        >>> x = torch.tensor([1.0, 3.0])
        >>> def log_joint(z):
        ...     return Normal(0.0, 1.0).log_prob(z) + Normal(z, 1.0).log_prob(x)
        >>> mean = torch.zeros(2, requires_grad=True)
        >>> result = estimate(log_joint, Normal(mean, 1.0), K=64, estimator="iwae_dreg")
        >>> result.loss.backward()
        >>> result.losses.shape, mean.grad.shape
        (torch.Size([2]), torch.Size([2]))
    """
    rule = find_estimator(estimator)
    regularisation = Regularisation(ess_target, exponent, regularise)
    check_count("K", K)
    check_proposal(q)
    if rule.min_particles > K:
        raise ImpossiblePairing(f"{rule.name} needs K of at least {rule.min_particles}, not {K}.")
    if rule is not IWAE:
        warn_of_moving_support(q)

    q = full_precision(q)
    with guarded_draws() as guard:
        z = draw_reparametrised(q, (K,)) if rule.needs_rsample else draw_fixed(q, (K,))
    log_q = _ProposalDensities.evaluate(q, z, K, rule)
    raw_theta = regularisation.active and regularise == "proposal"
    two_passes = rule.needs_rsample and (rule.path is not None or raw_theta)
    copy = map_tensors(_detached_copy if two_passes else _attached_copy, z)
    log_gamma = joint_density(log_joint, copy, log_q.value)

    raw = normalise(guard.spoil(log_ratio(log_gamma, log_q.value)))
    alpha = regularisation.choose_exponent(raw.log)
    log_evidence = log_mean(raw.log)
    objective = log_evidence
    if torch.is_grad_enabled():
        weights = temper(raw, alpha) if regularisation.active else raw
        path_over_weight = _apply(rule.path_over_weight, weights, log_evidence)
        path = _apply(rule.path, weights, log_evidence)
        if path_over_weight is not None:
            path = path_over_weight * weights.normalised
        terms = [Term(log_gamma, (raw if raw_theta else weights).normalised)]
        terms += log_q.terms(path, _apply(rule.score, weights, log_evidence))
        if two_passes and path is not None:
            terms += second_pass(log_joint, log_gamma, copy, z, path)
        elif path_over_weight is not None:
            scale_gradients(tensors_in(copy), path_over_weight)
        objective = with_gradient(log_evidence, terms)

    losses = -objective
    return Estimate(losses.mean(), losses, log_evidence, raw.log, effective_sample_size(raw), alpha)


@dataclass(frozen=True)
class _ProposalDensities:
    """log q(z), once for each route by which the estimator needs a gradient to leave it."""

    value: Tensor
    through_draw: Term | None = None
    through_parameters: Tensor | None = None
    through_both: Tensor | None = None

    @classmethod
    def evaluate(cls, q: Proposal, z: Latents, K: int, rule: Estimator) -> "_ProposalDensities":
        if not rule.needs_rsample:
            log_q = proposal_density(q, z, K)
            return cls(log_q, through_parameters=log_q)
        if rule.score is None and (normal := plain_normal(q)) is not None:
            log_q, slope = density_and_slope(normal, z, len(q.event_shape))
            return cls(log_q, through_draw=Term(z, slope))
        log_q = proposal_density(q, z, K)
        if log_q.requires_grad and not any(part.requires_grad for part in tensors_in(z)):
            raise no_path("the proposal's rsample returned draws without a gradient")
        if rule is IWAE or not torch.is_grad_enabled():  # IWAE has p + s = 0
            return cls(log_q, through_both=log_q)
        at_copy = q.log_prob(map_tensors(Tensor.detach, z))
        check_agreement(q, log_q, at_copy)
        return cls(log_q, through_both=log_q, through_parameters=at_copy)

    def terms(self, path: Tensor | None, score: Tensor | None) -> list[Term]:
        terms = []
        if path is not None:
            if self.through_draw is not None:
                z, slope = self.through_draw
                terms.append(Term(z, slope * align_left(path, z)))
            if self.through_both is not None:
                terms.append(Term(self.through_both, -path))
        parts = [part for part in (path, score) if part is not None]
        if self.through_parameters is not None and parts:
            terms.append(Term(self.through_parameters, reduce(torch.add, parts)))
        return terms


def _attached_copy(draw: Tensor) -> Tensor:
    return draw.view_as(draw)


def _detached_copy(draw: Tensor) -> Tensor:
    return draw.detach().requires_grad_()


def _apply(rule: Rule | None, weights: Weights, log_evidence: Tensor) -> Tensor | None:
    """The rule's coefficients: 0 where every weight is zero, and NaN where the weights are NaN."""
    if rule is None:
        return None
    coefficient = rule(weights)
    if not isinstance(coefficient, Tensor) or coefficient.shape != weights.log.shape:
        raise ValueError(
            f"An estimator's rule must return a tensor of shape {tuple(weights.log.shape)}, "
            f"not {tuple(coefficient.shape) if isinstance(coefficient, Tensor) else coefficient}."
        )
    return torch.where(log_evidence.isfinite(), coefficient.detach(), weights.normalised)
