"""Refuse a call of `estimate` inside `log_joint` that misleads the outer draw.

An estimator gives its proposal the gradient of the proposal's own objective. If the inner proposal
depends on the outer draw, that gradient runs on into the draw, as if it were the slope of log γ.
"""

from collections.abc import Callable
from contextvars import ContextVar
from typing import NamedTuple, TypeVar

from torch import Tensor

from aisle.inference.estimators.base import Estimator, has
from aisle.inference.torch_compat import depends_on, is_traced

T = TypeVar("T")

MISLED = (
    "estimate is called inside another call's log_joint, with a proposal that depends on the outer "
    "draw, so the outer latent's gradient is wrong. Use aisle.estimate_hierarchy, or give the "
    "inner call estimator='iwae'."
)
EXACT_WITHIN_NATS = 1e-3


class InnerCall(NamedTuple):
    rule: Estimator
    objective: Tensor
    from_proposal: list[Tensor]  # its draws and their density
    log_weights: Tensor


_INNER_CALLS: ContextVar[list[InnerCall] | None] = ContextVar("inner_calls", default=None)


def note(call: InnerCall) -> None:
    """Tell any enclosing call of this one. A plain form is autograd, which is right anywhere."""
    if not has(call.rule, "plain") and (calls := _INNER_CALLS.get()) is not None:
        calls.append(call)


def with_inner_calls(run: Callable[[], T]) -> tuple[T, list[InnerCall]]:
    """What `run` returns, and the calls at any depth within it."""
    calls: list[InnerCall] = []
    if is_traced():
        return run(), calls
    token = _INNER_CALLS.set(calls)
    try:
        result = run()
    finally:
        _INNER_CALLS.reset(token)
    for call in calls:
        note(call)
    return result, calls


def misled(
    calls: list[InnerCall], rule: Estimator, unweighted: bool, draws: list[Tensor], output: Tensor
) -> bool:
    """The other arguments are the outer call's. `unweighted` means that its draws count equally."""
    linear = unweighted or has(rule, "elbo")
    return rule.needs_rsample and any(
        not (linear and _unbiased(call))
        and depends_on(call.from_proposal, draws)
        and depends_on([output], [call.objective])
        and not _is_exact(call)
        for call in calls
    )


def _unbiased(call: InnerCall) -> bool:
    at_one = len(call.log_weights) == 1 and has(call.rule, "elbo_at_one")
    return at_one or has(call.rule, "one_objective")


def _is_exact(call: InnerCall) -> bool:
    """A proposal that is the posterior has equal weights, and a gradient of mean zero."""
    spread = call.log_weights.amax(0) - call.log_weights.amin(0)
    return len(call.log_weights) > 1 and bool((spread < EXACT_WITHIN_NATS).all())
