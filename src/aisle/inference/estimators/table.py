"""The estimators that have a name: their rules, and what each can do."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from aisle.inference.estimators.base import Estimator, ImpossiblePairing, Trait, has, rules_of
from aisle.inference.weights import Weights, log_mean_of, log_sum_of_others

_ANY_DRAWS: tuple[Trait, ...] = ("sequence", "hierarchy", "mixture", "labels", "coupled")
TRAITS: dict[str, tuple[Trait, ...]] = {
    "iwae": (*_ANY_DRAWS, "unscaled", "one_objective", "plain", "autograd"),
    "aisle_kl": (*_ANY_DRAWS, "unscaled", "elbo_at_one"),
    "iwae_stl": (*_ANY_DRAWS, "unscaled", "elbo_at_one"),
    "iwae_dreg": ("hierarchy", "labels", "one_objective"),
    "iwae_gdreg": ("one_objective", "redraws_prior"),
    "rws": (*_ANY_DRAWS, "moved"),
    "rws_dreg": ("labels",),
    "aisle_kl_norep": (*_ANY_DRAWS, "moved"),
    "aisle_chi2": ("own_divergence", "coupled"),
    "aisle_chi2_norep": ("own_divergence", "coupled"),
    "exclusive_kl": ("elbo", "elbo_at_one", "coupled"),
    "elbo": ("hierarchy", "elbo", "elbo_at_one", "one_objective", "unscaled", "coupled"),
    "reinforce": ("labels", "one_objective"),
    "vimco": ("labels", "one_objective"),
}


class QuadraticForm(NamedTuple):
    """With (a, b) = coefficients(K) and u = a·v + b·v²: p = path_sign·u and s = score_sign·u."""

    coefficients: Callable[[int], tuple[float, float]]
    path_sign: int
    score_sign: int


def _quadratic(
    name: str, coefficients: Callable[[int], tuple[float, float]], path: int = 0, score: int = 0
) -> tuple[Estimator, QuadraticForm]:
    def over_weight(sign: int, weights: Weights) -> Tensor:
        a, b = (sign * c for c in coefficients(weights.K))
        v = weights.normalised
        if a * b >= 0:
            return a + b * v
        # 1 − v cancels as v nears 1. The sum of the other weights does not.
        rest = v.masked_fill(v > 0.75, 0).sum(0)
        return torch.where(v > 0.75, (a + b) - b * rest, a + b * v)

    estimator = Estimator(
        name,
        path_over_weight=(lambda w: over_weight(path, w)) if path else None,
        score=(lambda w: over_weight(score, w) * w.normalised) if score else None,
        _traits=TRAITS[name],
    )
    return estimator, QuadraticForm(coefficients, path, score)


# The paper's nine.
_FORMS = (
    _quadratic("iwae", lambda K: (1, 0), path=1, score=-1),
    _quadratic("iwae_stl", lambda K: (1, 0), path=1),
    _quadratic("iwae_dreg", lambda K: (0, 1), path=1),
    _quadratic("rws", lambda K: (1, 0), score=1),
    _quadratic("rws_dreg", lambda K: (1, -1), path=1),
    _quadratic("aisle_kl", lambda K: (1, 0), path=1),
    _quadratic("aisle_kl_norep", lambda K: (1, 0), score=1),
    _quadratic("aisle_chi2", lambda K: (0, 2 * K), path=1),
    _quadratic("aisle_chi2_norep", lambda K: (0, K), score=1),
)
TABLE = tuple(estimator for estimator, _ in _FORMS)


def quadratic_form(estimator: Estimator) -> QuadraticForm | None:
    """The form of the one of the nine that has these very rules, if there is one."""
    return next((form for known, form in _FORMS if rules_of(known) == rules_of(estimator)), None)


def _equal_shares(w: Weights) -> Tensor:
    return torch.full_like(w.log, 1 / w.K)


def _vimco_score(w: Weights) -> Tensor:
    """log Ẑ − v, less log Ẑ with w_k set to the others' geometric mean (Mnih and Rezende 2016)."""
    log_sum = log_sum_of_others(w.log_normalised)
    log_product = _sum_of_others(w.log_normalised)
    # The weights are normalised, so this is the baseline less log Ẑ.
    relative_baseline = torch.logaddexp(log_sum, log_product / (w.K - 1))
    return torch.where(log_sum.isneginf(), log_mean_of(w), -relative_baseline) - w.normalised


def _named(name: str, **rules: Any) -> Estimator:
    return Estimator(name, _traits=TRAITS[name], **rules)


_OTHERS = (
    _named("exclusive_kl", path=_equal_shares, _own_objective=_equal_shares),
    _named("elbo", theta=_equal_shares, path_over_weight=lambda w: torch.ones_like(w.log)),
    _named("reinforce", score=lambda w: log_mean_of(w) - w.normalised),
    _named("vimco", score=_vimco_score, min_particles=2),
)
ESTIMATORS: dict[str, Estimator] = {e.name: e for e in (*TABLE, *_OTHERS)}
GDREG = _named("iwae_gdreg", path=lambda w: w.normalised**2)  # apart: it needs an aisle.Joint


def find_estimator(estimator: str | Estimator) -> Estimator:
    if isinstance(estimator, Estimator):
        return estimator
    if not isinstance(estimator, str):
        raise TypeError(f"estimator must be a name or an aisle.Estimator, not {estimator!r}.")
    if estimator == GDREG.name:
        return GDREG
    if estimator not in ESTIMATORS:
        raise ValueError(
            f"Unknown estimator {estimator!r}. Choose from {', '.join(ESTIMATORS)}, {GDREG.name}."
        )
    return ESTIMATORS[estimator]


def find_valid(estimator: str | Estimator, draws: Trait, complaint: str) -> Estimator:
    """The estimator, if it is valid on these draws. Otherwise this raises `ImpossiblePairing`."""
    rule = find_estimator(estimator)
    if not has(rule, draws):
        valid = [name for name, traits in TRAITS.items() if draws in traits]
        use = "Use the built-in" if rule.name in valid else "Use"  # a user's own may share a name
        cure = f"{use} {', '.join(valid)}."
        if _is_users(rule) and has(replace(rule, independent=False), draws):
            cure += " If your rule holds on such particles, give its Estimator independent=False."
        raise ImpossiblePairing(f"{rule.name} {complaint}. {cure}")
    return rule


def _is_users(estimator: Estimator) -> bool:
    rules = filter(None, rules_of(estimator))
    return any(not getattr(rule, "__module__", "aisle.").startswith("aisle.") for rule in rules)


def _sum_of_others(values: Tensor) -> Tensor:
    """Sum the particles on each side of k. Taking k out of a total would cancel badly."""
    if values.device.type != "cpu" and values[0].numel() == 1:
        # CUDA scans a lone column in no fixed order, and each of several in order.
        return _sum_of_others(torch.stack([values, values], -1))[..., 0]
    edge = torch.zeros_like(values[:1])
    before = torch.cat([edge, values[:-1].cumsum(0)])
    return before + torch.cat([values[1:].flip(0).cumsum(0).flip(0), edge])
