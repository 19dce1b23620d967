"""A fit's memory, for any model: measured on a few rows and particles, and then scaled up."""

import math
from dataclasses import dataclass
from itertools import product

import torch
from torch.nn.parameter import is_lazy

from aisle.data.rows import count, take, typical
from aisle.experiment.config.limits import lower_the_largest
from aisle.experiment.config.schema import Config
from aisle.inference.latents import tensors_in
from aisle.training.devices import check_memory
from aisle.training.meter import budget
from aisle.training.problem import Problem

# Rows, particles, and a hierarchy's local particles or a sequence's steps.
Sizes = tuple[int, ...]
# A model that keeps more bytes than this with 2 of each is tried with 4, and not with 8.
LARGE_TRIAL = 2**24
# A step's peak over what it keeps for its backward pass, roughly and on the low side.
WITH_SCRATCH = 1.5


@dataclass(frozen=True)
class Footprint:
    """A built model's bytes, from which those at any K, batch size and optimiser follow."""

    trained: int  # the parameters that train
    fixed: int  # the data, buffers and other parameters
    kept: dict[Sizes, int]  # what each trial step kept for its backward pass
    length: int

    def check(self, config: Config, device: torch.device) -> None:
        """Refuse a fit that this device cannot hold."""
        assert config.batch_size
        copies = 4 if config.optimiser.name in ("adam", "adamw") else 2  # gradient and moments
        held = self.fixed + copies * self.trained
        step = self.step_bytes((config.batch_size, config.K, config.local_K or self.length))
        keys = ("N", "D") if held > step else ("K", "local_K", "batch_size", "D")
        check_memory(held + step, device, lower_the_largest(config, *keys))

    def step_bytes(self, sizes: Sizes) -> float:
        """Extrapolate from the trials. What a step keeps is linear in each of the sizes."""
        axes = [set(tried) for tried in zip(*self.kept, strict=True)]
        weights = {at: math.prod(map(_weight, sizes, at, axes)) for at in self.kept}
        return WITH_SCRATCH * sum(kept * weights[at] for at, kept in self.kept.items())


def measure_footprint(problem: Problem, limit: float, strata: int = 1) -> Footprint:
    """Try steps at two values of each size. Raises OverBudget if one takes over `limit` bytes."""
    rows = min(2, count(problem.x))

    def kept(sizes: Sizes) -> int:
        # The same rows again and again, since others may differ in length or in their gaps.
        x = problem.prepare(take(typical(problem.x, rows), torch.arange(sizes[0]) % rows))
        # Compiling for these sizes would be slow, and would change how the run is compiled.
        with torch.compiler.set_stance("force_eager"), torch.enable_grad(), budget(limit) as meter:
            _graph = problem.trial(x, *sizes[1:])
            return meter.live

    # This first trial also fills lazy layers.
    tried = [2, 4 if kept((rows, 2 * strata, 2)) > LARGE_TRIAL else 8]
    particles = [size * strata for size in tried]
    trials = product(tried if count(problem.x) > 2 else [rows], particles, tried)
    modules = problem.modules
    tensors = [t for t in (*modules.parameters(), *modules.buffers()) if not is_lazy(t)]
    return Footprint(
        trained=bytes_of([t for t in tensors if t.requires_grad]),
        fixed=bytes_of([t for t in tensors if not t.requires_grad] + tensors_in(problem.x)),
        kept={sizes: kept(sizes) for sizes in trials},
        length=problem.kind.length(problem.model, problem.x),
    )


def bytes_of(tensors: list[torch.Tensor]) -> int:
    """The bytes that tensors hold, which for a sparse or expanded one its shape does not tell."""
    dense = [
        t if t.layout is torch.strided else t.detach().to_sparse_coo().coalesce().values()
        for t in tensors
    ]
    return sum(min(t.nbytes, t.untyped_storage().nbytes()) for t in dense)


def _weight(size: int, tried: int, axis: set[int]) -> float:
    """Lagrange's weight at `size` for one of the values that were tried along an axis."""
    return math.prod((size - other) / (tried - other) for other in axis - {tried})
