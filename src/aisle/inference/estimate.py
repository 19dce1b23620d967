"""`estimate`: a loss whose gradient is the chosen estimator's, by the formula of `surrogate.py`."""

from collections.abc import Callable
from contextvars import ContextVar
from functools import partial

import torch

from aisle.inference import guards
from aisle.inference.call import Call, Computed, Estimate
from aisle.inference.checks import check_count, check_proposal
from aisle.inference.estimators.base import (
    Estimator,
    check_particles,
    coefficients,
    has,
    theta_of,
)
from aisle.inference.estimators.catalogue import with_beta
from aisle.inference.estimators.table import find_estimator
from aisle.inference.joint import Joint, add_prior, prior_terms
from aisle.inference.proposals.stratified import check_strata, share_terms, weigh
from aisle.inference.protocols import LogJoint, Proposal
from aisle.inference.regularisation import Regularisation
from aisle.inference.samplers.independent import INDEPENDENT
from aisle.inference.sampling import Sampler
from aisle.inference.surrogate import Term, with_gradient
from aisle.inference.terms import density_at, dial_terms, evaluate_joint
from aisle.inference.torch_compat import is_traced
from aisle.inference.weights import effective_sample_size, log_mean, normalise, temper

# `check_gradients` puts its own function here, to see every call within a user's loss.
INTERCEPTOR: ContextVar[Callable[[Call], Estimate] | None] = ContextVar("interceptor", default=None)


def estimate(
    log_joint: LogJoint,
    q: Proposal,
    *,
    K: int,
    estimator: str | Estimator = "aisle_kl",
    sampler: Sampler | None = None,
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
        sampler: one of `aisle.samplers`, or None for independent draws.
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
    estimator = find_estimator(estimator)
    regularisation = Regularisation(ess_target, exponent, regularise)
    check_count("K", K)
    check_proposal(q)
    check_particles(estimator, K)
    check_strata(q, estimator, regularisation.active)
    if sampler is not None:
        _check_sampler(sampler)
        sampler.check(estimator, K, regularisation.active)
    call = Call(log_joint, q, K, estimator, regularisation, has_aux, sampler or INDEPENDENT)
    return run_call(call) if is_traced() else (INTERCEPTOR.get() or run_call)(call)


def run_call(call: Call) -> Estimate:
    """Fold a `Joint`'s β into the call, and estimate under the guards."""
    joint = call.log_joint if isinstance(call.log_joint, Joint) else None
    if joint is not None and joint.beta != 1:
        call = call._replace(
            log_joint=partial(add_prior, joint, beta=joint.beta),
            estimator=with_beta(call.estimator, joint.beta),
        )
    return guards.guarded(partial(_estimate, joint=joint), call)


def _estimate(call: Call, joint: Joint | None) -> Computed:
    """Draw, weigh, and give log Ẑ the surrogate's gradient."""
    log_joint, q, K, estimator, regularisation, has_aux, sampler = call
    beta = 1.0 if joint is None else joint.beta

    particles = sampler.draw((lambda z: log_joint(z)[0]) if has_aux else log_joint, q, K, estimator)
    z, log_q = particles.z, density_at(particles, q, K, estimator)
    log_gamma = evaluate_joint(log_joint, z, log_q.value, estimator, has_aux, call.two_passes)
    log_weights = particles.log_weights
    if log_weights is None:
        log_weights = weigh(q, log_gamma.value, log_q.value, beta)
    raw = normalise(log_weights)
    alpha = regularisation.choose_exponent(raw.log)
    objective = log_evidence = sampler.conclude(z, raw)
    if not sampler.draws_from_proposal:  # a retained particle may be the only one with a weight
        objective = torch.where(log_evidence.isneginf(), log_mean(raw.log), log_evidence)

    if torch.is_grad_enabled():
        weights = temper(raw, alpha) if regularisation.active else raw
        t, p, s, p_over_t = coefficients(estimator, weights)
        if regularisation.spares_theta:
            t = theta_of(estimator, raw)
        # Σ t log γ(c) − p log q(z) + (p + s) log q(z.detach()), where c passes p / t on to z.
        terms = [Term(log_gamma.value, t), *log_q.terms(p, s, beta)]
        dials, second_pass = dial_terms(log_gamma.dials, p_over_t), log_gamma.second_pass(t, p)
        terms += share_terms(q, estimator, weights, beta)
        if has(estimator, "redraws_prior"):
            terms += prior_terms(joint, q, z, t, second_pass, regularisation.active)
        objective = with_gradient(objective, terms + second_pass, dials)

    losses, ess = -objective, effective_sample_size(raw)
    result = Estimate(losses.mean(), losses, log_evidence, raw.log, ess, alpha, z, log_gamma.aux)
    return Computed(result, log_q.value, log_gamma.value)


def _check_sampler(sampler: object) -> None:
    if not isinstance(sampler, Sampler):
        raise TypeError(
            "sampler must be Antithetic(), Sobol() or Annealed(steps) from aisle.samplers, or "
            f"kept(rows) for kept = Retained(N), and not {sampler!r}."
        )
    if is_traced():
        raise ValueError("A sampler cannot run under torch.compile or torch.func. Leave one out.")
