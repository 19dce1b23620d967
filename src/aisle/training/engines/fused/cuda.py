"""The kernels for an NVIDIA GPU, through numba-cuda."""

import warnings
from typing import Any

import numpy as np
from numba import cuda

from aisle.training.engines.fused.gpu import MOST_SLOTS, PHASES, Card, draw_stream, run_phase
from aisle.training.engines.fused.kernel import versioned
from aisle.training.engines.fused.layout import CellArrays, Scratch
from aisle.training.engines.fused.simd import WIDTH

# Small thread blocks spread the few, long streams over all the multiprocessors.
DRAWING_THREADS = 64


@cuda.jit(cache=True, lto=False)  # through PTX, which is the route that CI compiles
@versioned
def draw_kernel(keys: Any, first_step: int, noise: Any, antithetic: bool) -> None:
    draw_stream(cuda.grid(1), keys, first_step, noise, antithetic)


@cuda.jit(cache=True, lto=False, launch_bounds=WIDTH * MOST_SLOTS)
@versioned
def step_kernel(
    cells: CellArrays, scratches: Scratch, noise: Any, first_step: int, rows: Any, rates: Any
) -> None:
    thread = (cuda.blockIdx.x, cuda.blockIdx.y, cuda.threadIdx.y, cuda.threadIdx.x)
    for i in range(len(rows)):
        for phase in range(PHASES):
            run_phase(phase, i, thread, cells, scratches, noise, first_step, rows, rates)
            cuda.syncthreads()


class CudaCard(Card):
    def __init__(self, index: int) -> None:
        self.index = index

    def run(self, *arguments: Any) -> None:
        with cuda.gpus[self.index], warnings.catch_warnings():
            warnings.filterwarnings("ignore", "(?s).*Grid size")  # a lone cell has few blocks
            super().run(*arguments)

    def send(self, array: np.ndarray) -> Any:
        return cuda.to_device(array)

    def empty(self, shape: tuple[int, ...], dtype: Any) -> Any:
        return cuda.device_array(shape, dtype)

    def fetch(self, there: Any, here: np.ndarray) -> None:
        there.copy_to_host(here)

    def draw(self, threads: int, *arguments: Any) -> None:
        draw_kernel[-(-threads // DRAWING_THREADS), DRAWING_THREADS](*arguments)

    def step(self, grid: tuple[int, int], block: tuple[int, int], *arguments: Any) -> None:
        step_kernel[grid, block](*arguments)
