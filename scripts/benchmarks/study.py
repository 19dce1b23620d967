"""The benchmarks' problem: the correlated model with aisle_kl and Adam, and N = 25."""

import itertools
from collections.abc import Callable

from aisle.engines.problem import Engine
from aisle.experiment.config.schema import Config, Optimiser, WeightSettings
from aisle.experiment.tasks.study import Study


def make_study(
    D: int, K: int, replicates: int = 250, dtype: str = "mixed", ess_target: float | None = None
) -> Study:
    model = {"_target_": "aisle.models.gaussian.Gaussian", "variance": 0.95, "correlation": 0.95}
    config = Config(
        K=K,
        D=D,
        N=25,
        replicates=replicates,
        device="cpu",
        dtype=dtype,
        model=model,
        proposal={"_target_": "aisle.proposals.affine.Affine"},
        estimator={"name": "aisle_kl"},
        optimiser=Optimiser(rate=1.0, schedule="inverse_sqrt"),
        weights=WeightSettings(ess_target),
    )
    return Study(config)


def stepper(engine: Engine, steps: int) -> Callable[[], None]:
    starts = itertools.count(0, steps)
    return lambda: engine.advance(range(first := next(starts), first + steps))
