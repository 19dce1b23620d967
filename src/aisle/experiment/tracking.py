"""The one module that talks to MLflow."""

import functools
import http.client
import logging
import math
import os
import re
import tempfile
import time
import urllib.error
import urllib.request
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

from filelock import FileLock

from aisle.atomic import write_atomically
from aisle.errors import InputError
from aisle.experiment.store_folder import StoreLocation

# MLflow reads these when it is imported. By default it phones home, and retries for minutes.
for _name, _value in {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_MODEL_CATALOG_URI": "",
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "0",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "30",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
}.items():
    os.environ.setdefault(_name, _value)

RUN_FORMAT_VERSION = 1
FORMAT_TAG, KEY_TAG, USED_TAG = "aisle.format_version", "aisle.key", "aisle.last_used"
LONGEST_VALUE = 6000
METRICS_PER_BATCH, PARAMS_PER_BATCH = 1000, 100

P = ParamSpec("P")
T = TypeVar("T")
Point = tuple[str, int, float, int]  # name, step, value, timestamp in ms


class StoreError(Exception):
    """The store cannot be read or written just now."""


@dataclass(frozen=True)
class Run:
    id: str
    experiment_id: str
    name: str
    status: str
    artifact_uri: str
    params: dict[str, str]
    tags: dict[str, str]
    metrics: dict[str, float]
    started: int

    @property
    def key(self) -> str | None:
        return self.tags.get(KEY_TAG)


@dataclass(frozen=True)
class Experiment:
    id: str
    name: str
    artifact_uri: str
    last_used: int = 0


def _reporting_faults(method: Callable[P, T]) -> Callable[P, T]:
    @functools.wraps(method)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        try:
            return method(*args, **kwargs)
        except (InputError, StoreError):
            raise
        except Exception as error:  # MLflow lets through those of SQLAlchemy, requests and the OS
            store: Any = args[0]
            raise StoreError(f"The store at {store.location} failed: {_cause(error)}.") from error

    return wrapper


def _cause(error: BaseException) -> str:
    while deeper := error.__cause__ or error.__context__:
        error = deeper
    return (str(error).strip() or type(error).__name__).splitlines()[0][:200].rstrip(".")


