"""aisle-ui: the MLflow UI, on the store that aisle-train writes to."""

import argparse
import os
import socket
import subprocess
import sys
from contextlib import suppress

from aisle.cli.failure import short_errors
from aisle.errors import InputError
from aisle.experiment.store.address import without_secrets
from aisle.experiment.store.environment import mlflow_defaults
from aisle.experiment.store.location import StoreLocation
from aisle.experiment.store.records import runs_page

UI_PORT = 5000


def main() -> None:
    parser = argparse.ArgumentParser(prog="aisle-ui", description="Browse aisle's runs in MLflow.")
    parser.add_argument("--port", type=int, default=UI_PORT, help="default: 5000, on 127.0.0.1")
    port = parser.parse_args().port
    with short_errors(), mlflow_defaults():
        location = StoreLocation.find()
        store = location.open()  # it must exist, and this repairs its paths if it has moved
        latest = max(store.experiments(), key=lambda e: (e.last_used, e.name != "Default"))
        if location.is_server:
            page = runs_page(str(location), latest) if location.is_http else location
            print(f"The runs are on a server, which has its own UI: {page}")
            return
        _check_port(port)
        address = f"http://127.0.0.1:{port}"
        print(f"Serving {location}. Ctrl-C stops it.")
        if port != UI_PORT:
            print(f"For a report whose links lead here, run aisle-report --ui {address}")
        print(f"The runs of {latest.name!r}: {runs_page(address, latest)}", flush=True)
        command = [sys.executable, "-m", "mlflow", "server", "--backend-store-uri", location.uri]
        command += ["--default-artifact-root", (location.folder / "artifacts").as_uri()]
        command += ["--no-serve-artifacts", "--host", "127.0.0.1", "--port", str(port)]
        # MLflow's defaults start 16 processes.
        os.environ.setdefault("MLFLOW_SERVER_ENABLE_JOB_EXECUTION", "false")
        _hand_over([*command, "--workers", "1"])


def _hand_over(command: list[str]) -> None:
    """Run the command in this process's place."""
    if sys.platform != "win32":
        os.execv(command[0], command)
    # Windows' execv returns to the shell at once, and splits an argument at its spaces.
    with suppress(KeyboardInterrupt):  # the server gets the console's Ctrl-C too
        raise SystemExit(subprocess.call(command))


def _check_port(port: int) -> None:
    try:
        socket.create_server(("127.0.0.1", port)).close()
    except (OSError, OverflowError) as error:
        raise InputError(f"Cannot use port {port}: {error}. Choose another with --port.") from error


def ui_address(location: StoreLocation) -> str:
    """Where a report's links expect MLflow's UI to show this store."""
    return without_secrets(location.uri) if location.is_http else f"http://127.0.0.1:{UI_PORT}"
