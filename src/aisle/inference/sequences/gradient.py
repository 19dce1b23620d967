"""Read an estimator's gradient off a particle filter's record.

The KL rows apply the surrogate to whole trajectories. A trajectory's log-density is a sum over its
steps, so each step's particle gets the coefficients of all its final descendants: time and memory
grow as T × K. iwae is autograd of log Ẑ, in which the stretches between resamplings are separate
importance samplers, each with its own weights.
"""

import torch
from torch import Tensor

from aisle.inference.checks import AGREEMENT_NATS
from aisle.inference.estimators.base import (
    Estimator,
    ImpossiblePairing,
    evaluate,
    has,
    path_of,
    theta_of,
)
from aisle.inference.estimators.table import find_valid
from aisle.inference.sequences.filter import Record, credit_ancestors
from aisle.inference.surrogate import Term
from aisle.inference.terms import ProposalDensities, proposal_terms
from aisle.inference.torch_compat import parameters_behind
from aisle.inference.weights import Weights, all_zero


def check_sequence_estimator(estimator: str | Estimator) -> Estimator:
    """The estimator, if it is valid on a particle filter."""
    complaint = "is not valid on a particle filter, whose particles are not independent draws"
    return find_valid(estimator, "sequence", complaint)


def sequence_terms(rule: Estimator, record: Record, ended: Tensor | None) -> list[Term]:
    """Every tensor has shape (K, *batch, T)."""
    log_gamma, log_q, held_log_q = (
        None if steps[0] is None else torch.stack(steps).movedim(0, -1)
        for steps in zip(*record.densities, strict=True)
    )
    assert log_gamma is not None
    if log_q is not None and not has(rule, "plain"):
        at_fixed_draws = log_q if held_log_q is None else held_log_q
        refuse_shared_parameters(rule.name, log_gamma, at_fixed_draws, record.draws)
    if log_q is not None and held_log_q is not None:
        _check_agreement(log_q, held_log_q)

    if has(rule, "plain"):
        coefficients = _coefficients(rule, _at_next_resampling(record))
    else:
        coefficients = credit_ancestors(
            _coefficients(rule, record.log_weights[-1]), record.ancestry
        ).movedim(0, -2)
    if ended is not None:
        padding = ended.movedim(0, -1)
        _check_padding(log_gamma if log_q is None else log_gamma + log_q, padding)
        coefficients = coefficients.masked_fill(padding[..., None], 0)
    theta, path, score = coefficients.unbind(-1)

    terms = [Term(log_gamma, theta)]
    if log_q is None:  # the bootstrap filter has no φ
        return terms
    if not rule.needs_rsample:
        return terms + proposal_terms(ProposalDensities(log_q, None, log_q), None, score)
    # Each valid rule with a path has p = t, so log γ needs no dial.
    return terms + proposal_terms(ProposalDensities(log_q, None, held_log_q, log_q), path, score)


def _coefficients(rule: Estimator, log_v: Tensor) -> Tensor:
    """t, p and s, along a new last axis."""
    weights, none = Weights(log_v, log_v, log_v.exp()), torch.zeros_like(log_v)
    path = path_of(rule, weights) if rule.needs_rsample else none
    score = none if rule.score is None else evaluate(rule.score, weights)
    return torch.stack([theta_of(rule, weights), path, score], -1)


def _at_next_resampling(record: Record) -> Tensor:
    """For each step, log v at the end of its stretch; shape (K, *batch, T)."""
    log_v = torch.stack(record.log_weights, -1)
    lost, T = all_zero(log_v[..., -1]), log_v.shape[-1]
    closes = torch.stack([*record.resampled, torch.ones_like(lost)], -1) & ~lost[..., None]
    end = torch.where(closes, torch.arange(T, device=log_v.device), T - 1)
    return log_v.gather(-1, end.flip(-1).cummin(-1).values.flip(-1).expand_as(log_v))


def _check_agreement(log_q: Tensor, held_log_q: Tensor) -> None:
    tolerance = 16 * torch.finfo(log_q.dtype).eps
    if not torch.allclose(log_q, held_log_q, rtol=tolerance, atol=AGREEMENT_NATS, equal_nan=True):
        raise ValueError(
            "The proposal gave two different densities for the same draws. aisle_kl calls it and "
            "the memories twice for each step, so take out dropout, saturated cached transforms "
            "and any state of their own, or use estimator='rws'."
        )


def _check_padding(log_densities: Tensor, padding: Tensor) -> None:
    """A coefficient of zero does not stop a NaN in the user's own backward pass."""
    spoiled = log_densities.isnan().any(0)
    # A NaN within the length is no fault of the padding, and shows in the loss.
    if spoiled.any() & ~(spoiled & ~padding).any():
        raise ValueError(
            "A density is NaN past a sequence's length, which would make the gradient NaN. Pad "
            "with any valid value, such as x.nan_to_num(): `length` leaves it out of the result."
        )


def refuse_shared_parameters(
    name: str, log_gamma: Tensor, log_q: Tensor, draws: list[Tensor]
) -> None:
    """`log_q` is evaluated at fixed draws. `log_gamma` may reach the proposal through `draws`."""
    if not (phi := parameters_behind([log_q])):
        return
    if shared := phi & parameters_behind([log_gamma], stopping_at=draws):
        raise ImpossiblePairing(
            f"The proposal uses a parameter of the model, of shape {tuple(shared.pop().shape)}, so "
            f"under {name} its own fit would pull on the model. Detach that parameter inside "
            "proposal, or use proposal=None for the bootstrap filter, or estimator='iwae'."
        )
