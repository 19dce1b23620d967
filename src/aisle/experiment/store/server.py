"""A store on a server, which several machines share and whose faults may pass.

There is one policy for those faults: a request is repeated for RETRY_SECONDS, or for as long as
the `patience` around it allows.
"""

import hashlib
import ssl
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, partial
from typing import Any, TypeVar

import requests
import tenacity
from filelock import FileLock

from aisle.errors import InputError, Stopped, StoreError
from aisle.experiment.store.client import Store, root_cause, short_cause
from aisle.experiment.store.environment import mlflow_defaults
from aisle.experiment.store.records import (
    HEARTBEAT_TAG,
    KEY_TAG,
    WORKSPACE_TAG,
    Experiment,
    Run,
    now_ms,
)

with mlflow_defaults():  # some are read at import
    from mlflow.exceptions import MlflowException, RestException
    from mlflow.utils.credentials import get_default_host_creds
    from mlflow.utils.rest_utils import http_request

RETRY_SECONDS, FIRST_WAIT_SECONDS, LONGEST_WAIT_SECONDS = 15.0, 0.25, 4.0
CHECK_RETRY_SECONDS, CHECK_TIMEOUT_SECONDS = 1.0, 5
LEASE_MS = 60_000
_ONLY_FOR_RUNS = "dbfs:/databricks/mlflow-tracking/"

_THREAD = threading.local()

T = TypeVar("T")


class ServerStore(Store):
    """A store whose requests are retried, and whose runs are leased by a heartbeat."""

    _given_up_until = 0.0

    def is_alive(self, experiment: Experiment, run: Run) -> bool:
        return _has_heartbeat(run)

    def lease_tags(self) -> dict[str, str]:
        return {WORKSPACE_TAG: self._workspace(), HEARTBEAT_TAG: str(now_ms())}

    def renew_lease(self, run: Run) -> None:
        self.set_tags(run, {HEARTBEAT_TAG: str(now_ms())})

    def is_leased_elsewhere(self, run: Run) -> bool:
        leased = run.status == "RUNNING" and _has_heartbeat(run)
        return leased and run.tags.get(WORKSPACE_TAG) != self._workspace()

    def _send(self, request: Callable[[], T]) -> T:
        """Retry the request, unless another has just given up: an outage is waited out once."""
        seconds = RETRY_SECONDS if time.monotonic() > self._given_up_until else 0
        try:
            answer = _with_retries(request, seconds, self._describe)
        except Exception as error:
            if isinstance(error, Stopped) or _may_pass(error):
                self._given_up_until = time.monotonic() + RETRY_SECONDS
            raise
        self._given_up_until = 0.0
        return answer

    def _describe(self, error: BaseException) -> str:
        cure = _cure(error) if self.location.is_http else ""  # a service has its own login
        return f"{super()._describe(error)} {cure}".strip()

    def _artifacts(self, owner: Run | Experiment) -> Any:
        """Keep an experiment's own files here if the service has a place only for those of runs."""
        place = owner.artifact_uri
        if isinstance(owner, Experiment) and (not place or place.startswith(_ONLY_FOR_RUNS)):
            place = (self.location.folder / "experiments" / owner.id).as_uri()
        return super()._artifacts(replace(owner, artifact_uri=place))

    def _create_run(self, experiment: Experiment, name: str, tags: dict, started: int) -> Run:
        """Make the run, unless an earlier try made it and lost only the answer."""
        for run in self.runs(experiment, tags[KEY_TAG]):
            if run.started == started and tags.items() <= run.tags.items():
                return run
        return super()._create_run(experiment, name, tags, started)

    def _workspace(self) -> str:
        """An id that is the same for exactly those processes that see the same lock files."""
        marker = self.location.folder / "locks" / "workspace"
        with FileLock(marker.with_suffix(".lock")):
            if not marker.exists() or not marker.stat().st_size:
                marker.write_text(uuid.uuid4().hex)
            return hashlib.sha256(f"{marker}{marker.read_text()}".encode()).hexdigest()[:16]


