"""aisle-ui: the MLflow UI, on the store that aisle-train writes to."""

import argparse
import os
import socket
import sys

from aisle.cli.failure import short_errors
from aisle.errors import InputError
from aisle.experiment.store.location import StoreLocation, mlflow_defaults


def main() -> None:
    parser = argparse.ArgumentParser(prog="aisle-ui", description="Browse aisle's runs in MLflow.")
    parser.add_argument("--port", type=int, default=5000, help="default: 5000, on 127.0.0.1")
    port = parser.parse_args().port
    with short_errors(), mlflow_defaults():
        location = StoreLocation.find()
        location.open()  # it must exist, and this repairs its paths if it has moved
        if location.is_server:
            print(f"The runs are on a server, which has its own UI: {location}")
            return
        _check_port(port)
        print(f"Serving {location} at http://127.0.0.1:{port} (Ctrl-C stops it)", flush=True)
        command = [sys.executable, "-m", "mlflow", "server", "--backend-store-uri", location.uri]
        command += ["--default-artifact-root", (location.folder / "artifacts").as_uri()]
        command += ["--no-serve-artifacts", "--host", "127.0.0.1", "--port", str(port)]
        # MLflow's defaults start 16 processes.
        os.environ.setdefault("MLFLOW_SERVER_ENABLE_JOB_EXECUTION", "false")
        os.execv(sys.executable, [*command, "--workers", "1"])


def _check_port(port: int) -> None:
    try:
        socket.create_server(("127.0.0.1", port)).close()
    except (OSError, OverflowError) as error:
        raise InputError(f"Cannot use port {port}: {error}. Choose another with --port.") from error
