"""Run one call of `estimate` in enough precision, and refuse what would bias its result."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from torch import Tensor

from aisle.inference.call import Call, Estimate
from aisle.inference.estimators.base import ImpossiblePairing
from aisle.inference.guards.further_losses import refusing_if_discrete
from aisle.inference.guards.nesting import (
    BIASED_BY_INNER_CALL,
    InnerCall,
    has_biased_inner_call,
    inner_calls,
    note,
)
from aisle.inference.guards.overflow import Widened, in_float32, needs_widening
from aisle.inference.proposals.precision import full_precision
from aisle.inference.torch_compat import is_traced


def guarded(compute: Callable[[Call], tuple[Estimate, Tensor]], call: Call) -> Estimate:
    """The estimate that `compute` gives for this call. It must return log q(z) too."""
    q, estimator = full_precision(call.q), call.estimator
    is_widened = needs_widening(q, estimator)
    if is_widened:
        call = call._replace(q=Widened(q), log_joint=partial(in_float32, call.log_joint))
    else:
        call = call._replace(q=q)
    if is_traced():
        return compute(call)[0]

    with inner_calls() as inner:
        result, log_q = compute(call)
    z = result.particles
    if has_biased_inner_call(call, inner, z, result.losses):
        raise ImpossiblePairing(BIASED_BY_INNER_CALL)
    note(InnerCall(estimator, result.losses, (z, log_q), result.log_weights))
    particles = z.float() if is_widened else refusing_if_discrete(q, z, log_q, estimator)
    return result if particles is z else replace(result, particles=particles)
