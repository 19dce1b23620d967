"""Bracket the annealing that judges the MNIST comparison, on images that each model simulates.

Usage, beside the store of `experiment=mnist_tuned`: python scripts/studies/mnist_bracket.py
"""

from functools import partial

import pandas as pd
import torch

import aisle
from aisle.experiment import load_run, load_summary

IMAGES, RATE = 50, 0.004
ANNEALING = {"K": 8, "steps": 100, "leapfrogs": 3}


def bracket(run_id: str) -> dict[str, float]:
    model, proposal, config = load_run(run_id)
    torch.manual_seed(0)
    with torch.no_grad():
        z, x = model.sample_joint(IMAGES)
        log_joint, q = partial(model.log_joint, x=x), proposal(x)
    lower, upper = aisle.evidence_bracket(log_joint, q, z, **ANNEALING)
    slack = lower - aisle.log_evidence(log_joint, q, K=config["evaluation_K"])
    width = upper - lower
    return {
        "lower": lower.mean().item(),
        "width": width.mean().item(),
        "its standard error": width.std().item() / IMAGES**0.5,
        "slack": slack.mean().item(),
    }


if __name__ == "__main__":
    torch.set_num_threads(1)
    runs = load_summary("mnist_tuned").query("`optimiser.rate` == @RATE and seed == 0")
    rows = {run.estimator: bracket(run.run_id) for run in runs.itertuples()}
    print(pd.DataFrame(rows).T.round(2))
