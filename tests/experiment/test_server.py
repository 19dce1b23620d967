"""Tracking to a real MLflow server on loopback, here the one that aisle-ui starts."""

import os
import signal
import socket
import time
import urllib.request
from contextlib import suppress

import pytest
from workspace import TINY, start, wait_until

from aisle.errors import StoreError
from aisle.experiment.store import live_log
from aisle.experiment.store import server as server_store
from aisle.experiment.store.client import Store
from aisle.experiment.store.records import HEARTBEAT_TAG, WORKSPACE_TAG, now_ms


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def test_a_server_that_is_down_at_the_start(workspace):
    workspace.monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://me:secret@127.0.0.1:{free_port()}")
    for arguments in (TINY, f"-m {TINY} K=1,2"):
        text = workspace.train(arguments, code=1)
        assert "does not answer" in text and "secret" not in text


def test_a_store_that_fails_midway_loses_no_training(workspace):
    def unreachable(*arguments):
        raise StoreError("The store failed.")

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(live_log, "BEAT_SECONDS", 0.001)
        patch.setattr(Store, "log_points", unreachable)
        assert "same command again" in workspace.train(TINY, code=1)
    assert "Resuming from step 5 of 5" in workspace.train(TINY)
    (run,) = workspace.runs()
    points = workspace.store.logged_points(run)
    assert sorted(step for name, step, *_ in points if name == "b_error/median") == list(range(6))
    assert [step for name, step, *_ in points if name == "b_error/q25"] == [5]
    last = workspace.curves(run).query("step == 5")["b_error"]
    assert last.min() <= run.metrics["b_error/q25"] < last.median() < run.metrics["b_error/q75"]


@pytest.mark.slow
def test_the_ui_serves_the_runs_and_other_folders_respect_a_live_run(workspace, tmp_path):
    workspace.train(TINY)
    (run,) = workspace.runs()
    port = free_port()
    address = f"http://127.0.0.1:{port}"

    def is_up():
        with suppress(OSError):
            return urllib.request.urlopen(f"{address}/health", timeout=5).status == 200

    server = start(f"--port {port}", "aisle-ui", start_new_session=True)
    try:
        wait_until(is_up)
        artifact = f"{address}/get-artifact?run_uuid={run.id}&path=config.yaml"
        assert b"replicates: 8" in urllib.request.urlopen(artifact).read()

        (tmp_path / "other").mkdir()
        workspace.monkeypatch.chdir("other")
        workspace.monkeypatch.setenv("MLFLOW_TRACKING_URI", address)
        workspace.monkeypatch.setattr(server_store, "LEASE_MS", 4000)
        store = workspace.store
        store.set_status(run, "RUNNING")
        store.set_tags(run, {WORKSPACE_TAG: "a rival", HEARTBEAT_TAG: str(now_ms())})
        lease_ends = time.time() + 3.5
        workspace.train(TINY)
        (taken,) = workspace.runs()
        assert taken.status == "FINISHED"
        assert int(taken.tags[HEARTBEAT_TAG]) / 1000 > lease_ends
        assert "1 finished" in workspace.report()
    finally:
        os.killpg(server.pid, signal.SIGKILL)
        server.communicate()
