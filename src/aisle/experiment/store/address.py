"""Where a store lies, and where its files lie on this machine.

SQLAlchemy is imported late, so that --help answers at once.
"""

import hashlib
import os
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self
from urllib.parse import unquote, urlsplit

from aisle.errors import InputError

_SQLITE = "sqlite:///"
_HIDDEN = "***"
# MLflow opens these itself. Any other scheme names a server, or a plugin that speaks to one.
_DATABASES = ("sqlite", "postgresql", "mysql", "mssql")


@dataclass(frozen=True)
class StoreAddress:
    """A store's address, its SQLite file if it is local, and its folder on this machine.

    The folder holds checkpoints and locks and, unless a server keeps them, the artifacts.
    """

    uri: str = field(repr=False)  # it may hold a password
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
        return str(self.database or without_secrets(self.uri))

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


def without_secrets(uri: str) -> str:
    """The address as it may be shown: with no login and no query."""
    scheme, login, place = _split_login(uri)
    with suppress(ValueError):
        if "?" not in login:  # or else its @ may lie in the query, and no part is safe to show
            url = urlsplit(f"//{place}")
            return scheme + url.netloc.rpartition("@")[2] + url.path
    return scheme + _HIDDEN


def hide_secrets(text: str, uri: str) -> str:
    """A library's message without the address's secrets, or those of any address that it cites."""
    text = re.sub(r"\w+://[^\s'\"]+", lambda found: without_secrets(found[0]), text)
    login, query = _split_login(uri)[1], uri.partition("?")[2]
    secrets = [login.split(":", 1)[-1], *(pair.split("=", 1)[-1] for pair in query.split("&"))]
    # A library that misreads a password cites a piece of it, as the host or the port.
    pieces = set(re.findall(r"[^\W_]+", " ".join([*secrets, *map(unquote, secrets)]).lower()))
    return re.sub(r"[^\W_]+", lambda word: _HIDDEN if word[0].lower() in pieces else word[0], text)


def _split_login(uri: str) -> tuple[str, str, str]:
    """The scheme, the login and the rest. Parsers end a login early, at a password's / or @."""
    rest = uri.split("://", 1)[-1]
    login, _, place = rest.rpartition("@")
    is_in_path = "/" in login and ":" not in login
    return uri.removesuffix(rest), *(("", rest) if is_in_path else (login, place))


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
