"""Estimators from the literature, and those made from another with groups, sleep or a β.

With c the derivative of an objective in l = log w, its plain form has t = p = c and s = −c. Its
doubly reparametrised (DReG) form has the same mean, with p = c − ∂c/∂l and s = 0.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from aisle.inference.checks import check_count, check_number
from aisle.inference.estimators.base import (
    Estimator,
    ImpossiblePairing,
    Rule,
    Trait,
    evaluate,
    groups_of,
    has,
    is_original,
    multiples_of,
    theta_of,
)
from aisle.inference.estimators.table import find_estimator
from aisle.inference.latents import Latents, detached
from aisle.inference.protocols import Proposal
from aisle.inference.weights import (
    Weights,
    log_mean_of,
    log_sum_of_others,
    quick_exp,
    quick_normalise,
    tempered_shares,
)

_ONE_OBJECTIVE: tuple[Trait, ...] = ("one_objective",)


def grouped(estimator: str | Estimator, groups: int) -> Estimator:
    """For φ, the mean of any estimator over equal groups of the particles. θ uses them all."""
    base = find_estimator(estimator)
    check_count("groups", groups)
    if has(base, "redraws_prior"):
        raise ValueError(f"{base.name} cannot be grouped. Group iwae_dreg instead.")
    objective = _objective_of(base)
    return Estimator(
        f"grouped({base.name}, {groups})",
        theta=base.theta,
        path=_by_group(lambda w: _path_of(base, w), groups) if base.needs_rsample else None,
        score=base.score and _by_group(base.score, groups),
        min_particles=groups * base.min_particles,
        _traits=_traits_among(base, "plain", "coupled"),
        _multiples=(*[groups * groups_of(base)] * 3, multiples_of(base)[3]),
        _own_objective=objective and _by_group(objective, groups),
    )


def piwae(groups: int, dreg: bool = False) -> Estimator:
    """The mean of the groups' bounds for φ, and the whole bound for θ (Rainforth et al. 2018)."""
    return replace(
        grouped("iwae_dreg" if dreg else "iwae", groups), name=_name("piwae", dreg, groups)
    )


def miwae(groups: int, dreg: bool = False) -> Estimator:
    """The mean of the IWAE bounds of equal groups of the particles (Rainforth et al. 2018)."""
    check_count("groups", groups)
    slope = _by_group(lambda w: w.normalised, groups)
    estimator = _ascending("miwae", groups, slope, dreg, over_slope=lambda w: groups * slope(w))
    return replace(estimator, _multiples=(1, groups, groups if dreg else 1, groups))


def ciwae(beta: float, dreg: bool = False) -> Estimator:
    """β times the ELBO, plus 1 − β times the IWAE bound (Rainforth et al. 2018)."""
    _check_range("beta", beta, 0, 1)

    def slope(w: Weights) -> Tensor:
        return beta / w.K + (1 - beta) * w.normalised

    def over_slope(w: Weights) -> Tensor:
        v = w.normalised
        return (beta / w.K + (1 - beta) * v * v) / slope(w) if beta else v

    return _ascending("ciwae", beta, slope, dreg, over_slope=over_slope)


def vr_iwae(alpha: float, dreg: bool = False) -> Estimator:
    """The Rényi bound log mean w^(1−α) / (1 − α) (Daudel et al. 2023). α = 1 is the ELBO."""
    _check_range("alpha", alpha, -math.inf, 1)

    def slope(w: Weights) -> Tensor:
        return tempered_shares(w, 1 - alpha)

    return _ascending(
        "vr_iwae", alpha, slope, dreg, over_slope=lambda w: alpha + (1 - alpha) * slope(w)
    )


def jackknife(dreg: bool = False) -> Estimator:
    """K log Ẑ − (K − 1) × the mean leave-one-out log Ẑ (Nowozin 2018), which is not a bound."""

    def moment(power: int) -> Rule:
        def rule(w: Weights) -> Tensor:
            own = power * w.log_normalised
            others = log_sum_of_others(-power * log_sum_of_others(w.log_normalised))
            left_out = quick_exp(own + others).masked_fill(own.isneginf(), 0)
            return w.K * quick_exp(own) - (1 - 1 / w.K) * left_out

        return rule

    estimator = _ascending("jackknife", None, moment(1), dreg, path=moment(2))
    # It cancels the bias of independent draws.
    traits = tuple(trait for trait in estimator._traits if trait != "coupled")
    return replace(estimator, min_particles=2, _traits=traits)


