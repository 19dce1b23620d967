"""Fit a table with one large group beside an even one of as many rows.

Each fit is a whole command. Arguments are passed on to it, as in `model=two_level_intercept`.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

SIZES = {"even": [5] * 4300, "skewed": [5] * 4000 + [1500]}
COMMAND = "aisle-train experiment=random_intercept data.group=g data.outcome=y device=cpu"


def write_table(sizes: list[int], path: Path) -> None:
    random = np.random.default_rng(0)
    g = np.repeat(np.arange(len(sizes)), sizes)
    t = random.normal(size=len(g))
    logits = t - 0.5 + random.normal(size=len(sizes))[g]
    y = (random.logistic(size=len(g)) < logits).astype(int)
    pd.DataFrame({"g": g, "t": t, "y": y}).to_csv(path, index=False)


def cost(sizes: list[int]) -> tuple[float, float]:
    """A fit's CPU seconds, and its peak memory in MB, as Linux counts it."""
    with tempfile.TemporaryDirectory() as folder:
        write_table(sizes, Path(folder, "table.csv"))
        command = [*COMMAND.split(), "data.path=table.csv", *sys.argv[1:]]
        process = subprocess.Popen(command, cwd=folder)
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit("The fit failed.")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


if __name__ == "__main__":
    costs = {name: cost(sizes) for name, sizes in SIZES.items()}
    for name, (seconds, memory) in costs.items():
        time_ratio, memory_ratio = seconds / costs["even"][0], memory / costs["even"][1]
        print(f"{name}: {seconds:.1f} s ({time_ratio:.2f}), {memory:.0f} MB ({memory_ratio:.2f})")
