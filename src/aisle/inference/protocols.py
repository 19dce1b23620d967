"""The contracts of a joint density and of a proposal, and the functions that read them.

A proposal needs `log_prob`, and `rsample` or `sample`. Every torch distribution has those. These
members are optional, and this file alone asks whether a proposal has them:

    has_rsample   False if its `rsample` is there but cannot be used
    support       a torch constraint; annealing takes a proposal without one to cover all numbers
    mean          for counting active units, which are otherwise found by sampling
    base_dist     the distribution that it wraps, as in `Independent`
    named_parts   if it draws a dict: for each name, something with that entry's fixed `support`
    runs_each_particle   True if it and its model are run for one particle at a time

A proposal that is made of others, such as `Layered`, subclasses `drawing.Composite`.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol, TypeGuard

import torch
from torch import Tensor

from aisle.inference.latents import Latents

Shape = tuple[int, ...]
# Maps z, with tensors of shape (K, *batch, *event), to log p(z, x) of shape (K, *batch).
LogJoint = Callable[[Latents], Any]


class Density(Protocol):
    def log_prob(self, z: Latents, /) -> Tensor:
        """The log-density of any z, of shape (K, *batch). It is deterministic."""


class Sampled(Density, Protocol):
    def sample(self, shape: torch.Size, /) -> Latents:
        """Draws whose tensors have shape (*shape, *batch, *event)."""


class Reparametrised(Density, Protocol):
    def rsample(self, shape: torch.Size, /) -> Latents:
        """Continuous draws, as differentiable functions of the parameters and of fixed noise."""


Proposal = Sampled | Reparametrised
Draw = Callable[[Proposal, Shape], Latents]


class Batched(Density, Protocol):
    """A step of a particle filter, which must tell its batch before it is drawn."""

    @property
    def batch_shape(self) -> torch.Size: ...


class LayeredPrior(Density, Protocol):
    """A prior over several tensors, as iwae_gdreg needs it."""

    def conditionals(self, z: Latents, /) -> Sequence[Density]:
        """Each tensor's distribution, given the others that it depends on."""


def is_density(value: object) -> TypeGuard[Density]:
    return hasattr(value, "log_prob")


def is_proposal(value: object) -> TypeGuard[Proposal]:
    return is_density(value) and (hasattr(value, "rsample") or hasattr(value, "sample"))


def is_batched(value: object) -> TypeGuard[Batched]:
    return is_density(value) and hasattr(value, "batch_shape")


def is_layered_prior(prior: Density) -> TypeGuard[LayeredPrior]:
    return hasattr(prior, "conditionals")


def has_rsample(q: Density) -> TypeGuard[Reparametrised]:
    return getattr(q, "has_rsample", hasattr(q, "rsample"))


def only_samples(q: Density) -> TypeGuard[Sampled]:
    """Whether q has `sample`, and does not claim `has_rsample`."""
    return not getattr(q, "has_rsample", not hasattr(q, "sample"))


def runs_each_particle(q: Density) -> bool:
    return getattr(q, "runs_each_particle", False)


def support_of(q: Density) -> Any:
    """The distribution's support, or None if it declares none."""
    try:
        return q.support  # type: ignore[attr-defined]
    except (AttributeError, NotImplementedError):
        return None


def mean_of(q: Density) -> Tensor | None:
    """The distribution's mean, or None if it gives none."""
    try:
        return q.mean  # type: ignore[attr-defined]
    except (AttributeError, NotImplementedError):
        return None


def named_parts(q: Density) -> Mapping[str, Any] | None:
    """What tells the support of each entry of the dict that q draws, or None."""
    return q.named_parts if hasattr(type(q), "named_parts") else None  # type: ignore[attr-defined]


def elementwise(support: Any) -> Any:
    """A support without the event axes that `Independent` gave it."""
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    return support


def with_bases(q: Density) -> list[Any]:
    """q, and then each distribution that it wraps, from the outside in."""
    chain: list[Any] = [q]
    while hasattr(chain[-1], "base_dist"):
        chain.append(chain[-1].base_dist)
    return chain


def is_straight_through(q: Density) -> bool:
    """Whether q's draws are discrete, whatever its `rsample` claims."""
    return any(getattr(support_of(each), "is_discrete", False) for each in with_bases(q))


def rounds_its_draws(q: Density) -> str | None:
    """The name of a relaxed distribution within q that rounds its draws, as two of Pyro's do."""
    for each in with_bases(q):
        names = [kind.__name__ for kind in type(each).__mro__]
        if any("StraightThrough" in name for name in names) and not is_straight_through(each):
            return names[0]
    return None
