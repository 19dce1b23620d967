"""`estimate_sequence`: a particle filter whose loss has the chosen estimator's gradient.

aisle_kl and rws apply the surrogate to whole trajectories. A trajectory's log-density is a sum over
its steps, so each step's particle gets the coefficients of all its final descendants: time and
memory grow as T × K. iwae is autograd of log Ẑ, in which the stretches between resamplings are
separate importance samplers, each with its own weights.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from aisle.inference import checks, guards
from aisle.inference.estimators.base import Estimator, coefficients, has
from aisle.inference.estimators.table import find_valid
from aisle.inference.latents import Latents
from aisle.inference.protocols import Proposal, Shape
from aisle.inference.sequences.dynamics import Dynamics
from aisle.inference.sequences.filter import Record, credit_ancestors, run_filter
from aisle.inference.sequences.result import SequenceEstimate, refusing
from aisle.inference.sequences.steps import Functions, Stepper
from aisle.inference.surrogate import Term, with_gradient
from aisle.inference.terms import ProposalDensity
from aisle.inference.torch_compat import graph_behind
from aisle.inference.weights import Weights, all_zero

_CALLED_TWICE = (
    "aisle_kl calls it and the memories twice for each step, so take out dropout, saturated cached "
    "transforms and any state of their own, or use estimator='rws'."
)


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
        estimator: "aisle_kl", "rws", "iwae", or your own with no path and `independent=False`.
        batch_shape: by default, the shape of `length` or else of the first distributions.
        model_memory: maps (t, z, h) to the model's recurrent state for step t, from the last
            step's z and h. All three functions above get it as a further argument.
        proposal_memory: the same for the proposal, which alone gets it, as its last argument.
        resample_below: resample, systematically, when the ESS is below this fraction of K.
        keep_trajectories: False saves their memory, and gives up `trajectories`, `filtered`,
            `smooth` and `distinct_ancestors`. Without gradients, little then grows with T.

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
        >>> result.smooth(100).shape, result.forecast(5).particles.shape
        (torch.Size([100, 20]), torch.Size([64, 5]))
    """
    rule = check_sequence_estimator(estimator)
    checks.check_count("K", K)
    functions = Functions(transition, log_likelihood, proposal, model_memory, proposal_memory)
    _check_options(functions, resample_below)
    T, batch, ended = _steps(length, batch_shape)
    witnessed = {1, T // 2, T - 1} if keep_trajectories else {T - 1}
    stepper = Stepper(functions, rule, K, batch, witnessed)
    record = run_filter(stepper, T, ended, resample_below, keep_trajectories)

    log_factors, log_v = torch.stack(record.log_factors), record.log_weights[-1]
    if ended is not None:
        ended = ended.to(log_v.device)
        log_factors = log_factors.masked_fill(ended, 0)
    objective = log_evidence = log_factors.sum(0)
    if torch.is_grad_enabled():
        terms = _terms(rule, record, ended, stepper.last_proposal, log_evidence + math.log(K))
        objective = with_gradient(log_evidence, terms, [])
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
        particles=refusing(record.states[-1], losses),
        weights=log_v.exp(),
        step_ess=step_ess,
        _history=(record.states, record.ancestry) if keep_trajectories else None,
        _log_v=record.log_weights if keep_trajectories else [log_v],
        _log_factors=log_factors,
        _ended=ended,
        _endings=record.endings,
        _dynamics=Dynamics(transition, model_memory, proposal is None, stepper.witnesses),
    )


def check_sequence_estimator(estimator: str | Estimator) -> Estimator:
    """The estimator, if it is valid on a particle filter."""
    complaint = "is not valid on a particle filter, whose particles are not independent draws"
    return find_valid(estimator, "sequence", complaint)


