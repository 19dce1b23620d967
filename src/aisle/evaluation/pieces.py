"""How many rows are scored at a time.

The pieces decide which random numbers a row gets. So they depend on the model and the data's
shape alone, and never on the card or on the memory that is free.
"""

from typing import Any

from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from aisle.data.rows import Rows, numbers_in_a_row, pieces, take
from aisle.engines.kinds import INDEPENDENT, SEQUENCE, Kind
from aisle.engines.problem import Problem
from aisle.inference.latents import map_tensors
from aisle.inference.posterior import posterior
from aisle.models.outputs import Outputs
from aisle.streams import separate_stream

CPU_NUMBERS = 2**20
GPU_BYTES = 2**29
TRIAL_PARTICLES = 16


def split_rows(problem: Problem, x: Rows, particles: int) -> list[Rows]:
    """Pieces whose activations fit a CPU's cache, or keep a GPU busy in little memory."""
    if problem.device.type == "cpu" or problem.kind is not INDEPENDENT:
        width = row_width(problem.model, x)
        rows = rows_in_a_piece(problem.kind, width, particles, problem.local_K)
    else:
        rows = GPU_BYTES // _bytes_per_row(problem, take(x, slice(1)), particles)
    return pieces(x, max(1, rows))


def rows_in_a_piece(kind: Kind, width: int, particles: int, local_K: int | None) -> int:
    # A filter's step touches only a part of each row, and a small step is mostly overhead.
    numbers = CPU_NUMBERS * (16 if kind is SEQUENCE else 1) // (local_K or 1)
    return max(1, numbers // (particles * width))


def row_width(model: Any, x: Rows) -> int:
    """The numbers that a particle takes for a row. A categorical column has one for each label."""
    typed = [part for part in model.modules() if isinstance(part, Outputs) and part.families]
    return max(numbers_in_a_row(x), 16, *(part.sizes["outputs"] for part in typed))


def _bytes_per_row(problem: Problem, row: Rows, particles: int) -> int:
    """All that weighing a row allocates, which is more than it holds at any one time."""
    K = min(particles, TRIAL_PARTICLES)

    def allocated(rows: int) -> int:
        x = map_tensors(lambda part: part.repeat_interleave(rows, 0), row)
        with _Allocations() as allocations:
            posterior(lambda z: problem.model.log_joint(z, x), problem.proposal(x), K=K)
        return int(allocations.total)

    with separate_stream(0, problem.device):
        allocated(2)  # a model may fill a cache on its first call
        two_rows = allocated(4) - allocated(2)  # less what does not grow with the rows
    return max(1, two_rows * particles // (2 * K))


class _Allocations(TorchDispatchMode):
    total = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if not func.is_view:
            dense = [t for t in tree_leaves(result) if isinstance(t, Tensor) and not t.is_sparse]
            self.total += sum(t.numel() * t.element_size() for t in dense)
        return result
