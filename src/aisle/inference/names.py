"""The estimators that can be asked for by name."""

from aisle.inference.baselines import REINFORCE, VIMCO
from aisle.inference.divergences import EXCLUSIVE_KL
from aisle.inference.estimator import Estimator, Facts
from aisle.inference.quadratic import TABLE

GDREG = Estimator(
    "iwae_gdreg",
    path=lambda w: w.normalised**2,
    _facts=Facts(one_objective=True, redraws_prior=True),
)

ESTIMATORS: dict[str, Estimator] = {e.name: e for e in (*TABLE, EXCLUSIVE_KL, REINFORCE, VIMCO)}


def find_estimator(estimator: str | Estimator) -> Estimator:
    if isinstance(estimator, Estimator):
        return estimator
    if not isinstance(estimator, str):
        raise TypeError(f"estimator must be a name or an aisle.Estimator, not {estimator!r}.")
    if estimator == GDREG.name:  # apart from the rest, which need no aisle.Joint
        return GDREG
    if estimator not in ESTIMATORS:
        raise ValueError(
            f"Unknown estimator {estimator!r}. Choose from {', '.join(ESTIMATORS)}, {GDREG.name}."
        )
    return ESTIMATORS[estimator]
