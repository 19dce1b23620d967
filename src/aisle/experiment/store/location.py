"""Where a store lies, and MLflow's settings while aisle uses it."""

import hashlib
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from aisle.errors import InputError

# MLflow records absolute artifact paths. This tail marks the ones that aisle chose.
_OWN_ARTIFACTS = re.compile(r"[/\\]artifacts[/\\](aisle-[0-9a-f]{12}.*)$")
_SQLITE = "sqlite:///"

# By default MLflow phones home, and retries for minutes. server.py does the retrying.
DEFAULTS = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_MODEL_CATALOG_URI": "",
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "0",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "30",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
}


@dataclass(frozen=True)
class StoreLocation:
    """`folder` holds checkpoints and locks and, unless a server keeps them, the artifacts."""

    uri: str
    folder: Path
    database: Path | None

    @classmethod
    def find(cls, uri: str | None = None) -> "StoreLocation":
        uri = uri or os.environ.get("MLFLOW_TRACKING_URI") or f"{_SQLITE}mlruns/mlflow.db"
        if not uri.startswith(_SQLITE):
            return cls(uri, Path("mlruns").resolve(), None)
        database, options = _read_sqlite_uri(uri)
        return cls(sqlite_uri(database, options), database.parent, database)

    @property
    def is_server(self) -> bool:
        return self.uri.startswith(("http://", "https://"))

    def __str__(self) -> str:
        return str(self.database or re.sub(r"//[^/]*@", "//", self.uri))  # no passwords

    @property
    def exists(self) -> bool:
        return self.database is None or self.database.exists()

    def check(self, must_exist: bool = False) -> None:
        if self.is_server:
            from aisle.experiment.store.server import check_server  # it imports MLflow

            check_server(self.uri, str(self))
        elif must_exist and not self.exists:
            raise InputError(
                f"There is no store at {self}. Run `aisle-train experiment=quick` first, "
                "change to the folder that holds mlruns/, or set MLFLOW_TRACKING_URI."
            )
        elif "://" not in self.uri or self.uri.startswith("file:"):
            raise InputError(
                f"MLFLOW_TRACKING_URI is {self}, but MLflow no longer keeps runs in plain "
                "folders. Use sqlite:///PATH/mlflow.db or a server's http address."
            )

    def checkpoint(self, run_id: str) -> Path:
        return self.folder / "checkpoints" / f"{run_id}.pt"

    def artifact_root(self, experiment: str) -> str | None:
        name = "aisle-" + hashlib.sha256(experiment.encode()).hexdigest()[:12]
        return None if self.is_server else (self.folder / "artifacts" / name).as_uri()

    def current_place(self, artifact_uri: str) -> str:
        """Where these artifacts are now, wherever the store was when it recorded them."""
        own = _OWN_ARTIFACTS.search(artifact_uri) if self.database else None
        return f"{self.folder.as_uri()}/artifacts/{own[1]}" if own else artifact_uri


def sqlite_uri(database: Path, options: Mapping[str, Any] | None = None) -> str:
    from sqlalchemy import URL  # late, so that --help answers at once

    return URL.create("sqlite", database=str(database), query=options or {}).render_as_string()


def _read_sqlite_uri(uri: str) -> tuple[Path, Mapping[str, Any]]:
    """As SQLAlchemy reads it, unless a folder that is there was put in unescaped, as by $PWD."""
    from sqlalchemy import make_url

    url, path = make_url(uri), re.sub(r"\?[^/]*$", "", uri)
    decoded, literal = (Path(p).resolve() for p in (url.database or "", path[len(_SQLITE) :]))
    odd = {literal, *literal.parents} - set(decoded.parents)
    if not decoded.is_file() and any(map(Path.exists, odd)):
        return literal, make_url(_SQLITE + uri.removeprefix(path)).query
    return decoded, url.query


@contextmanager
def mlflow_defaults() -> Iterator[None]:
    """On leaving, the variables that were added are gone, those of imported libraries too."""
    before = set(os.environ)
    os.environ.update({name: value for name, value in DEFAULTS.items() if name not in before})
    try:
        yield
    finally:
        if not before.issuperset(DEFAULTS):  # else an outer scope, or the user, owns them
            for name in set(os.environ) - before:
                del os.environ[name]
