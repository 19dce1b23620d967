"""Which store an address names, and tracking to the real MLflow server that aisle-ui starts."""

import os
import signal
import socket
import sqlite3
import time
import urllib.request
from contextlib import closing, suppress
from pathlib import Path
from unittest.mock import Mock

import pytest
from workspace import TINY, start, wait_until

from aisle.errors import InputError, StoreError
from aisle.experiment.store import client, live_log
from aisle.experiment.store import server as server_store
from aisle.experiment.store.client import Store
from aisle.experiment.store.location import StoreLocation
from aisle.experiment.store.records import HEARTBEAT_TAG, WORKSPACE_TAG, Experiment, now_ms


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


@pytest.fixture
def service(monkeypatch, tmp_path):
    """A stand-in for MLflow's client, so that no address is ever contacted."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(client, "MlflowClient", connect := Mock())
    made = Mock(lifecycle_stage="active", tags={})
    connect.return_value.get_experiment_by_name.side_effect = [None, made]
    return connect.return_value


@pytest.mark.parametrize(
    ("uri", "keeps_files"),
    [
        ("databricks", True),
        ("databricks://profile", True),
        ("azureml://region.invalid/mlflow/v1.0/workspaces/mine", True),
        ("arn:aws:sagemaker:nowhere:0:mlflow-tracking-server/mine", True),
        ("postgresql+psycopg://database.invalid/runs", False),
    ],
)
def test_a_managed_service_places_the_artifacts_itself(service, uri, keeps_files):
    StoreLocation.find(uri).open().ensure_experiment("mine")
    _, artifacts, _ = service.create_experiment.call_args.args
    assert (artifacts is None) == keeps_files


@pytest.mark.parametrize("place", ["", "dbfs:/databricks/mlflow-tracking/7"])
def test_a_plan_stays_here_if_the_service_keeps_files_only_for_runs(service, monkeypatch, place):
    def only_local(uri, find=client.get_artifact_repository, **_):
        assert uri.startswith("file:")
        return find(uri)

    monkeypatch.setattr(client, "get_artifact_repository", only_local)
    Path("new").mkdir()
    Path("new/plan.json").write_text("{}")
    store, experiment = (
        StoreLocation.find("managed://").open(),
        Experiment("7", "a", place, 0, True),
    )
    store.upload(experiment, Path("new"))
    assert store.file_sizes(experiment) == {"plan.json": 2}


@pytest.mark.parametrize(
    ("uri", "reason"),
    [
        ("runs", "plain folders"),
        ("file:///runs", "plain folders"),
        (r"C:\runs", "plain folders"),
        ("unheard-of:mine", "no plugin"),
        ("unheard-of://mine", "no plugin"),
    ],
)
def test_an_address_is_refused_for_the_true_reason(uri, reason):
    with pytest.raises(InputError, match=reason):
        StoreLocation.find(uri).open()


def test_a_store_of_another_schema_names_its_cure(workspace):
    with closing(sqlite3.connect("mlruns/mlflow.db")) as sql, sql:
        sql.execute("UPDATE alembic_version SET version_num = '451aebb31d03'")
    assert f"mlflow db upgrade {StoreLocation.find().uri}" in workspace.train(TINY, code=1)


@pytest.mark.slow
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
        printed = server.communicate()[0]
    assert f"{address}/#/experiments/{run.experiment_id}/runs?workflowType=machine_" in printed
    assert f"aisle-report --ui {address}" in printed
