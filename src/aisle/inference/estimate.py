"""`estimate`: a loss whose gradient is the chosen estimator's."""

from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from aisle.inference import nesting, terms
from aisle.inference.checks import LogJoint, check_count, check_proposal
from aisle.inference.draw_guard import guarded_draws
from aisle.inference.estimators.base import (
    Estimator,
    ImpossiblePairing,
    check_particles,
    evaluate,
    has,
    path_of,
    theta_of,
)
from aisle.inference.estimators.catalogue import with_beta
from aisle.inference.estimators.table import find_estimator
from aisle.inference.joint import Joint, add_prior, prior_terms
from aisle.inference.latents import Latents, floats_in, tensors_in, with_floats
from aisle.inference.proposals.precision import Widened, needs_widening
from aisle.inference.proposals.stratified import Stratified, allow_for_strata, share_gradient
from aisle.inference.regularisation import Regularisation
from aisle.inference.sampling import (
    Proposal,
    draw_any,
    draw_reparametrised,
    full_precision,
    warn_of_moving_support,
)
from aisle.inference.surrogate import Term, refusing_gradient, with_gradient
from aisle.inference.terms import proposal_densities, proposal_terms
from aisle.inference.torch_compat import is_traced, under_torch_func
from aisle.inference.weights import effective_sample_size, log_mean, log_ratio, normalise, temper

_NO_PATH = (
    "Some of these draws have no rsample, so a loss on them cannot reach the proposal. Put the "
    "term into log_joint, or use particles.detach() to hold them fixed."
)


@dataclass(frozen=True)
class Estimate:
    """What `estimate` returns. Only `loss`, `losses`, `particles` and `aux` carry a gradient.

    Attributes:
        loss: the mean of `losses`; a scalar.
        losses: −`log_evidence`, with the estimator's gradient; shape (*batch). Use it for masks
            and row weights.
        log_evidence: log of the mean raw weight; shape (*batch).
        log_weights: the raw log-weights; shape (K, *batch).
        ess: the raw weights' effective sample size, from 1 to K, or 0 if every weight is zero;
            shape (*batch).
        exponent: the α in w^α, which is 1 without regularisation; shape (*batch).
        particles: the draws z. A further loss on them gets its true gradient.
        aux: with `has_aux`, the second thing that `log_joint` returned; the same holds for it.
    """

    loss: Tensor
    losses: Tensor
    log_evidence: Tensor
    log_weights: Tensor
    ess: Tensor
    exponent: Tensor
    particles: Latents = None
    aux: Any = None


class Call(NamedTuple):
    """The checked arguments of one call."""

    log_joint: LogJoint
    q: Proposal
    K: int
    estimator: Estimator
    regularisation: Regularisation
    has_aux: bool

    def is_misled(self, inner: list[nesting.InnerCall], z: Latents, output: Tensor) -> bool:
        unweighted = self.K == 1 or self.regularisation.exponent == 0
        return nesting.misled(inner, self.estimator, unweighted, tensors_in(z), output)


# `check_gradients` puts its own function here, to see every call within a user's loss.
STAND_IN: ContextVar[Callable[[Call], Estimate] | None] = ContextVar("stand_in", default=None)


