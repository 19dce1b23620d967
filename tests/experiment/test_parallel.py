import pickle
import shutil
from pathlib import Path

import joblib
import pytest
from hydra.types import RunMode
from omegaconf import OmegaConf
from workspace import TINY, start

from aisle.experiment.runs.stopping import STOP
from aisle.experiment.sweeps.launchers import Launcher


def finish(process):
    output = process.communicate()[0]
    assert process.returncode == 0, output
    return output


DEADLY = """
import multiprocessing
import os
import torch
import aisle

def score(weights):
    torch.rand(())  # a rule that draws stays on autograd, in a job of its own
    in_worker = multiprocessing.current_process().name != "MainProcess"
    return os._exit(137) if weights.K == 2 and in_worker else weights.normalised

deadly = aisle.Estimator("deadly", score=score)
"""


@pytest.mark.slow
def test_joblib_gives_the_serial_numbers_and_outlives_a_dead_worker(workspace):
    shutil.rmtree("mlruns")
    Path("conf/estimator").mkdir(parents=True)
    Path("conf/estimator/deadly.yaml").write_text("_target_: deadly.deadly")
    Path("deadly.py").write_text(DEADLY)
    sweep = f"-m {TINY} threads=1 estimator=aisle_kl,iwae,deadly"
    process = start(f"{sweep} K=3,2 hydra/launcher=joblib hydra.launcher.n_jobs=2")
    assert "5 finished, 1 failed" in process.communicate()[0]
    parallel = {run.key: run for run in workspace.runs()}
    assert sorted(run.status for run in parallel.values()) == ["FAILED", *["FINISHED"] * 5]

    workspace.train(f"{sweep} K=3 tracking.experiment=serial")
    assert len(workspace.runs()) == 9
    for run in workspace.runs()[6:]:
        assert workspace.curves(run).equals(workspace.curves(parallel[run.key]))


def test_a_worker_listens_with_its_own_stop_request():
    assert pickle.loads(pickle.dumps(STOP.listening)).__self__ is STOP


def test_joblib_workers_share_the_cores(monkeypatch):
    monkeypatch.setattr(joblib, "cpu_count", lambda: 8)
    launcher = {"_target_": "plugin.JoblibLauncher"}
    settings = [
        {"mode": RunMode.MULTIRUN, "launcher": launcher | {"n_jobs": n}} for n in (1, 3, 8, 20)
    ]
    shares = [Launcher(OmegaConf.create(hydra), None).threads for hydra in settings]
    assert shares == [8, 2, 1, 1]


@pytest.mark.slow
def test_overlapping_sweeps_on_an_empty_store_train_each_cell_once(workspace):
    shutil.rmtree("mlruns")
    processes = [start(f"-m {TINY} threads=1 K={Ks}") for Ks in ("1,2,3,4", "1,2,3,5")]
    output = "".join(map(finish, processes))
    assert output.count(": finished.") == 5
    assert sorted((run.params["K"], run.status) for run in workspace.runs()) == [
        (K, "FINISHED") for K in "12345"
    ]
