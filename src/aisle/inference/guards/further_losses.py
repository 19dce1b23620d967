"""Refuse a further loss on draws through which no gradient can reach the proposal."""

from torch import Tensor

from aisle.inference.estimators.base import Estimator
from aisle.inference.latents import Latents, floats_in, tensors_in, with_floats
from aisle.inference.proposals.stratified import Stratified
from aisle.inference.protocols import Proposal
from aisle.inference.surrogate import refusing_gradient
from aisle.inference.torch_compat import is_traced

_NO_PATH = (
    "Some of these draws have no rsample, so a loss on them cannot reach the proposal. Use "
    "z = particles.detach() to hold them fixed. To train the proposal on a term f(z) as well, add "
    "(f(z).detach() * q.log_prob(z)).mean() to the loss."
)


def refusing_if_discrete(q: Proposal, z: Latents, log_q: Tensor, estimator: Estimator) -> Latents:
    """z, made to raise under a further loss if any layer but a label was drawn without a path."""
    if estimator.needs_rsample or not log_q.requires_grad or is_traced():
        return z
    drawn = z[1] if isinstance(q, Stratified) and q.labelled else z
    if all(part.requires_grad for part in tensors_in(drawn)):
        return z
    return with_floats(z, [refusing_gradient(part, _NO_PATH, log_q) for part in floats_in(z)])
