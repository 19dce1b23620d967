"""A store in a SQLite file, with its artifacts in the folder beside it."""

import os
import re
import shlex
import sqlite3
import tempfile
import threading
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

from filelock import FileLock

from aisle.experiment.store.address import sqlite_uri
from aisle.experiment.store.client import Store
from aisle.experiment.store.records import Experiment, LoggedValue, Run

# MLflow records absolute artifact paths. This tail marks the ones that aisle chose.
_OWN_ARTIFACTS = re.compile(r"[/\\]artifacts[/\\](aisle-[0-9a-f]{12}.*)$")

# A group's cells would otherwise all wait for the database at once, and time out.
_ONE_WRITER = threading.Lock()


class LocalStore(Store):
    """A store that may be moved or copied. Its faults do not pass, so nothing is retried."""

    def log_points(self, run: Run, points: list[LoggedValue]) -> None:
        with _ONE_WRITER:
            super().log_points(run, points)

    def is_alive(self, experiment: Experiment, run: Run) -> bool:
        try:
            with FileLock(self.location.lock_file(experiment.id, run.key or ""), blocking=False):
                return False
        except OSError:  # the lock is held, or the store is read-only and it cannot be tried
            return True

    def _connect(self) -> Any:
        database = self.location.database
        assert database
        if not database.exists():
            self._create(database)
        if os.access(database, os.W_OK):
            self._repair_paths(database)
        return super()._connect()

    def _create(self, database: Path) -> None:
        """Build the database aside and rename it, since a half-made one never opens."""
        # MLflow's client can neither place the default experiment's files nor close the database.
        from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore

        database.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(database.parent / "locks" / "create.lock"):
            if database.exists():
                return
            with tempfile.TemporaryDirectory(dir=database.parent / "locks") as folder:
                draft = Path(folder) / database.name
                artifacts = self.location.artifact_root("Default")
                SqlAlchemyStore(sqlite_uri(draft), artifacts).engine.dispose()
                draft.replace(database)

    def _repair_paths(self, database: Path) -> None:
        """Rewrite a moved store's paths, so that MLflow's own UI and client find its artifacts."""
        with closing(sqlite3.connect(database, timeout=60)) as sql, sql:
            sql.create_function("place", 1, lambda uri: uri and self._current_place(uri))
            for table, column in (("experiments", "artifact_location"), ("runs", "artifact_uri")):
                stale = f"{column} != place({column})"
                if sql.execute(f"SELECT 1 FROM {table} WHERE {stale}").fetchone():
                    sql.execute(f"UPDATE {table} SET {column} = place({column}) WHERE {stale}")

    def _current_place(self, artifact_uri: str) -> str:
        """Where these artifacts are now, wherever the store was when it recorded them."""
        own = _OWN_ARTIFACTS.search(artifact_uri)
        return f"{self.location.folder.as_uri()}/artifacts/{own[1]}" if own else artifact_uri

    def _artifacts(self, owner: Run | Experiment) -> Any:
        place = self._current_place(owner.artifact_uri)  # a read-only store is not repaired
        return super()._artifacts(replace(owner, artifact_uri=place))

    def _mlflow_command(self) -> str:
        return f"MLFLOW_TRACKING_URI={shlex.quote(self.location.uri)} mlflow"
