import gc
import json
import os
import shutil
import sys
import tarfile
from collections import Counter

import pytest
import torch
from hypothesis import settings
from workspace import RELEASED, Workspace

from aisle.experiment.store.location import StoreLocation

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

os.environ.pop("MLFLOW_TRACKING_URI", None)
os.environ["LOKY_MAX_CPU_COUNT"] = "1"  # runs take one thread, so that test workers do not fight


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    cases = Counter()
    for item in items:
        if mark := item.get_closest_marker("slow_after"):
            cases[item.function] += 1
            if cases[item.function] > mark.args[0]:
                item.add_marker(pytest.mark.slow)


def pytest_collection_finish():
    gc.freeze()  # else each of the report's collections visits every library's objects


@pytest.fixture(autouse=True)
def seeded_single_thread():
    torch.set_num_threads(1)
    torch.manual_seed(0)
    torch.distributions.Distribution.set_default_validate_args(True)


@pytest.fixture
def unvalidated():
    """Turn off the distributions' checks, as a process's first torch.compile does for good."""
    torch.distributions.Distribution.set_default_validate_args(False)


@pytest.fixture(scope="session")
def empty_database(tmp_path_factory):
    location = StoreLocation.find(f"sqlite:///{tmp_path_factory.mktemp('empty')}/mlflow.db")
    location.open(create=True)
    return location.database


@pytest.fixture
def workspace(tmp_path, monkeypatch, capsys, empty_database):
    """An empty working folder, with a store that is already made: making one takes seconds."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path[:])
    (tmp_path / "mlruns").mkdir()
    shutil.copy(empty_database, tmp_path / "mlruns")
    return Workspace(monkeypatch, capsys)


@pytest.fixture
def release():
    """The release whose store `released` unpacks. Parametrise `release` to get another."""
    return "0.1.0"


@pytest.fixture
def released(workspace, release):
    """Unpacks the release's store and its inputs into the workspace. Returns its runs, by name."""
    with tarfile.open(RELEASED / release / "store.tar.xz") as archive:
        archive.extractall(filter="data")
    return json.loads((RELEASED / release / "runs.json").read_text())
