"""The default sampler: K independent draws from the proposal."""

from aisle.inference import guards
from aisle.inference.drawing import way_of_drawing
from aisle.inference.estimators.base import Estimator
from aisle.inference.protocols import LogJoint, Proposal
from aisle.inference.sampling import Particles, Sampler


class Independent(Sampler):
    def check(self, estimator: Estimator, K: int, regularised: bool) -> None:
        """Every estimator is defined on independent draws."""

    def draw(self, log_joint: LogJoint, q: Proposal, K: int, estimator: Estimator) -> Particles:
        z, watch = guards.draw(q, (K,), way_of_drawing(estimator), estimator)
        return Particles(z, watch.spoil)


INDEPENDENT = Independent()
