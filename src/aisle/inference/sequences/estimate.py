"""`estimate_sequence`: a particle filter whose loss has the chosen estimator's gradient."""

import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from aisle.inference.estimate import Estimate
from aisle.inference.estimators.base import Estimator
from aisle.inference.latents import Latents, map_tensors
from aisle.inference.sampling import check_count
from aisle.inference.sequences.filter import Parents, run_filter, trace_back
from aisle.inference.sequences.gradient import check_sequence_estimator, sequence_terms
from aisle.inference.sequences.shapes import Shape, combine
from aisle.inference.sequences.steps import Functions, Stepper
from aisle.inference.surrogate import refusing_gradient, with_gradient

_NO_GRADIENT = (
    "A particle filter's states have no true gradient, because resampling is discrete. Put the "
    "term into log_likelihood, or detach the states to hold them fixed."
)


@dataclass(frozen=True)
class SequenceEstimate(Estimate):
    """An `Estimate` whose `particles`, `log_weights` and `ess` are those of the last step.

    Attributes:
        weights: the normalised weights of `particles` and `trajectories`; shape (K, *batch).
        step_ess: each step's effective sample size, before resampling; shape (*batch, T).
    """

    _: KW_ONLY
    weights: Tensor
    step_ess: Tensor
    _history: tuple[list[Latents], list[Parents]] | None = field(repr=False)

    @cached_property
    def trajectories(self) -> Latents:
        """Each final particle's ancestors; shape (K, *batch, T, *event). Traced on first use."""
        if self._history is None:
            raise ValueError("The trajectories were not kept. Give keep_trajectories=True.")
        axis = self.weights.ndim
        paths = combine(lambda *steps: torch.stack(steps, axis), *trace_back(*self._history))
        return _refusing(paths, self.losses)


def estimate_sequence(
    transition: Callable[..., Any],
    log_likelihood: Callable[..., Tensor],
    proposal: Callable[..., Any] | None = None,
    *,
    length: int | Tensor,
    K: int,
    estimator: str | Estimator = "aisle_kl",
    batch_shape: Sequence[int] | None = None,
    model_memory: Callable[..., Latents] | None = None,
    proposal_memory: Callable[..., Latents] | None = None,
    resample_below: float = 0.5,
    keep_trajectories: bool = True,
) -> SequenceEstimate:
    """Run a particle filter on each sequence, and return a loss to call `backward` on.

    Args:
        transition: maps (t, z) to the model's distribution for step t. z is the last step's
            state, of shape (K, *batch, *event), or None at t = 0.
        log_likelihood: maps (t, z) to log p(x_t | z), of shape (K, *batch). z is step t's state.
        proposal: like `transition`. None draws from `transition`: the bootstrap filter.
        length: the number of steps, or an integer tensor of the batch's shape.
        K: the number of particles.
        estimator: "aisle_kl", "rws" or "iwae".
        batch_shape: by default, the shape of `length` or else of the first distributions.
        model_memory: maps (t, z, h) to the model's recurrent state for step t, from the last
            step's z and h. All three functions above get it as a further argument.
        proposal_memory: the same for the proposal, which alone gets it, as its last argument.
        resample_below: resample, systematically, when the ESS is below this fraction of K.
        keep_trajectories: False saves their memory. Without gradients, little then grows with T.

    Example:
        >>> from torch.distributions import Normal
        >>> x, a = torch.randn(20), torch.tensor(0.5, requires_grad=True)
        >>> def transition(t, z):
        ...     return Normal(0.0 if z is None else a * z, 1.0)
        >>> def log_likelihood(t, z):
        ...     return Normal(z, 1.0).log_prob(x[t])
        >>> result = estimate_sequence(transition, log_likelihood, None, length=20, K=64)
        >>> result.loss.backward()
        >>> result.trajectories.shape, result.step_ess.shape
        (torch.Size([64, 20]), torch.Size([20]))
    """
    rule = check_sequence_estimator(estimator)
    check_count("K", K)
    functions = Functions(transition, log_likelihood, proposal, model_memory, proposal_memory)
    _check_options(functions, resample_below)
    T, batch, ended = _steps(length, batch_shape)
    stepper = Stepper(functions, rule, K, batch)
    record = run_filter(stepper, T, ended, resample_below, keep_trajectories)

    log_factors, log_v = torch.stack(record.log_factors), record.log_weights[-1]
    if ended is not None:
        ended = ended.to(log_v.device)
        log_factors = log_factors.masked_fill(ended, 0)
    objective = log_evidence = log_factors.sum(0)
    if torch.is_grad_enabled():
        objective = with_gradient(log_evidence, sequence_terms(rule, record, ended), [])
    concentration = torch.stack(record.concentrations, -1)
    step_ess = torch.where(concentration == 0, 0.0, concentration.reciprocal())
    losses = -objective
    return SequenceEstimate(
        loss=losses.mean(),
        losses=losses,
        log_evidence=log_evidence,
        log_weights=log_v + (log_evidence + math.log(K)),
        ess=step_ess[..., -1],
        exponent=torch.ones_like(log_evidence),
        particles=_refusing(record.states[-1], losses),
        weights=log_v.exp(),
        step_ess=step_ess,
        _history=(record.states, record.ancestry) if keep_trajectories else None,
    )


def _check_options(functions: Functions, resample_below: float) -> None:
    for position, (name, function) in enumerate(functions._asdict().items()):
        if not callable(function) and (function is not None or position < 2):
            raise TypeError(f"{name} must be a function of t and z, not {type(function).__name__}.")
    if functions.proposal is None and functions.proposal_memory is not None:
        raise ValueError("proposal_memory needs a proposal. The model's goes in model_memory.")
    if isinstance(resample_below, bool) or not isinstance(resample_below, Real):
        raise TypeError(f"resample_below must be a number, not {resample_below!r}.")
    if not 0 <= resample_below <= 1:
        raise ValueError(f"resample_below is a fraction of K, from 0 to 1, not {resample_below}.")


def _steps(
    length: int | Tensor, batch_shape: Sequence[int] | None
) -> tuple[int, Shape | None, Tensor | None]:
    """The longest length, the batch if it is known yet, and which steps are padding, if any."""
    if batch_shape is not None and not isinstance(batch_shape, Sequence):
        raise TypeError(f"batch_shape must be a tuple, such as (8,), not {batch_shape!r}.")
    batch = None if batch_shape is None else tuple(torch.Size(batch_shape))
    if isinstance(length, list | tuple) or hasattr(length, "__array__"):
        length = torch.as_tensor(length)
    if not isinstance(length, Tensor):
        check_count("length", length)
        return int(length), batch, None
    if length.is_floating_point() or length.dtype == torch.bool:
        raise TypeError(f"length must hold whole numbers, not {length.dtype}.")
    if length.ndim and batch not in (None, tuple(length.shape)):
        raise ValueError(f"length has shape {tuple(length.shape)}, but the batch has {batch}.")
    shortest, T = torch.stack(length.aminmax()).tolist()
    check_count("length", shortest)
    batch = tuple(length.shape) if length.ndim else batch
    if shortest == T:
        return T, batch, None
    return T, batch, (torch.arange(T, device=length.device) >= length[..., None]).movedim(-1, 0)


def _refusing(states: Latents, losses: Tensor) -> Latents:
    """A further loss on the states would otherwise be dropped from the gradient without a sign."""

    def guard(part: Tensor) -> Tensor:
        return refusing_gradient(part, _NO_GRADIENT, losses) if part.is_floating_point() else part

    return map_tensors(guard, states) if losses.requires_grad else states