def estimate(
    log_joint: LogJoint,
    q: Proposal,
    *,
    K: int,
    estimator: str | Estimator = "aisle_kl",
    ess_target: float | None = None,
    exponent: float | None = None,
    regularise: str = "both",
    has_aux: bool = False,
) -> Estimate:
    """Draw K particles for each observation, and return a loss to call `backward` on.

    Args:
        log_joint: maps z of shape (K, *batch, *event) to log p(z, x) of shape (K, *batch).
            A `Joint` may stand in for it.
        q: the proposal, with `log_prob` and `rsample` or `sample`. Its draw z may be a tensor, or
            a tuple or dict of tensors.
        K: the number of particles.
        estimator: a name, such as "iwae", "iwae_dreg", "aisle_kl" or "rws", or an `Estimator`.
        ess_target: use w^α, with the largest α ≤ 1 whose ESS is at least this fraction of K.
        exponent: use w^α with this fixed α.
        regularise: "both" uses w^α for θ and φ; "proposal" keeps the raw weights for θ.
        has_aux: `log_joint` returns a pair, whose second part becomes the result's `aux`.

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
    check_particles(rule, K)
    call = Call(log_joint, q, K, rule, regularisation, has_aux)
    warn_of_moving_support(q, rule)
    if is_traced():
        return answer(call)
    return (STAND_IN.get() or answer)(call)


def answer(call: Call) -> Estimate:
    log_joint, q, K, rule, regularisation, has_aux = call
    beta = log_joint.beta if isinstance(log_joint, Joint) else 1.0
    for_shares = share_gradient(q, rule, beta, regularisation.active)
    if isinstance(log_joint, Joint) and beta != 1:
        rule, log_joint = with_beta(rule, beta), partial(add_prior, log_joint, beta=beta)
    q = full_precision(q)
    if widened := needs_widening(q, rule):
        q, log_joint = Widened(q), partial(_in_float32, log_joint)

    with guarded_draws() as guard:
        z = draw_reparametrised(q, (K,)) if rule.needs_rsample else draw_any(q, (K,))
    log_q = proposal_densities(q, z, K, rule)
    raw_theta = regularisation.active and regularisation.regularise == "proposal"
    log_gamma, inner = nesting.with_inner_calls(
        lambda: _joint_density(log_joint, z, log_q.value, rule, has_aux, raw_theta)
    )
    if inner and call.is_misled(inner, z, log_gamma.value):
        raise ImpossiblePairing(nesting.MISLED)
    log_weights = log_ratio(log_gamma.value, log_q.value if beta == 1 else beta * log_q.value)
    raw = normalise(guard.spoil(allow_for_strata(q, log_weights, beta)))
    alpha = regularisation.choose_exponent(raw.log)
    objective = log_evidence = log_mean(raw.log)

    if torch.is_grad_enabled():
        weights = temper(raw, alpha) if regularisation.active else raw
        theta = theta_of(rule, raw if raw_theta else weights)
        path = path_of(rule, weights) if rule.needs_rsample else None
        score = None if rule.score is None else evaluate(rule.score, weights)
        terms = [Term(log_gamma.value, theta)]
        terms += proposal_terms(log_q, path if path is None or beta == 1 else beta * path, score)
        dials, second_pass = [], []
        if log_gamma.pull is not None:
            second_pass = log_gamma.pull(-theta if path is None else path - theta)
        elif rule.path_over_weight is not None:
            factor = evaluate(rule.path_over_weight, weights)
            dials = [Term(dial, factor.to(dial.dtype)) for dial in log_gamma.dials]
        if for_shares:
            terms.append(Term(q._log_shares(raw.log), for_shares * weights.normalised))
        if has(rule, "redraws_prior"):
            terms += prior_terms(call.log_joint, q, z, theta, second_pass, regularisation.active)
        objective = with_gradient(log_evidence, terms + second_pass, dials)
        if not is_traced():
            nesting.note(nesting.InnerCall(rule, objective, [*tensors_in(z), log_q.value], raw.log))

    if widened:
        z = z.float()
    elif log_q.value.requires_grad and not rule.needs_rsample and not is_traced():
        z = _refusing_if_discrete(q, z, log_q.value)
    losses, ess = -objective, effective_sample_size(raw)
    return Estimate(losses.mean(), losses, log_evidence, raw.log, ess, alpha, z, log_gamma.aux)


def _joint_density(
    log_joint: LogJoint, z: Latents, log_q: Tensor, rule: Estimator, has_aux: bool, raw_theta: bool
) -> terms.JointDensity:
    # Under vmap, a tensor does not show that it needs a gradient.
    moves = any(
        p.requires_grad or (under_torch_func() and p.is_floating_point()) for p in tensors_in(z)
    )
    if not torch.is_grad_enabled() or not (rule.needs_rsample or (has_aux and moves)):
        return terms.held_fixed(log_joint, z, log_q, has_aux)
    # Under vmap, examples may share one z, which a single dial could not serve.
    if has_aux or raw_theta or rule.path is not None or under_torch_func():
        return terms.for_two_passes(log_joint, z, log_q, has_aux)
    return terms.for_one_pass(log_joint, z, log_q)


def _in_float32(log_joint: LogJoint, z: Tensor) -> Any:
    return log_joint(z.float())


def _refusing_if_discrete(q: Proposal, z: Latents, log_q: Tensor) -> Latents:
    """The layers below a discrete one lack its share of the gradient too. A label has none."""
    drawn = z[1] if isinstance(q, Stratified) and q._labelled else z
    if all(part.requires_grad for part in tensors_in(drawn)):
        return z
    floats = floats_in(z)
    return with_floats(z, [refusing_gradient(part, _NO_PATH, log_q) for part in floats])
