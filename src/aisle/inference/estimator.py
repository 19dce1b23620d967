"""What an estimator is: a rule for two coefficients of each particle."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass

from torch import Tensor

from aisle.inference.weights import Weights

Rule = Callable[[Weights], Tensor]


class ImpossiblePairing(ValueError):
    """The estimator cannot work with this proposal or this number of particles."""


@dataclass(frozen=True)
class Estimator:
    """The φ-gradient Σ_k (p_k · path_k + s_k · score_k).

    path_k is the gradient of log w through the draw z_k alone, and score_k is ∇ log q(z_k) with
    z_k held fixed. Each rule maps `Weights` to a tensor of shape (K, *batch); None stands for 0.

    Attributes:
        name: the name that messages show.
        path: the rule for p. It costs a second backward pass through `log_joint`.
        score: the rule for s.
        path_over_weight: the rule for p / v, in place of `path`. Give this form when it is
            bounded as v → 0: it needs one backward pass.
        min_particles: the smallest K that the rules allow.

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
    min_particles: int = 1

    def __post_init__(self) -> None:
        rules = [r for r in (self.path, self.score, self.path_over_weight) if r is not None]
        if not rules:
            raise ValueError(f"Estimator {self.name!r} needs path, path_over_weight or score.")
        if not all(map(callable, rules)):
            raise TypeError(f"Each rule of estimator {self.name!r} must be a function of Weights.")
        if self.path is not None and self.path_over_weight is not None:
            raise ValueError(f"Give estimator {self.name!r} path or path_over_weight, not both.")

    @property
    def needs_rsample(self) -> bool:
        """Whether the gradient flows through the draws."""
        return self.path is not None or self.path_over_weight is not None
