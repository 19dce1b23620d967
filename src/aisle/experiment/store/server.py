"""Whether a server is there, which of its faults may pass, and how long to try again."""

import re
import ssl
import time
from collections.abc import Callable
from functools import cache, partial
from typing import Any, TypeVar

import requests
import tenacity

from aisle.errors import StoreError
from aisle.experiment.store.location import mlflow_defaults

with mlflow_defaults():  # some are read at import
    from mlflow.exceptions import MlflowException
    from mlflow.utils.credentials import get_default_host_creds
    from mlflow.utils.rest_utils import http_request

RETRY_SECONDS, FIRST_WAIT_SECONDS, LONGEST_WAIT_SECONDS = 15.0, 0.25, 4.0
CHECK_RETRY_SECONDS, CHECK_TIMEOUT_SECONDS = 1.0, 5

T = TypeVar("T")


@cache  # once it has answered, its faults are retried like any others
def check_server(uri: str, shown: str) -> None:
    """Ask with MLflow's TLS settings and credentials. Any answer will do."""
    options = {"max_retries": 0, "timeout": CHECK_TIMEOUT_SECONDS, "raise_on_status": False}
    try:
        with mlflow_defaults():
            ask = partial(http_request, get_default_host_creds(uri), "/health", "GET", **options)
            _retried(ask, CHECK_RETRY_SECONDS)
    except MlflowException as error:
        if _is_untrusted(error):
            raise StoreError(f"The MLflow server at {shown} failed: {explained(error)}") from error
        raise StoreError(
            f"The MLflow server at {shown} does not answer ({_cause(error)}). "
            "Start it, or correct or unset MLFLOW_TRACKING_URI."
        ) from error


class Retries:
    """MLflow's own miss a download that breaks off, and make each request wait out an outage."""

    def __init__(self) -> None:
        self._hopeless_until = 0.0

    def __call__(self, request: Callable[[], T]) -> T:
        """Just after one request has given up, the next gets a single try."""
        try:
            answer = _retried(request, RETRY_SECONDS * (time.monotonic() > self._hopeless_until))
        except Exception as error:
            if _may_pass(error):
                self._hopeless_until = time.monotonic() + RETRY_SECONDS
            raise
        self._hopeless_until = 0.0
        return answer


class Retrying:
    """A client whose every call is retried by itself, so that a rate limit undoes no progress."""

    def __init__(self, plain: Any, retries: Retries) -> None:
        self.plain, self._retries = plain, retries

    def __getattr__(self, name: str) -> Any:
        if not callable(member := getattr(self.plain, name)):
            return member
        return lambda *args, **kwargs: self._retries(partial(member, *args, **kwargs))


def explained(error: Exception) -> str:
    return f"{_cause(error)}. {_cure(error)}".strip()


def _retried(request: Callable[[], T], seconds: float) -> T:
    # No jitter: it would draw from `random`, whose stream belongs to the model in training.
    return tenacity.Retrying(
        retry=tenacity.retry_if_exception(_may_pass),
        stop=tenacity.stop_after_delay(seconds),
        wait=tenacity.wait_exponential(FIRST_WAIT_SECONDS, LONGEST_WAIT_SECONDS),
        reraise=True,
    )(request)


def _may_pass(error: BaseException) -> bool:
    status = _status(error)
    return (status in (408, 429) or status >= 500) and not _is_untrusted(error)


def _status(error: BaseException) -> int:
    """Like MLflow, count a request that got no whole answer as 500. 0 is for other faults."""
    if isinstance(error, MlflowException):
        return int(error.get_http_status_code())
    if isinstance(error, requests.RequestException):
        return 500 if error.response is None else error.response.status_code
    return 0


def _is_untrusted(error: BaseException) -> bool:
    return isinstance(_root(error), ssl.SSLCertVerificationError)


def _cure(error: BaseException) -> str:
    if _is_untrusted(error):
        return "Set MLFLOW_TRACKING_SERVER_CERT_PATH to the certificate that vouches for it."
    if _status(error) in (401, 403):
        return (
            "Check MLFLOW_TRACKING_USERNAME and MLFLOW_TRACKING_PASSWORD, or MLFLOW_TRACKING_TOKEN."
        )
    return ""


def _cause(error: BaseException) -> str:
    root = _root(error)
    line = (str(root).strip() or type(root).__name__).splitlines()[0]
    return re.sub(r"//[^/\s]*@", "//", line)[:200].rstrip(".")  # no passwords


def _root(error: BaseException) -> BaseException:
    while deeper := error.__cause__ or error.__context__:
        error = deeper
    return error
