"""What an estimator is: a rule for three coefficients of each particle."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from typing import Literal

import torch
from torch import Tensor

from aisle.inference.torch_compat import is_traced
from aisle.inference.weights import Weights

Rule = Callable[[Weights], Tensor]


class ImpossiblePairing(ValueError):
    """The estimator cannot work with this proposal or this number of particles."""


# What is proved of a built-in estimator. `table.TRAITS` says which has which.
Trait = Literal[
    "one_objective",  # θ and φ both get an unbiased gradient of one objective F(log w)
    "plain",  # it is autograd of an objective, so p + s = 0, and log q is needed at the draw only
    "autograd",  # it is autograd of log Ẑ itself
    "unscaled",  # p = t, so the gradient through z needs no scaling
    "elbo",  # φ ascends the ELBO
    "elbo_at_one",  # at K = 1 it is unbiased for the ELBO's gradient
    "redraws_prior",  # the prior's gradient is doubly reparametrised too
    "wake",  # it is only a part of φ's gradient, beside a sleep phase
    "own_divergence",  # φ descends a divergence from the posterior other than a KL
    "sequence",  # it is valid on a particle filter,
    "hierarchy",  # on two levels,
    "mixture",  # on stratified draws from a mixture,
    "labels",  # on stratified draws with labels,
    "coupled",  # on antithetic and Sobol draws,
    "moved",  # and on retained and annealed particles
]


@dataclass(frozen=True)
class Estimator:
    """An estimator of your own, as rules for each particle's three coefficients p, s and t.

    The proposal's gradient is Σ (p · path + s · score), and the model's is Σ t ∇ log p(z, x), over
    the particles. `path` is the gradient of log w through the draw z alone, and `score` is
    ∇ log q(z) with z held fixed. Each rule maps `Weights` to a tensor of shape (K, *batch).
    A built-in estimator in which `dataclasses.replace` changes a rule counts as your own.

    Attributes:
        name: the name that messages show.
        path: the rule for p, or None for 0. It costs a second backward pass through `log_joint`.
        score: the rule for s, or None for 0.
        path_over_weight: the rule for p / t, in place of `path`. Give this form when it is
            bounded as t → 0: it needs one backward pass.
        theta: the rule for t, or None for the normalised weight v.
        min_particles: the smallest K that the rules allow.
        independent: False declares that the rules hold for particles that depend on one another.
            They may then go with antithetic and Sobol draws. Without a path, they may also go with
            the other samplers and with a particle filter, whose final weights they get.

    Example:
        >>> dreg = Estimator("my_dreg", path_over_weight=lambda w: w.normalised)
        >>> dreg.needs_rsample
        True
    """

    name: str
    _: KW_ONLY
    path: Rule | None = None
    score: Rule | None = None
    path_over_weight: Rule | None = None
    theta: Rule | None = None
    min_particles: int = 1
    independent: bool = True
    _traits: tuple[Trait, ...] = field(default=(), repr=False)
    # For path, score, path_over_weight and theta, the number of which K must be a multiple.
    _multiples: tuple[int, ...] = field(default=(1, 1, 1, 1), repr=False)
    # Where φ ascends another objective than θ does, that objective's derivative in log w.
    _own_objective: Rule | None = field(default=None, repr=False)
    # The rules of which the above was proved. `dataclasses.replace` carries them to a copy.
    _proved: tuple[Rule | None, ...] = field(default=(), repr=False, compare=False)

    def __post_init__(self) -> None:
        rules = [r for r in (self.path, self.score, self.path_over_weight) if r is not None]
        if not rules:
            raise ValueError(f"Estimator {self.name!r} needs path, path_over_weight or score.")
        if not all(rule is None or callable(rule) for rule in (*rules, self.theta)):
            raise TypeError(f"Each rule of estimator {self.name!r} must be a function of Weights.")
        if self.path is not None and self.path_over_weight is not None:
            raise ValueError(f"Give estimator {self.name!r} path or path_over_weight, not both.")
        if not self._proved:
            object.__setattr__(self, "_proved", rules_of(self))

    @property
    def needs_rsample(self) -> bool:
        """Whether the gradient flows through the draws."""
        return self.path is not None or self.path_over_weight is not None


def rules_of(estimator: Estimator) -> tuple[Rule | None, ...]:
    return estimator.path, estimator.score, estimator.path_over_weight, estimator.theta


def is_original(estimator: Estimator) -> bool:
    """Whether it still has the rules of which its traits were proved."""
    return estimator._proved == rules_of(estimator)


def has(estimator: Estimator, trait: Trait) -> bool:
    if not estimator.independent and trait in ("coupled", "moved", "sequence"):
        return trait == "coupled" or not estimator.needs_rsample
    is_role = trait in ("wake", "own_divergence")  # which stays when a rule is replaced
    return trait in estimator._traits and (is_role or is_original(estimator))


def multiples_of(estimator: Estimator) -> tuple[int, ...]:
    """For each rule, the number of which K must be a multiple. A replaced rule takes any K."""
    triples = zip(estimator._multiples, estimator._proved, rules_of(estimator), strict=True)
    return tuple(multiple if old == new else 1 for multiple, old, new in triples)


def groups_of(estimator: Estimator) -> int:
    """K must be a multiple of this, which each of the rules' own numbers divides."""
    pairs = zip(multiples_of(estimator), rules_of(estimator), strict=True)
    return max([multiple for multiple, rule in pairs if rule is not None])


