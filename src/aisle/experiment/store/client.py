"""Every read and write of the store, through MLflow's client."""

import functools
import logging
import math
import shlex
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

from filelock import FileLock

from aisle.errors import InputError, RunDeleted, StoreError
from aisle.experiment.store.local import repair_paths
from aisle.experiment.store.location import StoreLocation, mlflow_defaults, sqlite_uri
from aisle.experiment.store.records import (
    AS_TYPED_TAG,
    FORMAT_TAG,
    KEY_TAG,
    RUN_FORMAT_VERSION,
    USED_TAG,
    Experiment,
    Point,
    Run,
    now_ms,
    safe_names,
    shortened,
)
from aisle.experiment.store.server import Retries, Retrying, explained
from aisle.system.files import write_atomically

with mlflow_defaults():  # some are read at import
    from mlflow import MlflowClient
    from mlflow.entities import Metric, Param, RunTag, ViewType
    from mlflow.store.artifact.artifact_repository_registry import get_artifact_repository

METRICS_PER_BATCH, PARAMS_PER_BATCH = 1000, 100
_INVALID, _NOT_FOUND = "INVALID_PARAMETER_VALUE", "RESOURCE_DOES_NOT_EXIST"

P = ParamSpec("P")
T = TypeVar("T")


def _reporting_faults(method: Callable[P, T]) -> Callable[P, T]:
    @functools.wraps(method)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        logger = logging.getLogger("mlflow")
        level = logger.level
        logger.setLevel(logging.CRITICAL)  # faults are raised, then reported
        try:
            with mlflow_defaults():
                return method(*args, **kwargs)
        except (InputError, StoreError):
            raise
        except Exception as error:  # MLflow lets through those of SQLAlchemy, requests and the OS
            store: Any = args[0]
            refused = getattr(error, "error_code", "") in (_INVALID, _NOT_FOUND)
            if refused and any(isinstance(a, Run) and store._is_deleted(a.id) for a in args):
                raise RunDeleted("Its run was deleted.") from error
            message = f"The store at {store.location} failed: {explained(error)}"
            raise StoreError(message) from error
        finally:
            logger.setLevel(level)

    return wrapper