def dreg_alpha(alpha: float) -> Estimator:
    """From iwae_dreg at α = 0 to rws_dreg at α = 1 (Tucker et al. 2019)."""
    _check_range("alpha", alpha, 0, 1)

    def over_weight(w: Weights) -> Tensor:
        return alpha * quick_exp(log_sum_of_others(w.log_normalised)) + (1 - alpha) * w.normalised

    traits = _ONE_OBJECTIVE if alpha == 0 else ()
    return Estimator(f"dreg_alpha({alpha:g})", path_over_weight=over_weight, _traits=traits)


def ovis(gamma: float = 0) -> Estimator:
    """A score estimator of the IWAE bound, unbiased only at γ = 0 (Liévin et al. 2020)."""
    _check_range("gamma", gamma, 0, 1)

    def score(w: Weights) -> Tensor:
        rest = log_sum_of_others(w.log_normalised)
        # Where no other weight is above zero there is no baseline, as in vimco.
        signal = torch.where(rest.isneginf(), log_mean_of(w), -rest)
        return signal - (1 - gamma) * w.normalised + gamma * math.log(1 - 1 / w.K)

    traits = _ONE_OBJECTIVE if gamma == 0 else ()
    return Estimator(f"ovis({gamma:g})", score=score, min_particles=2, _traits=traits)


def tvo(partition: Sequence[float]) -> Estimator:
    """The thermodynamic objective (Masrani et al. 2019), on points that rise from 0 to 1."""
    points = list(partition) if isinstance(partition, Sequence) else []
    if points[:1] != [0] or points[-1] != 1 or any(a >= b for a, b in pairwise(points)):
        raise ValueError(
            f"partition must rise from 0 to 1, such as [0, 0.1, 1], not {partition!r}."
        )
    intervals = [(left, right - left) for left, right in pairwise(points)]

    def rule(for_theta: bool) -> Rule:
        def coefficient(w: Weights) -> Tensor:
            total, log_v = (
                torch.zeros_like(w.log),
                w.log_normalised.masked_fill(w.log.isneginf(), 0),
            )
            for b, width in intervals:
                u = tempered_shares(w, b)
                centred = w.K / (w.K - 1) * (log_v - (u * log_v).sum(0))
                total = total + width * u * (
                    1 + b * centred if for_theta else (1 - b) * centred - 1
                )
            return total

        return coefficient

    return Estimator("tvo", theta=rule(True), score=rule(False), min_particles=2)


@dataclass(frozen=True)
class Sleep:
    """What `sleep` returns. Give its `wake` to `estimate`, and add its `loss` to that result's."""

    wake: Estimator
    share: float
    _share_in_wake: float = field(repr=False)

    def __post_init__(self) -> None:
        if self.share != self._share_in_wake:
            raise ValueError("The wake phase holds the share too. Call sleep() with the new one.")

    def loss(self, q: Proposal, z: Latents) -> Tensor:
        """The sleep phase's loss, for the model's draws (z, x) and q given that x. It equals 0."""
        surprise: Tensor = -self.share * q.log_prob(detached(z)).mean()
        return surprise - surprise.detach()


def sleep(wake: str | Estimator = "rws", share: float = 0.5) -> Sleep:
    """φ ascends `share` × log q(z | x) on the model's own draws (Bornschein and Bengio 2015).

    The rest of its gradient, and all of θ's, is the `wake` estimator's.
    """
    if isinstance(share, bool) or not isinstance(share, Real) or not 0 <= share <= 1:
        raise ValueError(f"share must be a number from 0 to 1, not {share!r}.")
    base = find_estimator(wake)
    if has(base, "redraws_prior"):
        raise ValueError(f"{base.name} cannot be mixed with sleep. Use iwae_dreg.")

    def rest(name: str) -> Rule | None:
        if getattr(base, name) is None:
            return None
        return lambda w: torch.mul(getattr(base, name)(w), 1 - share)

    awake = Estimator(
        f"sleep({base.name}, {share:g})",
        theta=base.theta,
        path=rest("path"),
        score=rest("score"),
        path_over_weight=rest("path_over_weight"),
        min_particles=base.min_particles,
        _traits=("wake", *_traits_among(base, "plain", "coupled", "moved")),
        _multiples=multiples_of(base),
    )
    return Sleep(awake, share, share)