def _check_options(functions: Functions, resample_below: float) -> None:
    for position, (name, function) in enumerate(functions._asdict().items()):
        if function is not None or position < 2:
            checks.check_function(name, function, "t and z")
    if functions.proposal is None and functions.proposal_memory is not None:
        raise ValueError("proposal_memory needs a proposal. The model's goes in model_memory.")
    checks.check_number("resample_below", resample_below)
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
        checks.check_count("length", length)
        return int(length), batch, None
    if length.is_floating_point() or length.dtype == torch.bool:
        raise TypeError(f"length must hold whole numbers, not {length.dtype}.")
    if length.ndim and batch not in (None, tuple(length.shape)):
        raise ValueError(f"length has shape {tuple(length.shape)}, but the batch has {batch}.")
    shortest, T = torch.stack(length.aminmax()).tolist()
    checks.check_count("length", shortest)
    checks.check_count("length", T)
    batch = tuple(length.shape) if length.ndim else batch
    if shortest == T:
        return T, batch, None
    return T, batch, (torch.arange(T, device=length.device) >= length[..., None]).movedim(-1, 0)


def _terms(
    rule: Estimator, record: Record, ended: Tensor | None, q: Proposal | None, log_total: Tensor
) -> list[Term]:
    """The surrogate's terms for a filter's record. Every tensor has shape (K, *batch, T)."""
    log_gamma, log_q, held_log_q = (
        None if steps[0] is None else torch.stack(steps).movedim(0, -1)
        for steps in zip(*record.densities, strict=True)
    )
    assert log_gamma is not None
    if guards.is_checking() and len(log_gamma) > 1:
        paths = [draw for draw in record.draws if draw.requires_grad]
        model = graph_behind([log_gamma], stopping_at=paths)
        guards.refuse_batch_norm(model, paths, log_gamma[..., 0].numel())
    if log_q is not None and not has(rule, "plain"):
        at_fixed_draws = log_q if held_log_q is None else held_log_q
        cure = "proposal, or use proposal=None for the bootstrap filter, or estimator='iwae'"
        guards.refuse_shared_parameters(
            rule.name, [log_gamma], [at_fixed_draws], record.draws, cure
        )
    if log_q is not None and held_log_q is not None:
        guards.check_agreement(q, log_q, held_log_q, _CALLED_TWICE)

    if has(rule, "plain"):
        stacked = _stacked_coefficients(rule, _at_next_resampling(record))
    else:
        final = _stacked_coefficients(rule, record.log_weights[-1], log_total)
        stacked = credit_ancestors(final, record.ancestry).movedim(0, -2)
    if ended is not None:
        padding = ended.movedim(0, -1)
        _check_padding(log_gamma if log_q is None else log_gamma + log_q, padding)
        stacked = stacked.masked_fill(padding[..., None], 0)
    t, p, s = stacked.unbind(-1)

    terms = [Term(log_gamma, t)]
    if log_q is None:  # the bootstrap filter has no φ
        return terms
    if not rule.needs_rsample:
        return [*terms, Term(log_q, s)]
    # Each valid rule with a path has p = t, so log γ needs no dial.
    density = ProposalDensity(log_q, through_parameters=held_log_q, through_both=log_q)
    return terms + density.terms(p, s)


def _stacked_coefficients(rule: Estimator, log_v: Tensor, log_total: Tensor | float = 0) -> Tensor:
    """t, p and s, along a new last axis, for weights that sum to exp(`log_total`)."""
    t, p, s, _ = coefficients(rule, Weights(log_v + log_total, log_v, log_v.exp()))
    return torch.stack([torch.zeros_like(t) if c is None else c for c in (t, p, s)], -1)


def _at_next_resampling(record: Record) -> Tensor:
    """For each step, log v at the end of its stretch; shape (K, *batch, T)."""
    log_v = torch.stack(record.log_weights, -1)
    lost, T = all_zero(log_v[..., -1]), log_v.shape[-1]
    closes = torch.stack([*record.resampled, torch.ones_like(lost)], -1) & ~lost[..., None]
    end = torch.where(closes, torch.arange(T, device=log_v.device), T - 1)
    return log_v.gather(-1, end.flip(-1).cummin(-1).values.flip(-1).expand_as(log_v))


def _check_padding(log_densities: Tensor, padding: Tensor) -> None:
    """Refuse a NaN in the padding, which a zero coefficient would not keep from the gradient."""
    spoiled = log_densities.isnan().any(0)
    # A NaN within the length is no fault of the padding, and shows in the loss.
    if spoiled.any() & ~(spoiled & ~padding).any():
        raise ValueError(
            "A density is NaN past a sequence's length, which would make the gradient NaN. Pad "
            "with any valid value, such as x.nan_to_num(): `length` leaves it out of the result."
        )
