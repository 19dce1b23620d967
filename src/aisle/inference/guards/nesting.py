"""Refuse a call of `estimate` inside `log_joint` that biases the outer draw's gradient.

An estimator gives its proposal the gradient of the proposal's own objective. If the inner proposal
depends on the outer draw, that gradient runs on into the draw, as if it were the slope of log γ.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

from torch import Tensor

from aisle.inference.call import Call
from aisle.inference.estimators.base import Estimator, has
from aisle.inference.latents import Latents, tensors_in
from aisle.inference.torch_compat import depends_on, is_traced

BIASED_BY_INNER_CALL = (
    "estimate is called inside another call's log_joint, with a proposal that depends on the outer "
    "draw, so the outer latent's gradient is wrong. Use aisle.estimate_hierarchy, or give the "
    "inner call estimator='iwae'."
)
EXACT_WITHIN_NATS = 1e-3


class InnerCall(NamedTuple):
    """What an enclosing call needs to know of a call within its log_joint."""

    estimator: Estimator
    losses: Tensor
    from_proposal: Latents  # its draws and their density
    log_weights: Tensor

    def biases(self, z: Latents, output: Tensor, linear: bool) -> bool:
        """Whether it sends a wrong gradient from `output` to the outer draw z.

        `linear` means that the outer objective is a plain mean over its draws.
        """
        K, estimator = len(self.log_weights), self.estimator
        unbiased = has(estimator, "one_objective") or (K == 1 and has(estimator, "elbo_at_one"))
        # A proposal that is the posterior has equal weights, and a gradient of mean zero.
        spread = self.log_weights.amax(0) - self.log_weights.amin(0)
        return (
            not (linear and unbiased)
            and depends_on(tensors_in(self.from_proposal), tensors_in(z))
            and depends_on([output], [self.losses])
            and not (K > 1 and (spread < EXACT_WITHIN_NATS).all())
        )


def has_biased_inner_call(outer: Call, inner: list[InnerCall], z: Latents, output: Tensor) -> bool:
    """Whether any of the calls within log_joint sends a wrong gradient from `output` to z."""
    linear = outer.K == 1 or outer.regularisation.exponent == 0 or has(outer.estimator, "elbo")
    return outer.estimator.needs_rsample and any(c.biases(z, output, linear) for c in inner)


_INNER_CALLS: ContextVar[list[InnerCall] | None] = ContextVar("inner_calls", default=None)
_OUTER_DRAWS: ContextVar[tuple[Tensor, ...]] = ContextVar("outer_draws", default=())


def outer_draws() -> tuple[Tensor, ...]:
    """The draws at which enclosing calls are evaluating their densities."""
    return _OUTER_DRAWS.get()


def within(density: Callable[[Latents], Any], z: Latents) -> Any:
    """`density(z)`, in which any call knows z for an outer draw."""
    if is_traced():
        return density(z)
    token = _OUTER_DRAWS.set((*outer_draws(), *tensors_in(z)))
    try:
        return density(z)
    finally:
        _OUTER_DRAWS.reset(token)


def note(call: InnerCall) -> None:
    """Tell any enclosing call of this one. A plain form is autograd, which is right anywhere."""
    calls = _INNER_CALLS.get()
    if calls is not None and call.losses.requires_grad and not has(call.estimator, "plain"):
        calls.append(call)


@contextmanager
def inner_calls() -> Iterator[list[InnerCall]]:
    """Collect the calls made within the block, at any depth."""
    calls: list[InnerCall] = []
    token = _INNER_CALLS.set(calls)
    try:
        yield calls
    finally:
        _INNER_CALLS.reset(token)
    for call in calls:
        note(call)
