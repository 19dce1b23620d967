"""The local level: each group's draws given g, and their terms of the surrogate."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from aisle.inference import checks, guards
from aisle.inference.drawing import draw_fixed, draw_reparametrised, no_path
from aisle.inference.estimators.base import Estimator, ImpossiblePairing, evaluate, has, theta_of
from aisle.inference.latents import (
    Latents,
    align_left,
    any_requires_grad,
    detached,
    floats_in,
    with_floats,
)
from aisle.inference.proposals.precision import full_precision
from aisle.inference.proposals.stratified import Stratified
from aisle.inference.protocols import Proposal, runs_each_particle
from aisle.inference.surrogate import Term
from aisle.inference.terms import dial_terms
from aisle.inference.torch_compat import graph_behind, is_traced
from aisle.inference.weights import Weights, log_ratio

LogGroups = Callable[[Latents, Latents], Tensor]
LocalQ = Callable[[Latents], Proposal]


class LocalDraws(NamedTuple):
    """The groups' draws and densities. Each tensor's shape begins (local_K, K, *batch, groups)."""

    z: Latents
    log_weights: Tensor
    log_gamma: Tensor
    log_q: Tensor
    # log q with z and g held fixed, so that only the local proposal's parameters move it.
    own_score: Tensor | None
    dials: list[Tensor]


def draw_groups(
    log_groups: LogGroups,
    local_q: LocalQ,
    g: Latents,
    like: Tensor,
    local_K: int,
    rule: Estimator,
    scaled: bool,
) -> LocalDraws:
    """Draw and weigh z given g, with a dial if `scaled`. `like` has the shape (K, *batch)."""
    q = usable_proposal(local_q(g if rule.needs_rsample else detached(g)))
    how = draw_reparametrised if rule.needs_rsample else draw_fixed
    z, watch = guards.draw(q, (local_K,), how, rule, given=g)
    moves = any_requires_grad(z)
    seen, dials = _dial_except_towards(z, g, like.ndim + 2) if scaled and moves else (z, [])
    log_q = guards.proposal_density(q.log_prob, seen, local_K)
    _check_local_batch(log_q, like)
    if rule.needs_rsample and log_q.requires_grad and not moves:
        raise no_path("the local proposal's rsample returned draws without a gradient")
    axes = "(local_K, K, *batch, groups)"
    log_gamma, _ = guards.joint_density(
        lambda pair: log_groups(*pair), (seen, g), log_q, name="log_groups", axes=axes
    )

    own_score = None
    if not rule.needs_rsample:
        own_score = log_q
    elif not has(rule, "plain") and torch.is_grad_enabled():
        own_score = usable_proposal(local_q(detached(g))).log_prob(detached(z))
        if not is_traced():
            guards.check_agreement(q, log_q, own_score)
    log_weights = watch.spoil(log_ratio(log_gamma, log_q))
    if guards.is_checking():
        paths = [part for part in floats_in(z) if part.requires_grad]
        if len(log_q) * len(like) > 1 and not runs_each_particle(q):
            model = graph_behind([log_gamma], stopping_at=floats_in((z, g)))
            guards.refuse_batch_norm(model, paths, log_q.numel())
        if rule.needs_rsample:
            guards.refuse_hard_edge(
                rule.name, log_gamma, lambda z: log_groups(z, g), q, (local_K,), "estimator='rws'"
            )
    return LocalDraws(z, log_weights, log_gamma, log_q, own_score, dials)


def group_terms(
    local: LocalDraws, rule: Estimator, weights: Weights, share: Tensor | None = None
) -> tuple[list[Term], list[Term]]:
    """The terms and the dials' settings.

    Σ m (log γ − log q) is autograd of log Ẑ, whose derivative in g every path estimator needs
    whole. The own score then takes the local proposal's coefficient from −m to s. Without a
    path, g gets Σ m ∇ log γ, which tends to that derivative as local_K grows.

    `share`, of shape (K, *batch), multiplies every term of each global draw.
    """
    m = theta_of(rule, weights)
    terms = [Term(local.log_gamma, m)]
    if rule.needs_rsample:
        terms.append(Term(local.log_q, -m))
    if local.own_score is not None:
        score = m if rule.score is None else evaluate(rule.score, weights)
        terms.append(Term(local.own_score, score))
    if share is not None:
        terms = [Term(t.tensor, t.coefficient * share[..., None]) for t in terms]
    # A term's axes must begin (K, *batch), for each observation's loss to scale its own part.
    terms = [Term(t.tensor.movedim(0, -1), t.coefficient.movedim(0, -1)) for t in terms]
    if not local.dials or rule.path_over_weight is None:
        return terms, []
    return terms, dial_terms(local.dials, evaluate(rule.path_over_weight, weights))


def usable_proposal(q: Proposal) -> Proposal:
    checks.check_proposal(q)
    if isinstance(q, Stratified):
        raise ImpossiblePairing(
            "Stratified draws are not known to be valid on a hierarchy. Use a plain distribution."
        )
    return full_precision(q)


def _check_local_batch(local_log_q: Tensor, log_q: Tensor) -> None:
    if local_log_q.shape[1:-1] != log_q.shape:
        wanted = ", ".join(map(str, log_q.shape))
        raise ValueError(
            f"local_q(g) has batch shape {tuple(local_log_q.shape[1:])}, and must have "
            f"(K, *batch, groups) = ({wanted}, groups). Give g an axis for the groups, expand a "
            "proposal that ignores g, and wrap event axes in torch.distributions.Independent."
        )


def _dial_except_towards(z: Latents, g: Latents, axes: int) -> tuple[Latents, list[Tensor]]:
    """A copy of z, with a dial over its first `axes` axes that does not act on the way to g."""
    parts, sources = floats_in(z), [part for part in floats_in(g) if part.requires_grad]
    dtype = torch.promote_types(parts[0].dtype, torch.float32)
    zeros = parts[0].new_zeros(parts[0].shape[:axes], dtype=dtype)
    dial, *copies = _Forked.apply(zeros, len(parts), *parts, *sources)
    return with_floats(z, copies), [dial]


class _Forked(torch.autograd.Function):
    """Scales z's gradient by a dial. A second pass through the draw gives g the rest of it."""

    @staticmethod
    def forward(ctx: Any, zeros: Tensor, count: int, *z_then_g: Tensor) -> tuple[Tensor, ...]:
        ctx.count = count
        ctx.save_for_backward(*z_then_g)
        return zeros.clone(), *(part.clone() for part in z_then_g[:count])

    @staticmethod
    def backward(ctx: Any, factor: Tensor, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        saved = ctx.saved_tensors
        z, g = saved[: ctx.count], saved[ctx.count :]
        scaled = [(whole * align_left(factor, whole)).to(whole.dtype) for whole in gradients]
        moving = [i for i, part in enumerate(z) if part.requires_grad]
        rest = [gradients[i] - scaled[i] for i in moving]
        towards_g = g and torch.autograd.grad(
            [z[i] for i in moving], g, rest, retain_graph=True, allow_unused=True
        )
        return None, None, *scaled, *towards_g
