"""Antithetic and Sobol draws. Each is distributed as q, and together they cover it more evenly.

So Ẑ stays unbiased, and a self-normalised sum keeps its limit. What needs the draws to be
independent is lost: DReG's identity, and the score of all K draws as the sum of their own.
"""

from abc import abstractmethod
from dataclasses import dataclass
from functools import lru_cache, partial

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from aisle.inference import guards
from aisle.inference.drawing import way_of_drawing
from aisle.inference.estimators.base import Estimator, ImpossiblePairing
from aisle.inference.estimators.table import find_valid
from aisle.inference.protocols import LogJoint, Proposal, runs_each_particle
from aisle.inference.samplers.noise import SuppliedNoise
from aisle.inference.sampling import Particles, Sampler


class Coupled(Sampler):
    """Draws from the proposal on noise that depends from one particle to another."""

    @abstractmethod
    def _uniforms(self, shape: tuple[int, int, int], used: int, like: Tensor) -> Tensor:
        """The noise, as `noise.Uniforms` describes it."""

    def check(self, estimator: Estimator, K: int, regularised: bool) -> None:
        name = type(self).__name__
        find_valid(estimator, "coupled", f"needs independent draws, and {name}'s are not")

    def draw(self, log_joint: LogJoint, q: Proposal, K: int, estimator: Estimator) -> Particles:
        if runs_each_particle(q):
            raise ImpossiblePairing("A Pyro guide makes its own noise. Leave out the sampler.")
        noise = SuppliedNoise(self._uniforms)
        z, watch = guards.draw(q, (K,), partial(noise.draw, way_of_drawing(estimator)), estimator)
        if not noise.supplied:
            raise ImpossiblePairing(
                f"{type(self).__name__} cannot reach this proposal's noise. It needs normal, "
                "uniform, exponential, Bernoulli or categorical noise of shape (K, *batch, ...), "
                "which Gamma, Beta and Dirichlet do not use. Leave out the sampler."
            )
        return Particles(z, watch.spoil)


@dataclass(frozen=True)
class Antithetic(Coupled):
    """Draws in pairs, from noise ε and from its mirror image −ε. K must be even.

    Example:
        >>> from aisle import estimate
        >>> q = torch.distributions.Normal(torch.zeros(3), 1.0)
        >>> z = estimate(lambda z: -(z**2), q, K=2, estimator="rws", sampler=Antithetic()).particles
        >>> torch.allclose(z[0], -z[1], atol=1e-4)
        True
    """

    def check(self, estimator: Estimator, K: int, regularised: bool) -> None:
        super().check(estimator, K, regularised)
        if K % 2:
            raise ImpossiblePairing(
                f"Antithetic draws come in pairs, so K must be even, not {K}. Sobol takes any K."
            )

    def _uniforms(self, shape: tuple[int, int, int], used: int, like: Tensor) -> Tensor:
        K, *rest = shape  # a stratum's share of K may be odd
        u = like.new_empty((K + 1) // 2, *rest).uniform_()
        return torch.stack([u, 1 - u], 1).flatten(0, 1)[:K]


@dataclass(frozen=True)
class Sobol(Coupled):
    """Draws from Sobol's points, scrambled afresh for each observation. A power of 2 suits K best.

    Example:
        >>> from aisle import estimate
        >>> q = torch.distributions.Normal(torch.zeros(3), 1.0)
        >>> z = estimate(lambda z: -(z**2), q, K=8, sampler=Sobol()).particles
        >>> (z > 0).sum(0)
        tensor([4, 4, 4])
    """

    def _uniforms(self, shape: tuple[int, int, int], used: int, like: Tensor) -> Tensor:
        """Owen's (1995) scrambling: each digit is flipped by a coin that the earlier ones pick."""
        K, rows, numbers = shape
        digits = (K - 1).bit_length()
        cells = _sobol_cells(K, digits, used, numbers).to(like.device)[:, None]
        flips = cells.new_zeros(1, rows, numbers)
        for _ in range(digits):  # a row of `flips` for each value of the digits so far
            flips = (2 * flips + torch.randint_like(flips, 2)).repeat_interleave(2, 0)
        scrambled = cells ^ flips.gather(0, cells.expand(shape))
        return (scrambled + like.new_empty(shape).uniform_()) / 2**digits


@lru_cache(maxsize=16)
def _sobol_cells(K: int, digits: int, first: int, count: int) -> Tensor:
    """The binary digits of the first K points in `count` dimensions, as whole numbers."""
    # Dimensions past the table's end are used again, each time with a scrambling of their own.
    with torch.device("cpu"), torch.inference_mode(False):
        dimensions = torch.arange(first, first + count) % SobolEngine.MAXDIM
        points = SobolEngine(int(dimensions.max()) + 1).draw(K, dtype=torch.float64)
        cells: Tensor = (points[:, dimensions] * 2**digits).long()
    return cells