class Store:
    """Runs, their metrics and their artifacts. Without `create`, a missing store is an error."""

    @_reporting_faults
    def __init__(self, location: StoreLocation, create: bool = False) -> None:
        self.location, self._retries = location, Retries()
        location.check(must_exist=not create)
        if location.database:
            if not location.database.exists():
                self._create_database(location.database)
            repair_paths(location)
        self._client = self._retrying(MlflowClient(location.uri))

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
                SqlAlchemyStore(sqlite_uri(draft), artifacts).engine.dispose()
                draft.replace(database)

    @_reporting_faults
    def experiments(self) -> list[Experiment]:
        found = _pages(lambda token: self._client.search_experiments(page_token=token))
        return list(map(_as_experiment, found))

    @_reporting_faults
    def ensure_experiment(self, name: str) -> Experiment:
        if found := self.find_experiment(name):
            return found
        tags = {"mlflow.experimentKind": "custom_model_development", AS_TYPED_TAG: "true"}
        try:
            self._client.create_experiment(name, self.location.artifact_root(name), tags)
        except Exception:
            if self.find_experiment(name) is None:  # else a rival made it
                raise
        return self.ensure_experiment(name)

    @_reporting_faults
    def find_experiment(self, name: str) -> Experiment | None:
        if (found := self._client.get_experiment_by_name(name)) is None:
            return None
        if found.lifecycle_stage != "active":
            uri = shlex.quote(self.location.uri)
            prefix = f"MLFLOW_TRACKING_URI={uri} " if self.location.database else ""
            raise InputError(
                f"The experiment {name!r} was deleted, and still holds its name. Choose another "
                f"tracking.experiment, or restore it: {prefix}"
                f"mlflow experiments restore -x {found.experiment_id}"
            )
        return _as_experiment(found)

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
            if getattr(error, "error_code", "") == _NOT_FOUND:
                raise InputError(f"The store at {self.location} has no run {run_id!r}.") from None
            raise

    @_reporting_faults
    def deleted_run_ids(self, experiment: Experiment) -> list[str]:
        search = functools.partial(
            self._client.search_runs, [experiment.id], run_view_type=ViewType.DELETED_ONLY
        )
        return [run.info.run_id for run in _pages(lambda token: search(page_token=token))]

    @_reporting_faults
    def _is_deleted(self, run_id: str) -> bool:
        try:
            return bool(self._client.get_run(run_id).info.lifecycle_stage == "deleted")
        except Exception as error:
            if getattr(error, "error_code", "") == _NOT_FOUND:  # `mlflow gc` has been by
                return True
            raise

    @_reporting_faults
    def create_run(self, experiment: Experiment, key: str, name: str, tags: dict[str, str]) -> Run:
        tags, started = {**tags, KEY_TAG: key, FORMAT_TAG: str(RUN_FORMAT_VERSION)}, now_ms()
        if self.location.database:
            return _as_run(self._client.create_run(experiment.id, started, tags, name))

        def create_once() -> Run:
            """An earlier try may have made the run, and lost only the answer."""
            for run in self.runs(experiment, key):
                if run.started == started and tags.items() <= run.tags.items():
                    return run
            return _as_run(self._client.plain.create_run(experiment.id, started, tags, name))

        return self._retries(create_once)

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
        self._client.log_batch(run.id, tags=[RunTag(k, shortened(v)) for k, v in tags.items()])

    @_reporting_faults
    def log_params(self, run: Run, params: dict[str, str]) -> None:
        """Params cannot change, so a resumed run keeps those that it has."""
        cleaned = {safe: shortened(params[name]) for name, safe in safe_names(params).items()}
        new = [Param(name, value) for name, value in cleaned.items() if name not in run.params]
        for start in range(0, len(new), PARAMS_PER_BATCH):
            self._client.log_batch(run.id, params=new[start : start + PARAMS_PER_BATCH])

    @_reporting_faults
    def log_points(self, run: Run, points: list[Point]) -> None:
        # MLflow would store ±inf as ±1.8e308, which passes for a number.
        metrics = [Metric(n, v if math.isfinite(v) else math.nan, t, s) for n, s, v, t in points]
        for start in range(0, len(metrics), METRICS_PER_BATCH):
            self._client.log_batch(run.id, metrics[start : start + METRICS_PER_BATCH])

    @_reporting_faults
    def logged_points(self, run: Run) -> list[Point]:
        history = self._client.get_metric_history
        return [(n, p.step, p.value, p.timestamp) for n in run.metrics for p in history(run.id, n)]

    @_reporting_faults
    def upload(self, owner: Run | Experiment, folder: Path) -> None:
        artifacts = self._artifacts(owner)
        for path in filter(Path.is_file, folder.rglob("*")):
            name = path.relative_to(folder)
            if artifacts.artifact_uri.startswith("file:"):
                # MLflow's copy is not synced, and the checkpoint is deleted soon after.
                write_atomically(artifacts.artifact_dir / name, path.read_bytes())
            else:
                artifacts.log_artifact(str(path), "/".join(name.parent.parts) or None)

    @_reporting_faults
    def file_sizes(self, owner: Run | Experiment, folder: str | None = None) -> dict[str, int]:
        return {f.path: f.file_size or 0 for f in self._artifacts(owner).list_artifacts(folder)}

    @contextmanager
    def local_file(self, owner: Run | Experiment, name: str) -> Iterator[Path]:
        with tempfile.TemporaryDirectory() as folder:
            yield self._download(owner, name, folder)

    @_reporting_faults
    def _download(self, owner: Run | Experiment, name: str, folder: str) -> Path:
        artifacts = self._artifacts(owner)
        if artifacts.artifact_uri.startswith("file:"):
            return Path(artifacts.download_artifacts(name))  # in place
        # Every artifact plugin has this method. The public one hides why a download failed.
        artifacts._download_file(name, str(copy := Path(folder) / Path(name).name))
        return copy

    def _artifacts(self, owner: Run | Experiment) -> Any:
        place = self.location.current_place(owner.artifact_uri)
        return self._retrying(get_artifact_repository(place, tracking_uri=self.location.uri))

    def _retrying(self, client: Any) -> Any:
        """A local store's faults do not pass by themselves."""
        return client if self.location.database else Retrying(client, self._retries)


def _pages(search: Callable[[Any], Any]) -> Iterator[Any]:
    page = search(None)
    yield from page
    while page.token:
        page = search(page.token)
        yield from page


def _as_experiment(found: Any) -> Experiment:
    where = (found.experiment_id, found.name, found.artifact_location)
    return Experiment(*where, int(found.tags.get(USED_TAG, 0)), AS_TYPED_TAG in found.tags)


def _as_run(run: Any) -> Run:
    info, data = run.info, run.data
    if int(data.tags.get(FORMAT_TAG, 0)) > RUN_FORMAT_VERSION:
        raise InputError(f"A later release of aisle wrote run {info.run_id}. Upgrade aisle-vi.")
    where = (info.run_id, info.experiment_id, info.run_name, info.status, info.artifact_uri)
    return Run(*where, data.params, data.tags, data.metrics, info.start_time)
