"""log q(z), and the terms of the surrogate that hold it."""

from typing import NamedTuple

import torch
from torch import Tensor

from aisle.inference.densities import check_agreement, proposal_density
from aisle.inference.estimator import Estimator
from aisle.inference.latents import Latents, align_left, detached, tensors_in
from aisle.inference.normals import density_and_slope, plain_normal
from aisle.inference.sampling import Proposal, no_path
from aisle.inference.stratified import Stratified, weighing_density
from aisle.inference.surrogate import Term
from aisle.inference.transforms import transformed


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
    if (
        log_q.requires_grad
        and not learns_shares
        and not any(part.requires_grad for part in tensors_in(z))
    ):
        raise no_path("the proposal's rsample returned draws without a gradient")
    if rule._facts.plain or not torch.is_grad_enabled():  # a plain form has p + s = 0
        return ProposalDensities(log_q, through_both=log_q)
    at_copy = log_prob(detached(z))
    if not transformed():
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
