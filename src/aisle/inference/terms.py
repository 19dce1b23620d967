"""Evaluate log γ and log q so that each gradient gets its own coefficient."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from aisle.inference.checks import LogJoint, check_agreement, joint_density, proposal_density
from aisle.inference.estimators.base import Estimator, has
from aisle.inference.latents import (
    Latents,
    align_left,
    any_requires_grad,
    detached,
    floats_in,
    with_floats,
)
from aisle.inference.proposals.stratified import Stratified, weighing_density
from aisle.inference.sampling import Proposal, density_and_slope, no_path, plain_normal
from aisle.inference.surrogate import Term, copy_with_dial
from aisle.inference.torch_compat import is_traced

_vjp: Callable = torch.func.vjp  # whose number of results depends on has_aux


class JointDensity(NamedTuple):
    """It has `dials` for a single backward pass, or else `pull` for a second one.

    `pull` maps coefficients c to the terms that send Σ c ∇_z log γ into z.
    """

    value: Tensor
    aux: Any
    dials: list[Tensor]
    pull: Callable[[Tensor], list[Term]] | None


def held_fixed(log_joint: LogJoint, z: Latents, log_q: Tensor, has_aux: bool) -> JointDensity:
    value, aux = joint_density(log_joint, detached(z), log_q, has_aux)
    return JointDensity(value, aux, [], None)


def for_one_pass(log_joint: LogJoint, z: Latents, log_q: Tensor) -> JointDensity:
    pairs = [copy_with_dial(part, log_q.detach()) for part in floats_in(z)]
    value, _ = joint_density(log_joint, with_floats(z, [copy for copy, _ in pairs]), log_q)
    return JointDensity(value, None, [dial for _, dial in pairs], None)


def for_two_passes(log_joint: LogJoint, z: Latents, log_q: Tensor, has_aux: bool) -> JointDensity:
    """z goes in unscaled, so that any other loss on it keeps its true gradient."""
    parts = floats_in(z)

    def evaluate(*copies: Tensor) -> tuple[Tensor, Any]:
        return joint_density(log_joint, with_floats(z, list(copies)), log_q, has_aux)

    differentiate: Callable
    if not is_traced():
        copies = [
            part.view_as(part) if part.requires_grad else part.detach().requires_grad_()
            for part in parts
        ]
        value, aux = evaluate(*copies)
        differentiate = partial(_differentiate, value, copies, evaluate)
    elif has_aux:
        value, differentiate, aux = _vjp(evaluate, *parts, has_aux=True)
    else:
        (value, differentiate), aux = _vjp(lambda *c: evaluate(*c)[0], *parts), None

    def pull(coefficient: Tensor) -> list[Term]:
        # Near an edge ∇_z log γ can be the largest float, which a coefficient over 1 overflows.
        size = coefficient.abs().amax(0).nan_to_num(1).clamp(min=1)
        slopes = differentiate((coefficient / size).to(value.dtype))
        return [
            Term(part, slope.detach() * align_left(size[None], slope))
            for part, slope in zip(parts, slopes, strict=True)
            if slope is not None
        ]

    return JointDensity(value, aux, [], pull)


def _differentiate(
    value: Tensor, copies: list[Tensor], evaluate: Callable, coefficient: Tensor
) -> Any:
    if not value.requires_grad:
        return [None] * len(copies)
    slopes = partial(
        torch.autograd.grad, inputs=copies, grad_outputs=coefficient, allow_unused=True
    )
    try:
        return slopes(value, retain_graph=True)
    except RuntimeError as error:
        # A compiled graph may allow one backward pass only. A repeat of log_joint gives another.
        if "donated" not in str(error) or not torch.equal(repeat := evaluate(*copies)[0], value):
            raise
        return slopes(repeat)


class ProposalDensities(NamedTuple):
    """log q(z), once for each route by which the estimator needs a gradient to leave it."""

    value: Tensor
    through_draw: Term | None = None
    through_parameters: Tensor | None = None
    through_both: Tensor | None = None


def proposal_densities(q: Proposal, z: Latents, K: int, rule: Estimator) -> ProposalDensities:
    log_prob = weighing_density(q)
    if not rule.needs_rsample:
        # A new tensor also misses a transform's cache, whose entry would hide the score.
        log_q = proposal_density(log_prob, detached(z), K)
        return ProposalDensities(log_q, through_parameters=log_q)
    if rule.score is None and (normal := plain_normal(q)) is not None:
        log_q, slope = density_and_slope(normal, z, len(q.event_shape))
        return ProposalDensities(log_q, through_draw=Term(z, slope))
    log_q = proposal_density(log_prob, z, K)
    # A mixture of fixed components may still learn its weights.
    learns_shares = isinstance(q, Stratified) and q._logits is not None
    if log_q.requires_grad and not learns_shares and not any_requires_grad(z):
        raise no_path("the proposal's rsample returned draws without a gradient")
    if has(rule, "plain") or not torch.is_grad_enabled():  # a plain form has p + s = 0
        return ProposalDensities(log_q, through_both=log_q)
    at_copy = log_prob(detached(z))
    if not is_traced():
        check_agreement(q, log_q, at_copy)
    return ProposalDensities(log_q, through_both=log_q, through_parameters=at_copy)


def proposal_terms(
    log_q: ProposalDensities, path: Tensor | None, score: Tensor | None
) -> list[Term]:
    terms = []
    if path is not None:
        if log_q.through_draw is not None:
            z, slope = log_q.through_draw
            terms.append(Term(z, slope * align_left(path, z)))
        if log_q.through_both is not None:
            terms.append(Term(log_q.through_both, -path))
        score = path if score is None else path + score
    if log_q.through_parameters is not None and score is not None:
        terms.append(Term(log_q.through_parameters, score))
    return terms