class Store:
    """Runs, their metrics and their artifacts. Without `create`, a missing store is an error."""

    @_reporting_faults
    def __init__(self, location: StoreLocation, create: bool = False) -> None:
        self.location = location
        if location.is_server:
            check_server(location)
        elif location.database and not location.database.exists() and not create:
            raise InputError(
                f"There is no store at {location}. Run `aisle-train experiment=quick` first, "
                "change to the folder that holds mlruns/, or set MLFLOW_TRACKING_URI."
            )
        elif not location.database and ("://" not in location.uri or location.uri[:5] == "file:"):
            raise InputError(
                f"MLFLOW_TRACKING_URI is {location}, but MLflow no longer keeps runs in plain "
                "folders. Use sqlite:///PATH/mlflow.db or a server's http address."
            )
        from mlflow import MlflowClient

        logging.getLogger("mlflow").setLevel(logging.CRITICAL)  # faults are raised, then reported
        if location.database:
            if not location.database.exists():
                self._create_database(location.database)
            location.repair_paths()
        self._client = MlflowClient(location.uri)

    def _create_database(self, database: Path) -> None:
        """Build it aside and rename it: half-made databases never open, and makers race."""
        from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore

        database.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(database.parent / "locks" / "create.lock"):
            if database.exists():
                return
            with tempfile.TemporaryDirectory(dir=database.parent / "locks") as folder:
                draft = Path(folder) / database.name
                artifacts = self.location.artifact_root("Default")
                SqlAlchemyStore(f"sqlite:///{draft}", artifacts).engine.dispose()
                draft.replace(database)

    @_reporting_faults
    def experiments(self) -> list[Experiment]:
        found = _pages(lambda token: self._client.search_experiments(page_token=token))
        return [
            Experiment(e.experiment_id, e.name, e.artifact_location, int(e.tags.get(USED_TAG, 0)))
            for e in found
        ]

    @_reporting_faults
    def ensure_experiment(self, name: str) -> Experiment:
        found = self._client.get_experiment_by_name(name)
        if found is None:
            tags = {"mlflow.experimentKind": "custom_model_development"}
            try:
                self._client.create_experiment(name, self.location.artifact_root(name), tags)
            except Exception:
                if self._client.get_experiment_by_name(name) is None:  # else a rival made it
                    raise
            found = self._client.get_experiment_by_name(name)
        if found.lifecycle_stage != "active":
            prefix = f"MLFLOW_TRACKING_URI={self.location.uri} " if self.location.database else ""
            raise InputError(
                f"The experiment {name!r} was deleted, and still holds its name. Choose another "
                f"tracking.experiment, or restore it: {prefix}"
                f"mlflow experiments restore -x {found.experiment_id}"
            )
        return Experiment(found.experiment_id, name, found.artifact_location)

    @_reporting_faults
    def mark_used(self, experiment: Experiment) -> None:
        """Make it the report's default, even if the command finds every cell finished."""
        with suppress(Exception):  # two commands can race to insert the tag; either will do
            self._client.set_experiment_tag(experiment.id, USED_TAG, str(now_ms()))

    @_reporting_faults
    def runs(self, experiment: Experiment, key: str | None = None, limit: int = 0) -> list[Run]:
        """aisle's runs, newest first. `limit` reads only that many."""
        query = f"tags.`{KEY_TAG}` = '{key}'" if key else f"tags.`{KEY_TAG}` != ''"
        search = functools.partial(self._client.search_runs, [experiment.id], query)
        found = search(max_results=limit) if limit else _pages(lambda t: search(page_token=t))
        return [_as_run(run) for run in found]

    @_reporting_faults
    def run(self, run_id: str) -> Run:
        try:
            return _as_run(self._client.get_run(run_id))
        except Exception as error:
            if getattr(error, "error_code", "") == "RESOURCE_DOES_NOT_EXIST":
                raise InputError(f"The store at {self.location} has no run {run_id!r}.") from None
            raise

    @_reporting_faults
    def create_run(self, experiment: Experiment, key: str, name: str, tags: dict[str, str]) -> Run:
        tags = {**tags, KEY_TAG: key, FORMAT_TAG: str(RUN_FORMAT_VERSION)}
        return _as_run(self._client.create_run(experiment.id, tags=tags, run_name=name))

    @_reporting_faults
    def delete_run(self, run: Run) -> None:
        self._client.delete_run(run.id)

    @_reporting_faults
    def set_status(self, run: Run, status: str) -> None:
        if status == "RUNNING":
            self._client.update_run(run.id, status)
        else:
            self._client.set_terminated(run.id, status)

    @_reporting_faults
    def set_tags(self, run: Run, tags: dict[str, str]) -> None:
        from mlflow.entities import RunTag

        self._client.log_batch(run.id, tags=[RunTag(k, v[:LONGEST_VALUE]) for k, v in tags.items()])

    @_reporting_faults
    def log_params(self, run: Run, params: dict[str, str]) -> None:
        """Params cannot change, so a resumed run keeps those that it has."""
        from mlflow.entities import Param

        cleaned = {safe_name(name): value[:LONGEST_VALUE] for name, value in params.items()}
        new = [Param(name, value) for name, value in cleaned.items() if name not in run.params]
        for start in range(0, len(new), PARAMS_PER_BATCH):
            self._client.log_batch(run.id, params=new[start : start + PARAMS_PER_BATCH])

    @_reporting_faults
    def log_points(self, run: Run, points: list[Point]) -> None:
        from mlflow.entities import Metric

        # MLflow would store ±inf as ±1.8e308, which passes for a number.
        metrics = [Metric(n, v if math.isfinite(v) else math.nan, t, s) for n, s, v, t in points]
        for start in range(0, len(metrics), METRICS_PER_BATCH):
            self._client.log_batch(run.id, metrics[start : start + METRICS_PER_BATCH])

    @_reporting_faults
    def logged_points(self, run: Run) -> set[tuple[str, int]]:
        history = self._client.get_metric_history
        return {(name, point.step) for name in run.metrics for point in history(run.id, name)}

    @_reporting_faults
    def upload(self, owner: Run | Experiment, folder: Path) -> None:
        artifacts = self._artifacts(owner)
        if not artifacts.artifact_uri.startswith("file:"):
            artifacts.log_artifacts(str(folder))
            return
        # MLflow's copy is not synced, and the checkpoint is deleted soon after.
        for path in filter(Path.is_file, folder.rglob("*")):
            write_atomically(artifacts.artifact_dir / path.relative_to(folder), path.read_bytes())

    @_reporting_faults
    def list_files(self, owner: Run | Experiment, folder: str) -> list[str]:
        return [file.path for file in self._artifacts(owner).list_artifacts(folder)]

    @contextmanager
    def local_file(self, owner: Run | Experiment, name: str) -> Iterator[Path]:
        with tempfile.TemporaryDirectory() as folder:
            yield self._download(owner, name, folder)

    @_reporting_faults
    def _download(self, owner: Run | Experiment, name: str, folder: str) -> Path:
        artifacts = self._artifacts(owner)
        in_place = artifacts.artifact_uri.startswith("file:")
        return Path(artifacts.download_artifacts(name, None if in_place else folder))

    def _artifacts(self, owner: Run | Experiment) -> Any:
        from mlflow.store.artifact.artifact_repository_registry import get_artifact_repository

        place = self.location.current_place(owner.artifact_uri)
        return get_artifact_repository(place, tracking_uri=self.location.uri)


def check_server(location: StoreLocation) -> None:
    try:
        urllib.request.urlopen(f"{str(location).rstrip('/')}/health", timeout=3).close()
    except (OSError, ValueError, http.client.HTTPException) as error:
        if isinstance(error, urllib.error.HTTPError) and error.code < 500:
            return  # it answers; the client brings the credentials
        raise StoreError(
            f"The MLflow server at {location} does not answer ({_cause(error)}). "
            "Start it, or correct or unset MLFLOW_TRACKING_URI."
        ) from error


def safe_name(name: str) -> str:
    """MLflow refuses most punctuation in the names of metrics and params."""
    parts = re.sub(r"[^\w\-. /]", "_", name)[:240].split("/")
    return "/".join(part if part.strip(".") else "_" for part in parts)


def now_ms() -> int:
    return int(time.time() * 1000)


def _pages(search: Callable[[Any], Any]) -> Iterator[Any]:
    page = search(None)
    yield from page
    while page.token:
        page = search(page.token)
        yield from page


def _as_run(run: Any) -> Run:
    info, data = run.info, run.data
    if int(data.tags.get(FORMAT_TAG, 0)) > RUN_FORMAT_VERSION:
        raise InputError(f"A later release of aisle wrote run {info.run_id}. Upgrade aisle-vi.")
    where = (info.run_id, info.experiment_id, info.run_name, info.status, info.artifact_uri)
    return Run(*where, data.params, data.tags, data.metrics, info.start_time)
