"""Where a store lies, and where its files lie on this machine.

SQLAlchemy is imported late, so that --help answers at once.
"""

import hashlib
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from aisle.errors import InputError

_SQLITE = "sqlite:///"
# MLflow opens these itself. Any other scheme names a server, or a plugin that speaks to one.
_DATABASES = ("sqlite", "postgresql", "mysql", "mssql")


@dataclass(frozen=True)
class StoreAddress:
    """A store's address, its SQLite file if it is local, and its folder on this machine.

    The folder holds checkpoints and locks and, unless a server keeps them, the artifacts.
    """

    uri: str
    folder: Path
    database: Path | None

    @classmethod
    def find(cls, uri: str | None = None) -> Self:
        """The store at `uri`, or else at MLFLOW_TRACKING_URI, or else in ./mlruns."""
        uri = uri or os.environ.get("MLFLOW_TRACKING_URI") or f"{_SQLITE}mlruns/mlflow.db"
        if not uri.startswith(_SQLITE):
            return cls(uri, Path("mlruns").resolve(), None)
        database, options = _read_sqlite_uri(uri)
        return cls(sqlite_uri(database, options), database.parent, database)

    @property
    def scheme(self) -> str:
        """The kind of address, without a database's driver. It is "file" for a plain path."""
        found = re.match(r"databricks$|[a-z][\w.-]+(?=(\+\w+)?:)", self.uri, re.IGNORECASE)
        return found[0].lower() if found else "file"

    @property
    def is_server(self) -> bool:
        """Whether a server or a managed service keeps the runs, and so their artifacts too."""
        return self.scheme not in ("file", *_DATABASES)

    @property
    def is_http(self) -> bool:
        """Whether the address is that of MLflow's own server, and so of its UI."""
        return self.scheme in ("http", "https")

    def __str__(self) -> str:
        return str(self.database or re.sub(r"//[^/]*@", "//", self.uri))  # no passwords

    @property
    def exists(self) -> bool:
        return self.database is None or self.database.exists()

    def check_for_cluster(self) -> None:
        """Refuse a store that several machines cannot share."""
        if self.database:
            raise InputError(
                "Slurm jobs need an MLflow server: SQLite is not safe on a shared file system. "
                "Set MLFLOW_TRACKING_URI to the server's address."
            )

    def lock_file(self, experiment_id: str, key: str) -> Path:
        return self.folder / "locks" / f"{experiment_id}-{key}.lock"

    def checkpoint(self, run_id: str) -> Path:
        return self.folder / "checkpoints" / f"{run_id}.pt"

    def artifact_root(self, experiment: str) -> str | None:
        """Where a new experiment's files go, or None if the server decides."""
        name = "aisle-" + hashlib.sha256(experiment.encode()).hexdigest()[:12]
        return None if self.is_server else (self.folder / "artifacts" / name).as_uri()


def sqlite_uri(database: Path, options: Mapping[str, Any] | None = None) -> str:
    from sqlalchemy import URL

    return URL.create("sqlite", database=str(database), query=options or {}).render_as_string()


def _read_sqlite_uri(uri: str) -> tuple[Path, Mapping[str, Any]]:
    """The database's path and SQLAlchemy's options.

    The path is unescaped, unless it names a folder that exists as it stands, as $PWD does.
    """
    from sqlalchemy import make_url

    url, path = make_url(uri), re.sub(r"\?[^/]*$", "", uri)
    decoded, literal = (Path(p).resolve() for p in (url.database or "", path[len(_SQLITE) :]))
    odd = {literal, *literal.parents} - set(decoded.parents)
    if not decoded.is_file() and any(map(Path.exists, odd)):
        return literal, make_url(_SQLITE + uri.removeprefix(path)).query
    return decoded, url.query
