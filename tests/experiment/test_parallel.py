import shutil

import joblib
from omegaconf import OmegaConf
from workspace import TINY, start

from aisle.experiment.launchers import threads_per_job


def finish(process):
    output = process.communicate()[0]
    assert process.returncode == 0, output
    return output


def test_joblib_gives_the_serial_numbers_from_an_empty_store(workspace):
    shutil.rmtree("mlruns")
    sweep = f"-m {TINY} threads=1 K=1,3 engine=fused,autograd"
    assert "[4/4]" in finish(start(f"{sweep} hydra/launcher=joblib hydra.launcher.n_jobs=2"))
    workspace.train(f"{sweep} tracking.experiment=serial")
    runs = workspace.runs()
    parallel = {run.key: workspace.curves(run) for run in runs[:4]}
    assert len(runs) == 8
    assert all(workspace.curves(run).equals(parallel[run.key]) for run in runs[4:])


def test_joblib_workers_share_the_cores(monkeypatch):
    monkeypatch.setattr(joblib, "cpu_count", lambda: 8)
    launcher = {"_target_": "plugin.JoblibLauncher"}
    shares = [threads_per_job(OmegaConf.create(launcher | {"n_jobs": n})) for n in (1, 3, 8, 20)]
    assert shares == [8, 2, 1, 1]


def test_overlapping_sweeps_on_an_empty_store_train_each_cell_once(workspace):
    shutil.rmtree("mlruns")
    processes = [start(f"-m {TINY} threads=1 K={Ks}") for Ks in ("1,2,3,4", "1,2,3,5")]
    output = "".join(map(finish, processes))
    assert output.count(": finished.") == 5
    assert sorted((run.params["K"], run.status) for run in workspace.runs()) == [
        (K, "FINISHED") for K in "12345"
    ]
