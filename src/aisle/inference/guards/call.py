"""Run one call of `estimate` in enough precision, and refuse what would bias its result."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from torch import Tensor

from aisle.inference.call import Call, Computed, Estimate
from aisle.inference.estimators.base import ImpossiblePairing
from aisle.inference.guards.edges import refuse_hard_edge, refuse_moving_edge
from aisle.inference.guards.further_losses import refusing_if_discrete
from aisle.inference.guards.interaction import BATCH_NORM, particles_interact, refuse_batch_norm
from aisle.inference.guards.nesting import (
    BIASED_BY_INNER_CALL,
    InnerCall,
    has_biased_inner_call,
    inner_calls,
    note,
    outer_draws,
)
from aisle.inference.guards.overflow import (
    can_overflow,
    widened,
)
from aisle.inference.guards.probing import without_trace
from aisle.inference.guards.shared_parameters import has_one_objective, refuse_shared_entries
from aisle.inference.guards.switch import WrongGradient, is_checking
from aisle.inference.latents import Latents, detached, floats_in, tensors_in
from aisle.inference.proposals.precision import full_precision
from aisle.inference.proposals.stratified import Stratified
from aisle.inference.protocols import runs_each_particle
from aisle.inference.torch_compat import (
    batch_norms_in,
    graph_behind,
    is_traced,
    parameters_behind,
    parameters_in,
)


def guarded(compute: Callable[[Call], Computed], call: Call) -> Estimate:
    """The estimate that `compute` gives for this call, unless its gradient would be wrong."""
    q, estimator = full_precision(call.q), call.estimator
    wide, narrowed = widened(q) if can_overflow(estimator) else (q, None)
    call = call._replace(q=wide)
    if narrowed:
        log_joint = call.log_joint
        call = call._replace(log_joint=lambda z: log_joint(narrowed(z)))
    if is_traced():
        return compute(call).result

    with inner_calls() as inner:
        result, log_q, log_gamma = compute(call)
    z = result.particles
    if has_biased_inner_call(call, inner, z, result.losses):
        raise ImpossiblePairing(BIASED_BY_INNER_CALL)
    if is_checking():
        density, shape = partial(_log_gamma, call), (call.K,)
        has_probed = _check_graph(call, z, log_q, log_gamma, inner)
        if estimator.needs_rsample:
            has_probed |= refuse_hard_edge(estimator.name, log_gamma, density, wide, shape)
        else:
            has_probed |= refuse_moving_edge(log_gamma, density, wide, z, shape)
        if has_probed:  # whatever log_joint keeps for its caller must come from the real draws
            with without_trace():
                density(z if estimator.needs_rsample else detached(z))
    note(InnerCall(estimator, result.losses, (z, log_q), result.log_weights))
    if not call.sampler.draws_from_proposal:
        return result
    particles = narrowed(z) if narrowed else refusing_if_discrete(q, z, log_q, estimator)
    return result if particles is z else replace(result, particles=particles)


def _check_graph(
    call: Call, z: Latents, log_q: Tensor, log_gamma: Tensor, inner: list[InnerCall]
) -> bool:
    """Refuse batch norm over the draws, and parameters that get two objectives' gradients.

    Returns whether it had to call log_joint.
    """
    draws, has_probed = [part for part in floats_in(z) if part.requires_grad], False
    model = graph_behind([log_gamma], stopping_at=[*draws, *outer_draws()])
    may_mix = call.K > 1 and not runs_each_particle(call.q)
    if may_mix and call.estimator.needs_rsample:
        refuse_batch_norm(model, draws, log_q.numel())
    elif may_mix and any(size % log_q.numel() == 0 for _, size in batch_norms_in(model)):
        # The graph does not lead to these draws, and the norm may be over the data.
        has_probed = True
        if particles_interact(partial(_log_gamma, call), call.q, call.K):
            raise WrongGradient(BATCH_NORM)
    if has_one_objective(call) or not (theta := parameters_in(model)):
        return has_probed
    proposal = [log_q, *draws]
    if isinstance(call.q, Stratified) and call.q.logits is not None:
        proposal.append(call.q.logits)
    suspects = theta & parameters_behind(proposal)
    for each in inner:  # its proposal lies within log_joint, but is no part of the model
        suspects -= parameters_behind(tensors_in(each.from_proposal), stopping_at=draws)
    if suspects:
        refuse_shared_entries(call, z, proposal, suspects)
    return has_probed or bool(suspects)


def _log_gamma(call: Call, z: Latents) -> Tensor:
    returned = call.log_joint(z)
    value: Tensor = returned[0] if call.has_aux else returned
    return value
