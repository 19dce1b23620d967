"""A mixture proposal that draws equally many particles from each of its components."""

import math
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor

from aisle.inference.checks import check_proposal
from aisle.inference.drawing import Composite
from aisle.inference.estimators.base import Estimator, ImpossiblePairing, Trait, has
from aisle.inference.estimators.table import find_valid
from aisle.inference.latents import Latents, map_tensors, tensors_in
from aisle.inference.proposals.precision import full_precision
from aisle.inference.protocols import Draw, Proposal, Shape
from aisle.inference.surrogate import Term
from aisle.inference.torch_compat import is_traced, validates
from aisle.inference.weights import Weights, log_ratio


class Stratified(Composite):
    """A mixture of proposals, which draws equally from each. K is the total number of particles.

    Args:
        components: the proposals, all of one shape.
        logits: of the mixture's shares, with shape (*batch, components). None makes them equal.
        labelled: z is (the component's number, its draw), which sums over a label.

    Example:
        >>> from torch.distributions import Normal
        >>> q = Stratified(Normal(torch.zeros(3), 1.0), Normal(torch.ones(3), 1.0), labelled=True)
        >>> q.sample((4,))[0][:, 0]
        tensor([0, 0, 1, 1])
    """

    def __init__(
        self, *components: Proposal, logits: Tensor | None = None, labelled: bool = False
    ) -> None:
        if not components or any(isinstance(c, Stratified) for c in components):
            raise ValueError("Give Stratified one or more components, none of them Stratified.")
        for component in components:
            check_proposal(component)
        if logits is not None and (
            not isinstance(logits, Tensor) or logits.shape[-1:] != (len(components),)
        ):
            raise ValueError(f"logits must be a tensor of shape (*batch, {len(components)}).")
        self.components = [full_precision(component) for component in components]
        self.logits, self.labelled = logits, labelled
        self._validate_args = validates(components[0])

    def log_prob(self, z: Latents) -> Tensor:
        """The mixture's density. With labels, z must be in the order in which it was drawn."""
        density = self.weighing_density(z)
        return density + self.log_shares(density) if self.labelled else density

    def draw_parts(self, draw: Draw, shape: Shape) -> Latents:
        M = len(self.components)
        if len(shape) != 1 or shape[0] % M:
            raise ImpossiblePairing(
                f"Stratified draws equally from its {M} components, so K must be a multiple of "
                f"{M}. It is a whole proposal, and cannot be a layer of one."
            )
        draws = [tensors_in(first := draw(self.components[0], (shape[0] // M,)))]
        draws += [tensors_in(draw(c, (shape[0] // M,))) for c in self.components[1:]]
        if len({tuple(part.shape for part in parts) for parts in draws}) > 1:
            raise ValueError(
                "Stratified's components must all draw the same shape. Expand them to the batch."
            )
        joined = iter([torch.cat(parts) for parts in zip(*draws, strict=True)])
        z = map_tensors(lambda _: next(joined), first)
        if not self.labelled:
            return z
        with torch.no_grad():
            batch = self.components[0].log_prob(first).shape[1:]
        return self._labels(torch.Size((*shape, *batch)), draws[0][0].device), z

    def weighing_density(self, z: Latents) -> Tensor:
        """The log q in a particle's weight. With labels the shares π cancel, so it omits them."""
        M = len(self.components)
        if not self.labelled:
            densities = torch.stack([component.log_prob(z) for component in self.components], -1)
            shares = -math.log(M) if self.logits is None else self.logits.log_softmax(-1)
            return (densities + shares).logsumexp(-1)
        label, latent = z
        if (
            label.is_cpu
            and not is_traced()
            and not torch.equal(label, self._labels(label.shape, label.device))
        ):
            raise ValueError("Stratified.log_prob takes labelled draws in the order of its own.")
        each = len(label) // M
        own = [map_tensors(itemgetter(slice(m * each, (m + 1) * each)), latent) for m in range(M)]
        return torch.cat([c.log_prob(part) for c, part in zip(self.components, own, strict=True)])

    def log_shares(self, like: Tensor) -> Tensor:
        """log π of each particle's own component, in the shape (K, *batch) of `like`."""
        M = len(self.components)
        if self.logits is None:
            return torch.full_like(like, -math.log(M))
        shares = self.logits.log_softmax(-1).expand(*like.shape[1:], M).movedim(-1, 0)
        return shares[:, None].expand(M, len(like) // M, *like.shape[1:]).flatten(0, 1)

    def _labels(self, shape: torch.Size, device: torch.device) -> Tensor:
        labels = torch.arange(shape[0], device=device) // max(1, shape[0] // len(self.components))
        return labels.view(-1, *[1] * (len(shape) - 1)).expand(shape)


def count_strata(q: Proposal) -> int:
    return len(q.components) if isinstance(q, Stratified) else 1


def weighing_density(q: Proposal) -> Any:
    """The function of z that gives the log q in a particle's weight."""
    return q.weighing_density if isinstance(q, Stratified) else q.log_prob


def weigh(q: Proposal, log_gamma: Tensor, log_q: Tensor, beta: float = 1.0) -> Tensor:
    """log γ − β log q. A stratum's draws count for its share π, and not for 1 / M."""
    log_weights = log_ratio(log_gamma, log_q if beta == 1 else beta * log_q)
    if not isinstance(q, Stratified):
        return log_weights
    power = 1 - beta if q.labelled else 1
    shares = power * q.log_shares(log_weights).detach() if power else 0
    return log_weights + (shares + math.log(len(q.components)))


def check_strata(q: Proposal, estimator: Estimator, regularised: bool) -> None:
    """Refuse an estimator or weights that are biased on stratified draws."""
    if not isinstance(q, Stratified):
        return
    if regularised and q.logits is not None:
        raise ImpossiblePairing(
            "Regularised weights would flatten the logits too. Use standard ones."
        )
    draws: Trait = "labels" if q.labelled else "mixture"
    find_valid(estimator, draws, "is not known to be valid on these stratified draws")


def share_terms(q: Proposal, estimator: Estimator, weights: Weights, beta: float) -> list[Term]:
    """The gradient of the shares π, a multiple of Σ v ∇ log π, which no draw carries."""
    # Without labels, the mixture's own score holds it.
    if not isinstance(q, Stratified) or not (q.labelled or estimator.needs_rsample):
        return []
    factor = 1 - beta if q.labelled and has(estimator, "one_objective") else 1.0
    return [Term(q.log_shares(weights.log), factor * weights.normalised)] if factor else []
