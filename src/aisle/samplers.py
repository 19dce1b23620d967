"""Other ways to make `aisle.estimate`'s particles. docs/samplers.md says which to choose."""

from aisle.inference.samplers.coupled import Antithetic, Sobol
from aisle.inference.samplers.moved import Annealed, Retained

__all__ = ["Annealed", "Antithetic", "Retained", "Sobol"]
