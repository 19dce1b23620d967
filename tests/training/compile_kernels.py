"""Fill Numba's cache with the kernels that the tests use, so that no test worker compiles one."""

import sys
from pathlib import Path

if __name__ == "__main__":
    sys.path.append(str(Path(__file__).parents[1]))
    from gaussian_problems import gaussian_problem

    from aisle.training.engines.fused.engine import FusedEngine
    from aisle.training.engines.fused.gpu import EmulatedCard

    for processor in (1, EmulatedCard()):
        for mixed in (True, False):
            FusedEngine(gaussian_problem(), processor, mixed)
    for mixed in (True, False):
        FusedEngine(gaussian_problem("vimco"), 1, mixed)
