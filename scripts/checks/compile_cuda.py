"""Compile the fused kernels for an H100 (sm_90), and report their registers and spills.

This needs no GPU and no driver: only the `cuda-compiler` extra.
"""

import os
import re
import subprocess
import sys
import tempfile
from importlib.metadata import distribution
from pathlib import Path
from types import SimpleNamespace
from typing import Any
from unittest.mock import patch

TOOLKIT = Path(str(distribution("nvidia-cuda-nvcc").locate_file("nvidia/cu13")))
os.environ["CUDA_HOME"] = str(TOOLKIT)
sys.path.append(str(Path(__file__).resolve().parents[1] / "benchmarks"))
H100 = (9, 0)


def signatures(dtype: str) -> dict[str, tuple]:
    """The types of a real launch's arguments."""
    import numba
    from study import study_problem

    from aisle.training.engines.fused.engine import FusedEngine
    from aisle.training.engines.fused.gpu import EmulatedCard

    found = {}

    class Recorder(EmulatedCard):
        def draw(self, threads: int, *arguments: Any) -> None:
            found["draw_kernel"] = tuple(map(numba.typeof, arguments))

        def step(self, grid: Any, block: Any, *arguments: Any) -> None:
            found["step_kernel"] = tuple(map(numba.typeof, arguments))

    FusedEngine(study_problem(single=dtype == "float32"), Recorder(), mixed=dtype == "mixed")
    return found


def assemble(name: str, signature: tuple) -> tuple[int, int]:
    """Registers for each thread, and bytes spilled."""
    from numba import cuda

    from aisle.training.engines.fused import cuda as kernels

    kernel, device = getattr(kernels, name), SimpleNamespace(compute_capability=H100)
    bounds = {"launch_bounds": kernel.targetoptions.get("launch_bounds")}
    with patch("numba.cuda.dispatcher.get_current_device", lambda: device):
        ptx, _ = cuda.compile_ptx(kernel.py_func, signature, cc=H100, **bounds)
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "kernel.ptx").write_text(ptx)
        command = [str(TOOLKIT / "bin/ptxas"), "-v", "-arch=sm_90", "kernel.ptx"]
        log = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stderr
    (registers,) = re.findall(r"Used (\d+) registers", log)
    return int(registers), sum(map(int, re.findall(r"(\d+) bytes spill stores", log)))


if __name__ == "__main__":
    for dtype in ("mixed", "float64", "float32"):
        for name, signature in signatures(dtype).items():
            if name == "step_kernel" or dtype == "mixed":  # the noise is always float32
                registers, spilled = assemble(name, signature)
                print(
                    f"{name}, {dtype}: {registers} registers, {spilled} bytes spilled", flush=True
                )
