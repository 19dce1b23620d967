"""The cost of a table with one large group, as a ratio to an even one of as many rows."""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from aisle.data.tables.groups import load_groups
from aisle.data.tables.padding import laid_out
from aisle.models.random_intercept import RandomIntercept, TwoLevelIntercept
from aisle.proposals.intercepts import InterceptProposal, TwoLevelProposal
from aisle.training.kinds import kind_of
from aisle.training.meter import Meter

SIZES = {"even": [5] * 4300, "skewed": [5] * 4000 + [1500]}
MODELS = {
    "random_intercept": (RandomIntercept, InterceptProposal, {"K": 64}),
    "two_level_intercept": (TwoLevelIntercept, TwoLevelProposal, {"K": 8, "local_K": 16}),
}
REPEATS = 3


def write_table(sizes: list[int], path: Path) -> None:
    random = np.random.default_rng(0)
    g = np.repeat(np.arange(len(sizes)), sizes)
    t = random.normal(size=len(g))
    logits = t - 0.5 + random.normal(size=len(sizes))[g]
    y = (random.logistic(size=len(g)) < logits).astype(int)
    pd.DataFrame({"g": g, "t": t, "y": y}).to_csv(path, index=False)


def costs(path: Path, name: str) -> dict[str, float]:
    """The least CPU seconds of each job on the whole table, and the MB that a gradient keeps."""
    make_model, make_proposal, options = MODELS[name]
    data = laid_out(load_groups(str(path), "g", "y"), True, "local_K" in options)
    model = make_model(data.summary)
    proposal, x = make_proposal(model).double(), data.train

    def loss() -> torch.Tensor:
        return kind_of(model).estimate(model, proposal, x, **options).losses.mean()

    jobs = {"gradient": lambda: loss().backward(), "score": torch.no_grad()(loss)}
    if hasattr(model, "exact_log_likelihood"):
        jobs["exact"] = torch.no_grad()(lambda: model.exact_log_likelihood(x))
    found: dict[str, float] = {}
    for job, call in [*jobs.items()] * REPEATS:
        start = time.process_time()
        call()
        found[job] = min(found.get(job, np.inf), time.process_time() - start)
    with Meter() as meter:
        _graph = loss()
        return found | {"MB": meter.live / 2**20}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for table, sizes in SIZES.items():
            write_table(sizes, Path(folder, f"{table}.csv"))
        for name in MODELS:
            even, skewed = (costs(Path(folder, f"{table}.csv"), name) for table in SIZES)
            for job, cost in skewed.items():
                print(f"{name} {job}: {cost:.3f} / {even[job]:.3f} = {cost / even[job]:.2f}")
