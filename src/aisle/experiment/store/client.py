"""What a local store and a server share: every read and write, through MLflow's client."""

import logging
import math
import shlex
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from aisle.errors import InputError, RunDeleted, Stopped, StoreError
from aisle.experiment.store.address import StoreAddress, hide_secrets
from aisle.experiment.store.environment import mlflow_defaults
from aisle.experiment.store.records import (
    AS_TYPED_TAG,
    FORMAT_TAG,
    KEY_TAG,
    RUN_FORMAT_VERSION,
    USED_TAG,
    Experiment,
    LoggedValue,
    Run,
    now_ms,
    safe_names,
    shortened,
)
from aisle.system.files import write_atomically

with mlflow_defaults():  # some are read at import
    from mlflow import MlflowClient
    from mlflow.entities import Metric, Param, RunTag, ViewType
    from mlflow.exceptions import MlflowException
    from mlflow.store.artifact.artifact_repository_registry import get_artifact_repository
    from mlflow.tracking.registry import UnsupportedModelRegistryStoreURIException

METRICS_PER_BATCH, PARAMS_PER_BATCH = 1000, 100
LONGEST_CAUSE = 600  # characters; MLflow's messages end with their cure
_INVALID, _NOT_FOUND = "INVALID_PARAMETER_VALUE", "RESOURCE_DOES_NOT_EXIST"

T = TypeVar("T")


