"""No password or token in an address is shown."""

import socket
from pathlib import Path

import pytest
from workspace import TINY

from aisle.experiment.store.location import StoreLocation

SHOWN = {
    "postgresql://me:hush/hush@db:5432/runs": "postgresql://db:5432/runs",
    "postgresql+psycopg://me:hush@hush/[hush#@db/runs": "postgresql+psycopg://db/runs",
    "postgresql://db/runs?password=hush": "postgresql://db/runs",
    "postgresql://db:5432/runs?password=hush@hush": "postgresql://***",
    "mysql://me:hush?hush@db/runs": "mysql://***",
    "https://hush@[::1]:5000/mlflow?token=hush": "https://[::1]:5000/mlflow",
    "https://hub/user/me@work/mlflow": "https://hub/user/me@work/mlflow",
    "me:hush@db:5000": "db:5000",
    "databricks://profile": "databricks://profile",
}


@pytest.mark.parametrize("uri", SHOWN)
def test_an_address_is_shown_without_its_login_and_query(uri):
    location = StoreLocation.find(uri)
    assert (str(location), location.uri) == (SHOWN[uri], uri)
    assert "hush" not in repr(location)


@pytest.mark.parametrize("uri", ["http://{}/?token=hush", "http://127.0.0.1:hush/hush@{}"])
def test_a_fault_cites_no_secret(workspace, uri):
    with socket.socket() as unanswered:
        unanswered.bind(("127.0.0.1", 0))
        host = f"127.0.0.1:{unanswered.getsockname()[1]}"
        workspace.monkeypatch.setenv("MLFLOW_TRACKING_URI", uri.format(host))
        text = workspace.report(code=1)
    assert host in text and "hush" not in text


@pytest.mark.slow
def test_a_report_holds_no_secret_of_the_ui(workspace):
    workspace.train(TINY)
    text = workspace.report("--out page --ui=https://me:hush/hush@ui.invalid?token=hush")
    files = [path.read_bytes() for path in Path("page").rglob("*") if path.is_file()]
    assert any(b"https://ui.invalid/#/experiments" in file for file in files)
    assert not any(b"hush" in file for file in [text.encode(), *files])
