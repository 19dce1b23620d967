"""Draw z, and evaluate log q and log γ so that each gradient gets its own coefficient.

A dial is a tensor whose gradient scales the gradient that passes back to z: see `surrogate.py`.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor
from torch.distributions import Normal

from aisle.inference import guards
from aisle.inference.drawing import no_path, way_of_drawing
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
from aisle.inference.protocols import LogJoint, Proposal
from aisle.inference.sampling import Particles
from aisle.inference.surrogate import Term, copy_with_dial
from aisle.inference.torch_compat import is_traced, under_torch_func, unwrapped

_vjp: Callable = torch.func.vjp  # whose number of results depends on has_aux


class ProposalDensity(NamedTuple):
    """log q(z), once for each route by which the estimator needs a gradient to leave it."""

    value: Tensor
    through_draw: Term | None = None
    through_parameters: Tensor | None = None
    through_both: Tensor | None = None

    def terms(self, p: Tensor | None, s: Tensor | None, beta: float = 1.0) -> list[Term]:
        """The surrogate's −βp log q(z) + (βp + s) log q(z.detach())."""
        terms = []
        if p is not None:
            p = p if beta == 1 else beta * p
            if self.through_draw is not None:
                z, slope = self.through_draw
                terms.append(Term(z, slope * align_left(p, z)))
            if self.through_both is not None:
                terms.append(Term(self.through_both, -p))
            s = p if s is None else p + s
        if self.through_parameters is not None and s is not None:
            terms.append(Term(self.through_parameters, s))
        return terms


class JointDensity(NamedTuple):
    """log γ(z), with `dials` for a single backward pass, or else `pull` for a second one."""

    value: Tensor
    aux: Any
    dials: list[Tensor]
    pull: Callable[[Tensor], list[Term]] | None = None  # from c to the terms of Σ c ∇_z log γ

    def second_pass(self, t: Tensor, p: Tensor | None) -> list[Term]:
        """The terms that take the coefficient of ∇_z log γ from t to p, where no dial does."""
        return [] if self.pull is None else self.pull(-t if p is None else p - t)


def propose(q: Proposal, K: int, estimator: Estimator) -> tuple[Latents, ProposalDensity]:
    """K draws in the way that the estimator needs, and their density."""
    z, watch = guards.draw(q, (K,), way_of_drawing(estimator), estimator)
    return z, density_at(Particles(z, watch.spoil), q, K, estimator)


def density_at(particles: Particles, q: Proposal, K: int, estimator: Estimator) -> ProposalDensity:
    """The proposal's density at the particles."""
    log_q = _proposal_density(q, particles.z, K, estimator)
    return log_q._replace(value=particles.spoil(log_q.value))


def evaluate_joint(
    log_joint: LogJoint,
    z: Latents,
    log_q: Tensor,
    estimator: Estimator,
    has_aux: bool,
    two_passes: bool,
) -> JointDensity:
    """log γ at z held fixed, at z itself for two backward passes, or at a copy with dials."""
    # Under vmap, a tensor does not show that it needs a gradient.
    aux_moves = has_aux and any(part.requires_grad or under_torch_func() for part in floats_in(z))
    if not torch.is_grad_enabled() or not (estimator.needs_rsample or aux_moves):
        return JointDensity(*guards.joint_density(log_joint, detached(z), log_q, has_aux), [])
    # Under vmap, examples may share one z, which a single dial could not serve.
    if two_passes or under_torch_func():
        return _for_two_passes(log_joint, z, log_q, has_aux)
    copy, dials = with_dials(z, log_q)
    return JointDensity(*guards.joint_density(log_joint, copy, log_q), dials)


def with_dials(z: Latents, like: Tensor) -> tuple[Latents, list[Tensor]]:
    """A copy of z, and a dial in the shape of `like` for each of its floating-point tensors."""
    pairs = [copy_with_dial(part, like.detach()) for part in floats_in(z)]
    return with_floats(z, [copy for copy, _ in pairs]), [dial for _, dial in pairs]


def dial_terms(dials: list[Tensor], factor: Tensor | None) -> list[Term]:
    """The terms that give each dial this factor."""
    return [] if factor is None else [Term(dial, factor.to(dial.dtype)) for dial in dials]


def _proposal_density(q: Proposal, z: Latents, K: int, estimator: Estimator) -> ProposalDensity:
    log_prob = weighing_density(q)
    if not estimator.needs_rsample:
        # A new tensor also misses a transform's cache, whose entry would hide the score.
        log_q = guards.proposal_density(log_prob, detached(z), K)
        return ProposalDensity(log_q, through_parameters=log_q)
    if estimator.score is None and type(normal := unwrapped(q)) is Normal:
        log_q, slope = _density_and_slope(normal, z, len(cast(Normal, q).event_shape))
        return ProposalDensity(log_q, through_draw=Term(z, slope))
    log_q = guards.proposal_density(log_prob, z, K)
    # A mixture of fixed components may still learn its weights.
    learns_shares = isinstance(q, Stratified) and q.logits is not None
    if log_q.requires_grad and not learns_shares and not any_requires_grad(z):
        raise no_path("the proposal's rsample returned draws without a gradient")
    if has(estimator, "plain") or not torch.is_grad_enabled():  # a plain form has p + s = 0
        return ProposalDensity(log_q, through_both=log_q)
    at_copy = log_prob(detached(z))
    if not is_traced():
        guards.check_agreement(q, log_q, at_copy)
    return ProposalDensity(log_q, through_both=log_q, through_parameters=at_copy)


def _density_and_slope(normal: Normal, z: Tensor, event_axes: int) -> tuple[Tensor, Tensor]:
    """log q(z) and −∇_z log q(z), without a graph. A score-free estimator needs no more."""
    scale = normal.scale.detach()
    standard = (z.detach() - normal.loc.detach()).div_(scale)
    energy = torch.addcmul((scale * math.sqrt(2 * math.pi)).log_(), standard, standard, value=0.5)
    if event_axes:
        energy = energy.flatten(-event_axes).sum(-1)
    return energy.neg_(), standard.div_(scale)


def _for_two_passes(log_joint: LogJoint, z: Latents, log_q: Tensor, has_aux: bool) -> JointDensity:
    """log γ at z unscaled, so that any other loss on z keeps its true gradient."""
    parts = floats_in(z)

    def evaluate(*copies: Tensor) -> tuple[Tensor, Any]:
        return guards.joint_density(log_joint, with_floats(z, list(copies)), log_q, has_aux)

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
    try:
        return torch.autograd.grad(value, copies, coefficient, retain_graph=True, allow_unused=True)
    except RuntimeError as error:
        # A compiled graph may allow one backward pass only. A repeat of log_joint gives another.
        if "donated" not in str(error) or not torch.equal(repeat := evaluate(*copies)[0], value):
            raise
        return torch.autograd.grad(repeat, copies, coefficient, allow_unused=True)
