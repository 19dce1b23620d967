"""Report on 432 and on 4,320 runs: none may be missed, and the cost must grow no faster.

The runs are copies of one real run, given the paper's grid of settings and up to ten seeds.
"""

import itertools
import os
import shutil
import sqlite3
import tempfile
import time
import uuid
from contextlib import closing
from pathlib import Path
from urllib.parse import urlparse

import pandas as pd
from services import finish, start

ESTIMATORS = ["iwae", "aisle_kl", "aisle_chi2", "aisle_kl_norep", "aisle_chi2_norep", "rws_dreg"]
AXES: list[list[dict]] = [
    [
        {"model": "gaussian_diagonal", "model.variance": 1.0, "model.correlation": 0.0},
        {"model": "gaussian_correlated", "model.variance": 0.95, "model.correlation": 0.95},
    ],
    [{"optimiser": name, "optimiser.name": name} for name in ("sga", "adam")],
    [{"weights": "standard"}, {"weights": "regularised", "weights.ess_target": 0.8}],
    [{"estimator": name, "estimator.name": name} for name in ESTIMATORS],
    [{"D": D} for D in (2, 5, 10)],
    [{"K": K} for K in (1, 10, 100)],
]
TABLES = ("runs", "params", "tags", "latest_metrics")


def add_copies(database: Path, seeds: range) -> None:
    with closing(sqlite3.connect(database)) as connection, connection:
        first = "SELECT run_uuid, artifact_uri FROM runs ORDER BY rowid LIMIT 1"
        original, artifacts = connection.execute(first).fetchone()
        connection.execute(
            "UPDATE runs SET lifecycle_stage = 'deleted' WHERE run_uuid = ?", [original]
        )
        for table in TABLES:
            select = f"SELECT * FROM {table} WHERE run_uuid = '{original}'"
            connection.execute(f"CREATE TEMP TABLE copy_{table} AS {select}")
        for parts in itertools.product([{"seed": seed} for seed in seeds], *AXES):
            new = uuid.uuid4().hex
            place = artifacts.replace(original, new)
            shutil.copytree(urlparse(artifacts).path, urlparse(place).path, copy_function=os.link)
            connection.execute(
                "UPDATE copy_runs SET artifact_uri = ?, lifecycle_stage = 'active'", [place]
            )
            connection.execute("UPDATE copy_tags SET value = ? WHERE key = 'aisle.key'", [new])
            for table in TABLES:
                connection.execute(f"UPDATE copy_{table} SET run_uuid = ?", [new])
                connection.execute(f"INSERT INTO {table} SELECT * FROM copy_{table}")
            changes = [(str(v), k, new) for part in parts for k, v in part.items()]
            connection.executemany(
                "UPDATE params SET value = ? WHERE key = ? AND run_uuid = ?", changes
            )


def report_cost(folder: Path, runs: int) -> tuple[float, float]:
    began = time.monotonic()
    process = start("aisle-report --out report", folder)
    output = process.stdout.read()
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0, output
    assert pd.read_csv(folder / "report/summary.csv", dtype=str)["run_id"].nunique() == runs
    seconds, megabytes = time.monotonic() - began, usage.ru_maxrss / 1024
    print(f"{runs} runs, none missed: {seconds:.0f} s, {megabytes:.0f} MB", flush=True)
    return seconds, megabytes


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        finish(start("aisle-train K=1 D=2 replicates=32", folder))
        add_copies(folder / "mlruns/mlflow.db", range(1))
        small = report_cost(folder, 432)
        add_copies(folder / "mlruns/mlflow.db", range(1, 10))
        large = report_cost(folder, 4320)
    assert all(after < 10 * before for before, after in zip(small, large, strict=True))