def check_particles(estimator: Estimator, K: int) -> None:
    name, least, groups = estimator.name, estimator.min_particles, groups_of(estimator)
    if least > K:
        raise ImpossiblePairing(f"{name} needs K of at least {least}, not {K}.")
    if K % groups:
        raise ImpossiblePairing(f"{name} needs K to be a multiple of its {groups} groups, not {K}.")


def coefficients(
    estimator: Estimator, weights: Weights
) -> tuple[Tensor, Tensor | None, Tensor | None, Tensor | None]:
    """t, p, s and p / t. Those for which the estimator has no rule are None."""
    rules = estimator.path, estimator.score, estimator.path_over_weight
    p, s, p_over_t = [None if rule is None else evaluate(rule, weights) for rule in rules]
    t = theta_of(estimator, weights)
    return t, p if p_over_t is None else p_over_t * t, s, p_over_t


def proposal_coefficients(
    estimator: Estimator, weights: Weights
) -> tuple[Tensor | None, Tensor | None]:
    """p and s alone, which spares t's rule where p does not need it."""
    if estimator.path_over_weight is not None:
        return coefficients(estimator, weights)[1:3]
    rules = estimator.path, estimator.score
    p, s = (None if rule is None else evaluate(rule, weights) for rule in rules)
    return p, s


def evaluate(rule: Rule, weights: Weights) -> Tensor:
    """The rule's coefficients: 0 where every weight is zero, and NaN where the weights are NaN."""
    coefficient = rule(weights)
    if not isinstance(coefficient, Tensor) or coefficient.shape != weights.log.shape:
        raise ValueError(
            f"An estimator's rule must return a tensor of shape {tuple(weights.log.shape)}, "
            f"not {tuple(coefficient.shape) if isinstance(coefficient, Tensor) else coefficient}."
        )
    v = weights.normalised
    # One finite log v clears its observation. Where that is free to read, it spares a slow pass.
    is_readable = coefficient.dtype == v.dtype and v.is_cpu and not is_traced()
    if is_readable and math.isfinite(weights.log_normalised[0].sum()):
        return coefficient.detach()
    return torch.where(weights.log.amax(0).isfinite(), coefficient.detach(), v)


def theta_of(estimator: Estimator, weights: Weights) -> Tensor:
    """The coefficient t of each particle in the model's gradient."""
    return weights.normalised if estimator.theta is None else evaluate(estimator.theta, weights)