class Store:
    """Runs, their metrics and their artifacts. `StoreLocation.open` gives one.

    A method that fails raises StoreError, or RunDeleted if its run is gone.
    """

    def __init__(self, location: StoreAddress) -> None:
        self.location = location
        self._client = self._request(self._connect)

    def experiments(self) -> list[Experiment]:
        return list(map(_as_experiment, self._pages(self._client.search_experiments)))

    def find_experiment(self, name: str) -> Experiment | None:
        if (found := self._request(lambda: self._client.get_experiment_by_name(name))) is None:
            return None
        if found.lifecycle_stage != "active":
            raise InputError(
                f"The experiment {name!r} was deleted, and still holds its name. Choose another "
                f"tracking.experiment, or restore it: {self._mlflow_command()} "
                f"experiments restore -x {found.experiment_id}"
            )
        return _as_experiment(found)

    def ensure_experiment(self, name: str) -> Experiment:
        """The experiment of this name, which is made if there is none."""
        if found := self.find_experiment(name):
            return found
        tags = {"mlflow.experimentKind": "custom_model_development", AS_TYPED_TAG: "true"}
        artifacts = self.location.artifact_root(name)
        try:
            self._request(lambda: self._client.create_experiment(name, artifacts, tags))
        except StoreError:
            if self.find_experiment(name) is None:  # else another process made it
                raise
        return self.ensure_experiment(name)

    def mark_used(self, experiment: Experiment) -> None:
        """Make it the report's default, even if the command finds every cell finished."""
        now = str(now_ms())
        with suppress(StoreError):  # two commands can race to insert the tag; either will do
            self._request(lambda: self._client.set_experiment_tag(experiment.id, USED_TAG, now))

    def runs(self, experiment: Experiment, key: str | None = None, limit: int = 0) -> list[Run]:
        """aisle's runs, newest first. `limit` reads only that many."""
        query = f"tags.`{KEY_TAG}` = '{key}'" if key else f"tags.`{KEY_TAG}` != ''"
        search = partial(self._client.search_runs, [experiment.id], query)
        found = self._request(lambda: search(max_results=limit)) if limit else self._pages(search)
        return list(map(_as_run, found))

    def run(self, run_id: str) -> Run:
        if (found := self._find_run(run_id)) is None:
            raise InputError(f"The store at {self.location} has no run {run_id!r}.")
        return _as_run(found)

    def deleted_run_ids(self, experiment: Experiment) -> list[str]:
        deleted = ViewType.DELETED_ONLY
        search = partial(self._client.search_runs, [experiment.id], run_view_type=deleted)
        return [run.info.run_id for run in self._pages(search)]

    def create_run(self, experiment: Experiment, key: str, name: str, tags: dict[str, str]) -> Run:
        tags = {**tags, KEY_TAG: key, FORMAT_TAG: str(RUN_FORMAT_VERSION)}
        return self._request(partial(self._create_run, experiment, name, tags, now_ms()))

    def delete_run(self, run: Run) -> None:
        self._request(lambda: self._client.delete_run(run.id), run)

    def set_status(self, run: Run, status: str) -> None:
        update = self._client.update_run if status == "RUNNING" else self._client.set_terminated
        self._request(lambda: update(run.id, status), run)

    def set_tags(self, run: Run, tags: dict[str, str]) -> None:
        self._log_batch(run, tags=[RunTag(name, shortened(value)) for name, value in tags.items()])

    def log_params(self, run: Run, params: dict[str, str]) -> None:
        """Add the params that the run lacks. MLflow lets none of them change."""
        cleaned = {safe: shortened(params[name]) for name, safe in safe_names(params).items()}
        new = [Param(name, value) for name, value in cleaned.items() if name not in run.params]
        for start in range(0, len(new), PARAMS_PER_BATCH):
            self._log_batch(run, params=new[start : start + PARAMS_PER_BATCH])

    def log_points(self, run: Run, points: list[LoggedValue]) -> None:
        # MLflow would store ±inf as ±1.8e308, which passes for a number.
        metrics = [Metric(n, v if math.isfinite(v) else math.nan, t, s) for n, s, v, t in points]
        for start in range(0, len(metrics), METRICS_PER_BATCH):
            self._log_batch(run, metrics=metrics[start : start + METRICS_PER_BATCH])

    def logged_points(self, run: Run) -> list[LoggedValue]:
        return [
            (name, point.step, point.value, point.timestamp)
            for name in run.metrics
            for point in self._request(partial(self._client.get_metric_history, run.id, name), run)
        ]

    def upload(self, owner: Run | Experiment, folder: Path) -> None:
        """Add every file under `folder` to the owner's artifacts."""
        for path in filter(Path.is_file, folder.rglob("*")):
            self._request(partial(self._upload, owner, path, path.relative_to(folder)), owner)

    def file_sizes(self, owner: Run | Experiment, folder: str | None = None) -> dict[str, int]:
        files = self._request(lambda: self._artifacts(owner).list_artifacts(folder), owner)
        return {file.path: file.file_size or 0 for file in files}

    @contextmanager
    def local_file(self, owner: Run | Experiment, name: str) -> Iterator[Path]:
        """A path at which an artifact can be read: the file itself, or a temporary copy."""
        with tempfile.TemporaryDirectory() as folder:
            yield self._request(lambda: self._download(owner, name, Path(folder)), owner)

    def is_alive(self, experiment: Experiment, run: Run) -> bool:
        """Whether a process is still training a run that is marked RUNNING."""
        raise NotImplementedError

    def lease_tags(self) -> dict[str, str]:
        """The tags that claim a run for this process. A store that needs no leases has none."""
        return {}

    def renew_lease(self, run: Run) -> None:
        """Show that this process is still training the run."""

    def is_leased_elsewhere(self, run: Run) -> bool:
        """Whether a process that cannot see our file locks is training the run."""
        return False

    def _request(self, request: Callable[[], T], about: Run | Experiment | None = None) -> T:
        """Make one request of MLflow, and turn whatever it raises into one of our errors."""
        logger = logging.getLogger("mlflow")
        level = logger.level
        logger.setLevel(logging.CRITICAL)  # faults are raised, then reported
        try:
            with mlflow_defaults():
                return self._send(request)
        except (InputError, StoreError, Stopped):
            raise
        except Exception as error:  # MLflow lets through those of SQLAlchemy, requests and the OS
            refused = getattr(error, "error_code", "") in (_INVALID, _NOT_FOUND)
            if refused and isinstance(about, Run) and self._is_deleted(about):
                raise RunDeleted("Its run was deleted.") from error
            raise StoreError(self._describe(error)) from error
        finally:
            logger.setLevel(level)

    def _send(self, request: Callable[[], T]) -> T:
        return request()

    def _describe(self, error: BaseException) -> str:
        return f"The store at {self.location} failed: {short_cause(error, self.location.uri)}."

    def _connect(self) -> Any:
        location = self.location
        try:
            return MlflowClient(location.uri)
        except UnsupportedModelRegistryStoreURIException as error:  # raised for tracking too
            raise InputError(
                f"MLflow has no plugin for the address {location}. Install the service's own, such "
                "as azureml-mlflow or sagemaker-mlflow, or correct MLFLOW_TRACKING_URI: a "
                "server's address starts with http:// or https://."
            ) from error
        except MlflowException as error:
            if "mlflow db upgrade" not in error.message:
                raise
            uri = shlex.quote(location.uri) if location.database else '"$MLFLOW_TRACKING_URI"'
            raise StoreError(
                f"Another version of MLflow wrote the store at {location}. If it was a later one, "
                f"upgrade MLflow. Otherwise back the store up, and run: mlflow db upgrade {uri}"
            ) from error

    def _mlflow_command(self) -> str:
        """How the user starts MLflow's own command on this store."""
        return "mlflow"

    def _pages(self, search: Callable[..., Any]) -> Iterator[Any]:
        """Every result of a search, asked for a page at a time."""
        page = self._request(search)
        yield from page
        while page.token:
            page = self._request(partial(search, page_token=page.token))
            yield from page

    def _find_run(self, run_id: str) -> Any:
        try:
            return self._request(lambda: self._client.get_run(run_id))
        except StoreError as error:
            if getattr(error.__cause__, "error_code", "") == _NOT_FOUND:
                return None
            raise

    def _is_deleted(self, run: Run) -> bool:
        found = self._find_run(run.id)  # None after `mlflow gc`
        return found is None or found.info.lifecycle_stage == "deleted"

    def _create_run(self, experiment: Experiment, name: str, tags: dict, started: int) -> Run:
        return _as_run(self._client.create_run(experiment.id, started, tags, name))

    def _log_batch(self, run: Run, **entries: list) -> None:
        self._request(lambda: self._client.log_batch(run.id, **entries), run)

    def _artifacts(self, owner: Run | Experiment) -> Any:
        """MLflow's repository of the owner's files. Its client reaches only those of runs."""
        return get_artifact_repository(owner.artifact_uri, tracking_uri=self.location.uri)

    def _upload(self, owner: Run | Experiment, path: Path, name: Path) -> None:
        artifacts = self._artifacts(owner)
        if artifacts.artifact_uri.startswith("file:"):
            # MLflow's copy is not synced, and the checkpoint is deleted soon after.
            write_atomically(artifacts.artifact_dir / name, path.read_bytes())
        else:
            artifacts.log_artifact(str(path), "/".join(name.parent.parts) or None)

    def _download(self, owner: Run | Experiment, name: str, folder: Path) -> Path:
        artifacts = self._artifacts(owner)
        if artifacts.artifact_uri.startswith("file:"):
            return Path(artifacts.download_artifacts(name))  # in place
        return Path(artifacts.download_artifacts(name, str(folder)))


def root_cause(error: BaseException) -> BaseException:
    """The first error in the chain that led to this one."""
    while deeper := error.__cause__ or error.__context__:
        error = deeper
    return error


def short_cause(error: BaseException, uri: str) -> str:
    """The first line of the root cause, without the secrets in the store's address."""
    root = root_cause(error)
    line = (str(root).strip() or type(root).__name__).splitlines()[0]
    return hide_secrets(line, uri)[:LONGEST_CAUSE].rstrip(".")


def _as_experiment(found: Any) -> Experiment:
    where = (found.experiment_id, found.name, found.artifact_location)
    return Experiment(*where, int(found.tags.get(USED_TAG, 0)), AS_TYPED_TAG in found.tags)


def _as_run(run: Any) -> Run:
    info, data = run.info, run.data
    if int(data.tags.get(FORMAT_TAG, 0)) > RUN_FORMAT_VERSION:
        raise InputError(f"A later release of aisle wrote run {info.run_id}. Upgrade aisle-vi.")
    where = (info.run_id, info.experiment_id, info.run_name, info.status, info.artifact_uri)
    return Run(*where, data.params, data.tags, data.metrics, info.start_time)