@contextmanager
def patience(seconds: float, waiting: Callable[[str], None]) -> Iterator[None]:
    """Let each request of this thread wait so long for a server that has gone away.

    Once the usual retries are spent, `waiting` gets the fault before each pause. It may raise.
    """
    _THREAD.patience = seconds, waiting
    try:
        yield
    finally:
        del _THREAD.patience


@cache  # once it has answered, its faults are retried like any others
def check_server(uri: str, shown: str) -> None:
    """Raise StoreError within seconds if the server gives no answer of any kind."""

    def describe(error: BaseException) -> str:
        cause = short_cause(error, uri)
        if _is_untrusted(error):
            return f"The MLflow server at {shown} failed: {cause}. {_cure(error)}"
        return (
            f"The MLflow server at {shown} does not answer ({cause}). "
            "Start it, or correct or unset MLFLOW_TRACKING_URI."
        )

    # MLflow's client has the same TLS settings and credentials, but takes no timeout.
    options = {"max_retries": 0, "timeout": CHECK_TIMEOUT_SECONDS, "raise_on_status": False}
    try:
        with mlflow_defaults():
            ask = partial(http_request, get_default_host_creds(uri), "/health", "GET", **options)
            _with_retries(ask, CHECK_RETRY_SECONDS, describe)
    except MlflowException as error:
        raise StoreError(describe(error)) from error


def _with_retries(request: Callable[[], T], seconds: float, describe: Callable[..., str]) -> T:
    """Repeat a request while its fault may pass. MLflow's own retries miss a broken download."""
    longest, waiting = getattr(_THREAD, "patience", (0, None))

    def before_sleep(state: tenacity.RetryCallState) -> None:
        if waiting and state.outcome and (state.seconds_since_start or 0) >= seconds:
            waiting(describe(state.outcome.exception()))

    def is_worth_retrying(error: BaseException) -> bool:
        if _http_status(error):
            return _may_pass(error)
        # A database's or a bucket's own fault has no status. It is waited for only under patience.
        return waiting is not None and not isinstance(error, InputError | StoreError | Stopped)

    # No jitter: it would draw from `random`, whose stream belongs to the model in training.
    return tenacity.Retrying(
        retry=tenacity.retry_if_exception(is_worth_retrying),
        stop=tenacity.stop_after_delay(max(seconds, longest)),
        wait=tenacity.wait_exponential(FIRST_WAIT_SECONDS, LONGEST_WAIT_SECONDS),
        before_sleep=before_sleep,
        reraise=True,
    )(request)


def _has_heartbeat(run: Run) -> bool:
    return now_ms() - int(run.tags.get(HEARTBEAT_TAG, 0)) < LEASE_MS


def _may_pass(error: BaseException) -> bool:
    status = _http_status(error)
    return (status in (408, 429) or status >= 500) and not _is_untrusted(error)


def _http_status(error: BaseException) -> int:
    """The answer's status, 500 if no whole answer came, or 0 for a fault of another kind."""
    if isinstance(error, MlflowException):
        return int(error.get_http_status_code())
    if isinstance(error, requests.RequestException):
        return 500 if error.response is None else error.response.status_code
    return 0


def _is_from_gateway(error: BaseException) -> bool:
    """Whether the answer was JSON that is not MLflow's, for which MLflow reports 500."""
    return isinstance(error, RestException) and error.json.get("error_code") != error.error_code


def _is_untrusted(error: BaseException) -> bool:
    return isinstance(root_cause(error), ssl.SSLCertVerificationError)


def _cure(error: BaseException) -> str:
    if _is_untrusted(error):
        return "Set MLFLOW_TRACKING_SERVER_CERT_PATH to the certificate that vouches for it."
    login = "MLFLOW_TRACKING_USERNAME and MLFLOW_TRACKING_PASSWORD, or MLFLOW_TRACKING_TOKEN"
    if _http_status(error) in (401, 403):
        return f"Check {login}."
    if _is_from_gateway(error):
        return f"If a gateway refused the login, check {login}."
    return ""
