"""A joint density in two parts, for a β on the KL term and for a learned prior's GDReG."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

from torch import Tensor

from aisle.inference.estimator import Estimator, ImpossiblePairing, Rule, path_of, theta_of
from aisle.inference.latents import Latents
from aisle.inference.weights import Weights


@dataclass(frozen=True, eq=False)  # torch 2.11 hashes one before its fields are set
class Joint:
    """Stands in for `log_joint`. `estimate` weighs by log p(x | z) + β (log p(z) − log q(z)).

    Called as a function, as `log_evidence` and `posterior` call it, it is log p(z, x) with no β.

    Args:
        prior: a distribution of z.
        log_likelihood: maps z to log p(x | z), of shape (K, *batch).
        beta: the factor on the KL term.

    Example:
        >>> import torch
        >>> prior = torch.distributions.Normal(0.0, 1.0)
        >>> Joint(prior, lambda z: -(z**2), beta=0.5)(torch.zeros(4, 2)).shape
        torch.Size([4, 2])
    """

    prior: Any
    log_likelihood: Callable[[Latents], Any]
    beta: float = 1.0

    def __post_init__(self) -> None:
        if not hasattr(self.prior, "log_prob") or not callable(self.log_likelihood):
            raise TypeError("Joint takes a prior with log_prob, then a function of z.")
        if isinstance(self.beta, bool) or not isinstance(self.beta, Real):
            raise TypeError(f"beta must be a number, not {self.beta!r}.")
        if not 0 <= self.beta < math.inf:
            raise ValueError(f"beta must be 0 or more, not {self.beta}.")

    def __call__(self, z: Latents) -> Any:
        return add_prior(self, z, 1.0)


def add_prior(joint: Joint, z: Latents, beta: float) -> Any:
    """Whatever else `log_likelihood` returns is passed on."""
    returned, log_prior = joint.log_likelihood(z), joint.prior.log_prob(z)
    value = returned[0] if isinstance(returned, tuple) else returned
    if not isinstance(value, Tensor) or value.shape != log_prior.shape:
        raise ValueError(
            f"The prior's log_prob has shape {tuple(log_prior.shape)}, and log_likelihood gave "
            f"{tuple(value.shape) if isinstance(value, Tensor) else value}. Both must be (K, "
            "*batch): wrap an elementwise prior in torch.distributions.Independent."
        )
    total = value + (log_prior if beta == 1 else beta * log_prior)
    return (total, *returned[1:]) if isinstance(returned, tuple) else total


def with_beta(base: Estimator, beta: float) -> Estimator:
    """The estimator of the same objective, once the explicit score in log w is scaled by β.

    With c the objective's derivative in log w, a path estimator becomes β (p, s) + (1 − β) (c, 0),
    and a score estimator's s gains (1 − β) c.
    """
    facts, score, over_weight = base._facts, base.score, base.path_over_weight
    if not (facts.one_objective or facts.own_objective):
        raise ImpossiblePairing(
            f"{base.name} follows a divergence from the posterior, so it has no β. Use an "
            "estimator of a bound, such as iwae_dreg, iwae, vimco or exclusive_kl."
        )

    def rest(w: Weights) -> Tensor:
        return (1 - beta) * (facts.own_objective(w) if facts.own_objective else theta_of(base, w))

    rules: dict[str, Rule] = {}
    if score is not None:
        rules["score"] = lambda w: beta * score(w) if base.needs_rsample else score(w) + rest(w)
    if over_weight is not None and facts.one_objective:
        rules["path_over_weight"] = lambda w: beta * over_weight(w) + (1 - beta)
    elif base.needs_rsample:
        rules["path"] = lambda w: beta * path_of(base, w) + rest(w)
    return Estimator(
        base.name, theta=base.theta, min_particles=base.min_particles, _facts=facts, **rules
    )
