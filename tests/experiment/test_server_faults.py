"""One real MLflow server on loopback, behind a proxy with TLS, a login, or faults."""

import os
import shutil
import signal
import socket
import subprocess
import sys
import urllib.request
from collections import Counter
from contextlib import closing, suppress

import pytest
from faulty_proxy import FaultyProxy
from werkzeug.serving import make_ssl_devcert
from workspace import TINY, wait_until

from aisle.errors import RunDeleted, StoreError
from aisle.experiment.store import server
from aisle.experiment.store.formats import damage
from aisle.experiment.store.location import StoreLocation
from aisle.experiment.store.records import HEARTBEAT_TAG, Run, now_ms

FAULTS = [429, 500, 503, "drop", "lose", "cut"]


@pytest.fixture(scope="module")
def port(tmp_path_factory, empty_database):
    folder = tmp_path_factory.mktemp("server")
    shutil.copy(empty_database, folder)
    with socket.create_server(("127.0.0.1", 0)) as listener:
        port = listener.getsockname()[1]

    def is_up():
        with suppress(OSError):
            return urllib.request.urlopen(f"http://127.0.0.1:{port}/health", timeout=5).status

    options = f"--backend-store-uri sqlite:///mlflow.db --host 127.0.0.1 --port {port} --workers 1"
    settings = {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false", "MLFLOW_DISABLE_TELEMETRY": "true"}
    with subprocess.Popen(
        [sys.executable, "-m", "mlflow", "server", *options.split()],
        cwd=folder,
        env=os.environ | settings | {"MLFLOW_MODEL_CATALOG_URI": ""},
        stdout=subprocess.DEVNULL,
        start_new_session=True,
    ) as process:
        try:
            wait_until(is_up)
            yield port
        finally:
            os.killpg(process.pid, signal.SIGKILL)


@pytest.fixture(autouse=True)
def short_waits(monkeypatch):
    monkeypatch.setattr(server, "FIRST_WAIT_SECONDS", 0.001)
    monkeypatch.setattr(server, "CHECK_RETRY_SECONDS", 0.5)
    server.check_server.cache_clear()


@pytest.fixture
def proxy(port, workspace):
    with closing(FaultyProxy(port)) as proxy:
        workspace.monkeypatch.setenv("MLFLOW_TRACKING_URI", proxy.address)
        yield proxy


def first_tries(faults):
    """Each kind of request meets all of `faults` in turn, and then gets through."""
    tries = Counter()

    def fault(request):
        tries[kind := (request.command, request.path.partition("?")[0])] += 1
        return dict(enumerate(faults, 1)).get(tries[kind])

    return fault


def test_an_https_server_is_asked_with_mlflows_certificate_setting(tmp_path, monkeypatch):
    certificate = make_ssl_devcert(str(tmp_path / "own"), host="localhost")
    with closing(FaultyProxy(None, certificate)) as proxy:
        logins = []
        proxy.fault = lambda request: logins.append(request.headers["Authorization"]) or 200
        location = StoreLocation.find(proxy.address)
        with pytest.raises(StoreError, match="Set MLFLOW_TRACKING_SERVER_CERT_PATH"):
            location.check()
        monkeypatch.setenv("MLFLOW_TRACKING_SERVER_CERT_PATH", certificate[0])
        monkeypatch.setenv("MLFLOW_TRACKING_TOKEN", "mine")
        location.check()
        assert logins == ["Bearer mine"]


@pytest.mark.parametrize("refusal", [b"No", b'{"error_code": "UNAUTHENTICATED"}'])
def test_a_refused_login_is_not_retried_and_names_its_cure(monkeypatch, refusal):
    monkeypatch.setattr(server, "RETRY_SECONDS", 1)
    with closing(FaultyProxy(None)) as proxy:
        proxy.refusal = refusal
        store_uri, asked = proxy.address.replace("//", "//me:secret@"), []
        proxy.fault = lambda request: asked.append(request.path) or 401
        with pytest.raises(StoreError, match="MLFLOW_TRACKING_PASSWORD") as caught:
            StoreLocation.find(store_uri).open().experiments()
        assert "secret" not in str(caught.value)
        assert sum("experiments/search" in path for path in asked) == 1


@pytest.mark.parametrize("refusal", [b'{"message": "No"}', b'{"error_code": "token_expired"}'])
def test_a_gateways_refusal_in_json_names_the_login(monkeypatch, refusal):
    monkeypatch.setattr(server, "RETRY_SECONDS", 0.1)
    with closing(FaultyProxy(None)) as proxy:
        proxy.refusal, proxy.fault = refusal, lambda request: 401
        with pytest.raises(StoreError, match=r"If a gateway.*MLFLOW_TRACKING_PASSWORD"):
            StoreLocation.find(proxy.address).open().experiments()


@pytest.mark.parametrize("status", [429, 503, 524])
def test_a_gateways_outage_is_retried_though_it_answers_in_json(status):
    with closing(FaultyProxy(None)) as proxy:
        proxy.refusal, once = b'{"message": "Later"}', first_tries([status])
        proxy.fault = lambda request: once(request) or 200
        assert StoreLocation.find(proxy.address).open().experiments() == []


def test_one_outage_is_waited_out_once(monkeypatch):
    with closing(FaultyProxy(None)) as proxy:
        asked = []
        proxy.fault = lambda request: asked.append(request.path) or 503
        store = StoreLocation.find(proxy.address).open()
        monkeypatch.setattr(server, "RETRY_SECONDS", 1)
        for tries in (range(2, 100), [1]):
            asked.clear()
            with pytest.raises(StoreError, match="503"):
                store.experiments()
            assert len(asked) in tries


def test_patience_outlasts_the_usual_retries_but_not_a_refusal(monkeypatch):
    monkeypatch.setattr(server, "RETRY_SECONDS", 0)
    with closing(FaultyProxy(None)) as proxy:
        told = []
        proxy.fault = lambda request: 503 if len(told) < 3 else 401
        store = StoreLocation.find(proxy.address).open()
        with pytest.raises(StoreError, match="PASSWORD"), server.patience(600, told.append):
            store.experiments()
        assert len(told) == 3 and all("503" in fault for fault in told)


def test_a_run_on_a_server_is_alive_while_its_heart_beats():
    with closing(FaultyProxy(None)) as proxy:
        proxy.fault = lambda request: 404
        store = StoreLocation.find(proxy.address).open()
    for age, alive in ((5_000, True), (100_000, False)):
        run = Run("id", "0", "name", "RUNNING", "", {}, {HEARTBEAT_TAG: str(now_ms() - age)}, {}, 0)
        assert store.is_alive(None, run) == alive


@pytest.mark.slow
def test_a_sweep_and_its_report_pass_through_every_transient_fault(workspace, proxy):
    sweep = f"-m {TINY} K=2,3 tracking.experiment=flaky tracking.patience_seconds=0"
    proxy.fault = first_tries(FAULTS)
    assert "2 finished" in workspace.train(sweep)
    proxy.fault = first_tries(FAULTS)
    assert "2 reused" in workspace.train(sweep)
    proxy.fault = first_tries(FAULTS)
    assert "'flaky': 2 finished." in workspace.report()

    proxy.fault = lambda request: None
    store = workspace.store
    runs = store.runs(experiment := store.ensure_experiment("flaky"))
    assert [run.status for run in runs] == ["FINISHED"] * 2
    assert not store.deleted_run_ids(experiment)
    assert [name for name, *_ in store.logged_points(runs[0])].count("b_error/median") == 6

    workspace.monkeypatch.setattr(server, "RETRY_SECONDS", 0.1)
    for path, fault in (("artifacts?path", 503), ("curves.parquet", 503), ("config.yaml", "cut")):
        proxy.fault = lambda request, p=path, f=fault: f if p in request.path else None
        with pytest.raises(StoreError):
            damage(store, runs[0])


@pytest.mark.slow
@pytest.mark.parametrize("fault", FAULTS)
def test_a_run_is_made_once_whatever_becomes_of_the_answer(workspace, proxy, fault):
    store = workspace.store
    experiment, once = store.ensure_experiment(f"once-{fault}"), first_tries([fault])
    proxy.fault = lambda request: once(request) if "runs/create" in request.path else None
    run = store.create_run(experiment, "key", "name", {})
    assert [stored.id for stored in store.runs(experiment)] == [run.id]


@pytest.mark.slow
def test_a_run_deleted_on_the_server_is_told_from_a_fault(workspace, proxy):
    store = workspace.store
    run = store.create_run(store.ensure_experiment("deleting"), "key", "name", {})
    with pytest.raises(StoreError) as caught:
        store.set_tags(run, {"../bad name": ""})
    assert not isinstance(caught.value, RunDeleted)
    store.delete_run(run)
    with pytest.raises(RunDeleted):
        store.set_tags(run, {"a": "b"})
