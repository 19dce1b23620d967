"""The environment variables that MLflow gets while aisle uses it."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

# By default MLflow phones home, and retries for minutes. server.py does the retrying.
DEFAULTS = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_MODEL_CATALOG_URI": "",
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "0",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "30",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
}


@contextmanager
def mlflow_defaults() -> Iterator[None]:
    """Set those of DEFAULTS that are unset. On leaving, remove every variable added since."""
    before = set(os.environ)
    os.environ.update({name: value for name, value in DEFAULTS.items() if name not in before})
    try:
        yield
    finally:
        if not before.issuperset(DEFAULTS):  # else an outer scope, or the user, owns them
            for name in set(os.environ) - before:
                del os.environ[name]
