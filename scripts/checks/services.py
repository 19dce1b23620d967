"""Commands and servers for the checks. Every server listens on loopback, and is stopped after."""

import os
import shlex
import shutil
import signal
import socket
import subprocess
import sys
import time
import urllib.request
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import pandas as pd

from aisle.experiment.store.formats import read_curves
from aisle.experiment.store.location import StoreLocation

os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
os.environ.pop("MLFLOW_TRACKING_URI", None)


class Process(subprocess.Popen):
    stdout: IO[str]


def start(command: str, folder: Path, uri: str | None = None, **options: Any) -> Process:
    folder.mkdir(parents=True, exist_ok=True)
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True, **options}
    environment = os.environ | ({"MLFLOW_TRACKING_URI": uri} if uri else {})
    return Process(
        shlex.split(command), cwd=folder, env=environment, start_new_session=True, **options
    )


def finish(process: Process, succeeds: bool = True) -> str:
    output: str = process.communicate()[0]
    assert (process.returncode == 0) == succeeds and "Traceback" not in output, output
    return output


def kill(process: Process, number: int = signal.SIGKILL) -> None:
    with suppress(ProcessLookupError):
        os.killpg(process.pid, number)
    process.wait()


def wait_until(condition: Callable[[], Any], seconds: float = 300) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.1)


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


@contextmanager
def service(command: str, folder: Path, ready: Callable[[], Any], **options: Any) -> Iterator[None]:
    folder.mkdir(parents=True, exist_ok=True)
    log = folder / f"{Path(command.split()[0]).name}.log"
    with log.open("a") as file:
        process = start(command, folder, stdout=file, **options)
    try:
        wait_until(lambda: process.poll() is not None or ready())
        assert process.poll() is None, log.read_text()
        yield
    finally:
        with suppress(ProcessLookupError, subprocess.TimeoutExpired):
            process.terminate()
            process.wait(3)
        kill(process)


def output_of(*command: str) -> str:
    return subprocess.run(command, capture_output=True, text=True).stdout


@contextmanager
def postgres(folder: Path) -> Iterator[str]:
    programs, port = max(Path("/usr/lib/postgresql").glob("*/bin")), free_port()
    folder.mkdir()
    shutil.chown(folder, "postgres")
    finish(start(f"{programs}/initdb -A trust -D data", folder, user="postgres"))
    command = f"{programs}/postgres -D data -h 127.0.0.1 -p {port} -k {folder}"
    check = (f"{programs}/pg_isready", "-h", "127.0.0.1", "-p", str(port))
    with service(command, folder, lambda: "accepting" in output_of(*check), user="postgres"):
        yield f"postgresql+psycopg2://postgres@127.0.0.1:{port}/postgres"


@contextmanager
def mlflow_server(folder: Path, database: str, port: int) -> Iterator[str]:
    address = f"http://127.0.0.1:{port}"

    def answers() -> bool:
        with suppress(OSError):
            return urllib.request.urlopen(f"{address}/health", timeout=5).status == 200
        return False

    os.environ["MLFLOW_SERVER_ENABLE_JOB_EXECUTION"] = "false"
    command = f"mlflow server --backend-store-uri {database} --artifacts-destination {folder}/files"
    with service(f"{command} --host 127.0.0.1 --port {port} --workers 1", folder, answers):
        yield address


def finished_curves(place: Path | str) -> dict[str | None, pd.DataFrame]:
    """Each cell's curves, from a working folder or a server. Every cell must have just one run."""
    uri = place if isinstance(place, str) else f"sqlite:///{place}/mlruns/mlflow.db"
    store, curves = StoreLocation.find(uri).open(), {}
    for run in (run for experiment in store.experiments() for run in store.runs(experiment)):
        assert run.status == "FINISHED" and run.key not in curves, f"{run.name} is {run.status}"
        with store.local_file(run, "curves.parquet") as path:
            curves[run.key] = read_curves(path).filter(regex="^(?!seconds/)")
    return curves


def assert_same_numbers(place: Path | str, undisturbed: Path) -> int:
    found, expected = finished_curves(place), finished_curves(undisturbed)
    assert found.keys() == expected.keys() and all(found[k].equals(expected[k]) for k in found)
    return len(found)
