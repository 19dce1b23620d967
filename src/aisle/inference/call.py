"""The arguments of one call of `estimate`, and its result."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from aisle.inference.estimators.base import Estimator
from aisle.inference.latents import Latents
from aisle.inference.protocols import LogJoint, Proposal
from aisle.inference.regularisation import Regularisation
from aisle.inference.sampling import Sampler


class Call(NamedTuple):
    """The checked arguments of one call."""

    log_joint: LogJoint
    q: Proposal
    K: int
    estimator: Estimator
    regularisation: Regularisation
    has_aux: bool
    sampler: Sampler

    @property
    def two_passes(self) -> bool:
        """Whether z enters log_joint unscaled, which costs a second backward pass through it."""
        return self.has_aux or self.regularisation.spares_theta or self.estimator.path is not None


@dataclass(frozen=True)
class Estimate:
    """What `estimate` returns. Only `loss`, `losses`, `particles` and `aux` carry a gradient.

    Attributes:
        loss: the mean of `losses`; a scalar.
        losses: −`log_evidence`, with the estimator's gradient; shape (*batch). Use it for masks
            and row weights.
        log_evidence: log of the mean raw weight; shape (*batch).
        log_weights: the raw log-weights; shape (K, *batch).
        ess: the raw weights' effective sample size, from 1 to K, or 0 if every weight is zero;
            shape (*batch).
        exponent: the α in w^α, which is 1 without regularisation; shape (*batch).
        particles: the draws z. A further loss on them gets its true gradient. Retained and
            annealed particles are constants.
        aux: with `has_aux`, the second thing that `log_joint` returned; the same holds for it.
    """

    loss: Tensor
    losses: Tensor
    log_evidence: Tensor
    log_weights: Tensor
    ess: Tensor
    exponent: Tensor
    particles: Latents = None
    aux: Any = None


class Computed(NamedTuple):
    """A call's result, with the two densities whose graphs the guards read."""

    result: Estimate
    log_q: Tensor
    log_gamma: Tensor