def with_beta(base: Estimator, beta: float) -> Estimator:
    """The estimator of the same objective, once the explicit score in log w is scaled by β.

    With c the objective's derivative in log w, a path estimator becomes β (p, s) + (1 − β) (c, 0),
    and a score estimator's s gains (1 − β) c.
    """
    objective, score, over_weight = _objective_of(base), base.score, base.path_over_weight
    if objective is None:
        raise ImpossiblePairing(
            f"{base.name} follows a divergence from the posterior, so it has no β. Use an "
            "estimator of a bound, such as iwae_dreg, iwae, vimco or elbo."
        )

    def rest(w: Weights) -> Tensor:
        return (1 - beta) * objective(w)

    rules: dict[str, Any] = {}
    if score is not None:
        rules["score"] = lambda w: beta * score(w) if base.needs_rsample else score(w) + rest(w)
    if over_weight is not None and has(base, "one_objective"):
        rules["path_over_weight"] = lambda w: beta * over_weight(w) + (1 - beta)
    elif base.needs_rsample:
        rules["path"] = lambda w: beta * _path_of(base, w) + rest(w)
    traits = tuple(trait for trait in base._traits if has(base, trait) and trait != "elbo_at_one")
    return Estimator(
        base.name, theta=base.theta, min_particles=base.min_particles, _traits=traits, **rules
    )


def _ascending(
    name: str,
    argument: float | None,
    slope: Rule,
    dreg: bool,
    path: Rule | None = None,
    over_slope: Rule | None = None,
) -> Estimator:
    """The plain form for an objective with this `slope`, or the DReG form with this p."""
    name, traits = _name(name, dreg, argument), _ONE_OBJECTIVE
    if dreg:
        return Estimator(name, theta=slope, path=path, path_over_weight=over_slope, _traits=traits)
    return Estimator(
        name,
        theta=slope,
        path_over_weight=lambda w: torch.ones_like(w.log),
        score=lambda w: -slope(w),
        _traits=(*traits, "plain", "unscaled", "coupled"),
    )


def _traits_among(estimator: Estimator, *traits: Trait) -> tuple[Trait, ...]:
    return tuple(trait for trait in traits if has(estimator, trait))


def _path_of(estimator: Estimator, weights: Weights) -> Tensor:
    """p, for an estimator that needs rsample."""
    if estimator.path_over_weight is not None:
        return evaluate(estimator.path_over_weight, weights) * theta_of(estimator, weights)
    assert estimator.path is not None
    return evaluate(estimator.path, weights)


def _objective_of(base: Estimator) -> Rule | None:
    """The derivative in log w of the objective that φ ascends, if there is one."""
    if has(base, "one_objective"):
        return partial(theta_of, base)
    return base._own_objective if is_original(base) else None


def _by_group(rule: Rule, groups: int) -> Rule:
    """The rule's mean over runs of consecutive particles, each treated as an observation."""

    def mean_over_groups(w: Weights) -> Tensor:
        split = quick_normalise(w.log.unflatten(0, (groups, -1)).transpose(0, 1))
        return evaluate(rule, split).transpose(0, 1).flatten(0, 1) / groups

    return mean_over_groups


def _name(name: str, dreg: bool, argument: float | None) -> str:
    if not isinstance(dreg, bool):
        raise TypeError(f"dreg must be True or False, not {dreg!r}.")
    return name + ("_dreg" if dreg else "") + ("" if argument is None else f"({argument:g})")


def _check_range(name: str, value: float, low: float, high: float) -> None:
    check_number(name, value)
    if not (low <= value <= high and math.isfinite(value)):
        raise ValueError(f"{name} must be from {low:g} to {high:g}, not {value}.")
