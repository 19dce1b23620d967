"""A joint density in two parts, for a β on the KL term and for a learned prior's gradient."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch import distributions as D

from aisle.inference.checks import check_number
from aisle.inference.estimators.base import ImpossiblePairing
from aisle.inference.latents import Latents, align_left, detached, tensors_in
from aisle.inference.protocols import (
    Density,
    Proposal,
    elementwise,
    is_density,
    is_layered_prior,
    support_of,
)
from aisle.inference.surrogate import Term
from aisle.inference.torch_compat import is_traced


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

    prior: Density
    log_likelihood: Callable[[Latents], Any]
    beta: float = 1.0

    def __post_init__(self) -> None:
        if not is_density(self.prior) or not callable(self.log_likelihood):
            raise TypeError("Joint takes a prior with log_prob, then a function of z.")
        check_number("beta", self.beta)
        if not 0 <= self.beta < math.inf:
            raise ValueError(f"beta must be 0 or more, not {self.beta}.")

    def __call__(self, z: Latents) -> Any:
        return add_prior(self, z, 1.0)


def add_prior(joint: Joint, z: Latents, beta: float) -> Any:
    """log p(x | z) + β log p(z), with whatever else `log_likelihood` returns."""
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


def prior_terms(
    joint: Joint | None,
    q: Proposal,
    z: Latents,
    v: Tensor,
    second_pass: list[Term],
    regularised: bool,
) -> list[Term]:
    """Swap βv ∇ log p(z) for a path through z, as if the prior had drawn it.

    The path's coefficient is βv [∇_z log q − ∇_z log p + (1 − v) ∇_z log w]. `second_pass` already
    holds βv (v − 1) ∇_z log γ. A prior over several tensors is a `LayeredPrior`, in
    which only a layer on which no other depends may have parameters.
    """
    if joint is None or not (isinstance(z, Tensor) or is_layered_prior(joint.prior)):
        raise ImpossiblePairing(
            "iwae_gdreg needs an aisle.Joint, with a prior over one tensor. Or use iwae_dreg."
        )
    if regularised:
        raise ImpossiblePairing("iwae_gdreg holds for standard weights only. Use iwae_dreg.")
    if not is_traced() and _supports_differ(q, joint.prior):
        raise ImpossiblePairing(
            "iwae_gdreg needs a proposal with the prior's support. Use iwae_dreg."
        )
    z, beta, prior = detached(z), joint.beta, joint.prior
    slopes_q, slopes_p = (
        tensors_in(torch.func.grad(lambda y, d=d: d.log_prob(y).sum())(z)) for d in (q, prior)
    )
    terms = [Term(prior.log_prob(z), -beta * v)]
    layers = prior.conditionals(z) if is_layered_prior(prior) else [prior]
    for i, (layer, part) in enumerate(zip(layers, tensors_in(z), strict=True)):
        weight = align_left(v, part)
        coefficient = beta * weight * ((1 - beta * (1 - weight)) * slopes_q[i] - slopes_p[i])
        coefficient = coefficient - second_pass[i].coefficient if second_pass else coefficient
        terms.append(Term(_redrawn(layer, part), coefficient.detach()))
    return terms


def _supports_differ(q: Density, prior: Density) -> bool:
    own, priors = elementwise(support_of(q)), elementwise(support_of(prior))
    return own is not None and priors is not None and repr(own) != repr(priors)


def _redrawn(prior: Any, z: Tensor) -> Tensor:
    """z again, as the prior's function of the noise that gives it."""
    if type(prior) is D.Independent:
        return _redrawn(prior.base_dist, z)
    if type(prior) in (D.Normal, D.Laplace, D.Cauchy):
        return prior.loc + prior.scale * ((z - prior.loc) / prior.scale).detach()
    if type(prior) is D.MultivariateNormal:
        noise = torch.linalg.solve_triangular(
            prior.scale_tril, (z - prior.loc)[..., None], upper=False
        )
        return prior.loc + (prior.scale_tril @ noise.detach())[..., 0]
    if isinstance(prior, D.TransformedDistribution):
        transform = D.ComposeTransform(prior.transforms)
        return transform(_redrawn(prior.base_dist, transform.inv(z).detach()).clone())
    raise ImpossiblePairing(
        f"iwae_gdreg cannot invert a {type(prior).__name__} prior's draws. It knows Normal, "
        "Laplace, Cauchy, MultivariateNormal and their transforms. Use iwae_dreg."
    )
