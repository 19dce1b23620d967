"""What aisle does to a local store's database itself, because MLflow cannot, or is slow."""

import math
import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager

from aisle.experiment.store.location import StoreLocation
from aisle.experiment.store.records import Point


def repair_paths(location: StoreLocation) -> None:
    """Rewrite a moved store's paths, so that MLflow's own UI and client find the artifacts too."""
    if not os.access(str(location.database), os.W_OK):
        return
    with _transaction(location) as connection:
        connection.create_function("place", 1, lambda uri: uri and location.current_place(uri))
        for table, column in (("experiments", "artifact_location"), ("runs", "artifact_uri")):
            stale = f"{column} != place({column})"
            if connection.execute(f"SELECT 1 FROM {table} WHERE {stale}").fetchone():
                connection.execute(f"UPDATE {table} SET {column} = place({column}) WHERE {stale}")


def insert_history(location: StoreLocation, run_id: str, points: list[Point]) -> None:
    """Only for points that later ones supersede: MLflow keeps its own table of the latest."""
    rows = [
        (
            run_id,
            name,
            step,
            value if math.isfinite(value) else 0,
            timestamp,
            not math.isfinite(value),
        )
        for name, step, value, timestamp in points
    ]
    columns = "run_uuid, key, step, value, timestamp, is_nan"
    with _transaction(location) as connection:
        connection.executemany(
            f"INSERT INTO metrics ({columns}) VALUES (?, ?, ?, ?, ?, ?) ON CONFLICT DO NOTHING",
            rows,
        )


@contextmanager
def _transaction(location: StoreLocation) -> Iterator[sqlite3.Connection]:
    with closing(sqlite3.connect(str(location.database), timeout=60)) as connection, connection:
        yield connection
