"""Compare the study's K ≤ 10 cells with an independent implementation's quartiles.

It runs those cells of experiment=paper that the store here lacks. At least 95% must agree.
"""

import subprocess
import sys
from pathlib import Path

import pandas as pd

from aisle.experiment.store.location import StoreLocation

REFERENCE = Path(__file__).resolve().parents[2] / "tests/reference/study.csv"
CELL = ["K", "D", "model", "optimiser", "weights", "estimator"]

if __name__ == "__main__":
    train = Path(sys.executable).with_name("aisle-train")
    subprocess.run([train, "experiment=paper", "K=1,10", "D=2,10"], check=True)
    store = StoreLocation.find().open()
    runs = [
        run.params | {"found": run.metrics["b_error/median"]}
        for run in store.runs(store.ensure_experiment("paper"))
        if run.status == "FINISHED"
        and (run.params["replicates"], run.params["steps"]) == ("250", "10000")
    ]
    reference = pd.read_csv(REFERENCE, dtype={"K": str, "D": str})
    reference["model"] = "gaussian_" + reference["covariance"]
    cells = reference.merge(pd.DataFrame(runs).drop_duplicates(CELL)[[*CELL, "found"]])
    cells["inside"] = cells["found"].between(cells["q25"], cells["q75"])
    print(cells.loc[~cells["inside"], [*CELL, "q25", "found", "q75"]].to_string(index=False))
    small = cells["K"].astype(int) <= 10
    for name, inside in (("K ≤ 10", cells["inside"][small]), ("K = 100", cells["inside"][~small])):
        print(f"{name}: {inside.sum()} of {len(inside)} medians lie between the quartiles")
    sys.exit(int(cells["inside"][small].mean() < 0.95))
