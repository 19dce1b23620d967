"""The fused engine with K, D or the replicates raised tenfold."""

import multiprocessing
import resource

import pandas as pd
import torch
from study import stepper, study_problem
from timing import markdown, median_seconds

from aisle.training.engines.fused.engine import FusedEngine

# D, K, replicates, and the steps in one timing.
CASES = [(10, 100, 250, 40), (10, 1000, 250, 4), (100, 100, 250, 8), (10, 100, 2500, 4)]
CASES.append((100, 1000, 2500, 1))


def measure(D: int, K: int, replicates: int, steps: int) -> dict[str, str]:
    torch.set_num_threads(1)
    engine = FusedEngine(study_problem(D, K, replicates), 1, mixed=True)
    seconds = median_seconds({"step": stepper([engine], steps)}, rounds=1)["step"] / steps
    engine.summarise_weights([engine], 0)
    return {
        "ms a step": f"{seconds * 1e3:,.1f}",
        "ns for each normal draw": f"{seconds * 1e9 / (25 * K * D * replicates):.2f}",
        "peak MB": f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:,.0f}",
    }


if __name__ == "__main__":
    with multiprocessing.get_context("fork").Pool(1, maxtasksperchild=1) as pool:
        rows = pool.starmap(measure, CASES, chunksize=1)
    names = [f"D={D}, K={K}, {replicates} replicates" for D, K, replicates, _ in CASES]
    print(markdown(pd.DataFrame(rows, index=names)))
