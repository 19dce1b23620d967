"""A learned prior's doubly reparametrised gradient (Bauer and Mnih 2021)."""

from typing import Any

import torch
from torch import Tensor
from torch import distributions as D

from aisle.inference.estimator import ImpossiblePairing
from aisle.inference.joint import Joint
from aisle.inference.latents import align_left
from aisle.inference.sampling import Proposal
from aisle.inference.surrogate import Term
from aisle.inference.transforms import transformed


def prior_terms(
    joint: Any, q: Proposal, z: Tensor, v: Tensor, second_pass: list[Term], regularised: bool
) -> list[Term]:
    """Swap βv ∇ log p(z) for a path through z, as if the prior had drawn it.

    The path's coefficient is βv [∇_z log q − ∇_z log p + (1 − v) ∇_z log w]. `second_pass` already
    holds βv (v − 1) ∇_z log γ.
    """
    if not isinstance(joint, Joint) or not isinstance(z, Tensor):
        raise ImpossiblePairing(
            "iwae_gdreg needs an aisle.Joint, with a prior over one tensor. Or use iwae_dreg."
        )
    if regularised:
        raise ImpossiblePairing("iwae_gdreg holds for standard weights only. Use iwae_dreg.")
    if not transformed() and hasattr(q, "support") and _support(q) != _support(joint.prior):
        raise ImpossiblePairing(
            "iwae_gdreg needs a proposal with the prior's support. Use iwae_dreg."
        )
    z, beta, weight = z.detach(), joint.beta, align_left(v, z)
    slope_q, slope_p = (
        torch.func.grad(lambda y, d=d: d.log_prob(y).sum())(z) for d in (q, joint.prior)
    )
    coefficient = beta * weight * ((1 - beta * (1 - weight)) * slope_q - slope_p)
    for term in second_pass:
        coefficient = coefficient - term.coefficient
    return [
        Term(joint.prior.log_prob(z), -beta * v),
        Term(_redrawn(joint.prior, z), coefficient.detach()),
    ]


def _support(distribution: Any) -> str:
    support = distribution.support
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    return repr(support)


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
