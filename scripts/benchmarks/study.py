"""The benchmarks' problems: by default the correlated model with aisle_kl and Adam, and N = 25."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import torch

from aisle.inference.estimators.base import Estimator
from aisle.inference.estimators.table import find_estimator
from aisle.inference.regularisation import Regularisation
from aisle.models.gaussian import Gaussian
from aisle.proposals.affine import Affine
from aisle.training.engines.base import Engine
from aisle.training.optimisers import OptimiserChoice
from aisle.training.problem import Problem
from aisle.training.schedules import StepSize

N = 25
ESTIMATORS = ("aisle_kl", "iwae", "aisle_chi2", "aisle_kl_norep", "aisle_chi2_norep", "rws_dreg")


def study_problem(
    D: int = 3,
    K: int = 7,
    replicates: int = 5,
    *,
    estimator: str | Estimator = "aisle_kl",
    optimiser: str = "adam",
    correlated: bool = True,
    ess_target: float | None = None,
    batch_size: int = N,
    single: bool = False,
    device: Any = "cpu",
) -> Problem:
    model = Gaussian(D, replicates, 0, 0.95, 0.95) if correlated else Gaussian(D, replicates, 0)
    model.fit_mean(x := model.simulate(N, 0))
    dtype, size = torch.float32 if single else torch.float64, StepSize(1.0, "inverse_sqrt")
    return Problem(
        model.to(device, dtype),
        Affine(D, replicates, 0).to(device, dtype),
        x.to(device, dtype),
        find_estimator(estimator),
        Regularisation(ess_target),
        K=K,
        steps=10_000,
        batch_size=batch_size,
        seed=0,
        optimiser_choice=OptimiserChoice(optimiser),
        phi=size,
        theta=size,
        replicates=replicates,
    )


def grid_group(D: int, K: int, replicates: int, single: bool = False) -> list[Problem]:
    """The 48 cells of the paper's grid that have this D and K."""
    axes = itertools.product(ESTIMATORS, ("adam", "sga"), (True, False), (None, 0.8))
    return [
        study_problem(
            D, K, replicates, estimator=e, optimiser=o, correlated=c, ess_target=t, single=single
        )
        for e, o, c, t in axes
    ]


def stepper(engines: Sequence[Engine], steps: int, first: int = 0) -> Callable[[], None]:
    starts = itertools.count(first, steps)
    return lambda: engines[0].advance(engines, range(at := next(starts), at + steps))
