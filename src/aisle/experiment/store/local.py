"""What aisle does to a local store's database itself, because MLflow cannot, or is slow."""

import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager

from aisle.experiment.store.location import StoreLocation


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


@contextmanager
def _transaction(location: StoreLocation) -> Iterator[sqlite3.Connection]:
    with closing(sqlite3.connect(str(location.database), timeout=60)) as connection, connection:
        yield connection
