"""Hydra's own sweepers and habits."""

import subprocess
import sys
from importlib import metadata
from pathlib import Path

import pytest
import yaml
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from workspace import TINY

from aisle.cli import launch
from aisle.experiment import load_summary, train

OPTUNA = "-m hydra/sweeper=optuna hydra.sweeper.n_trials=4 hydra.sweep.dir=search"


def best():
    return yaml.safe_load(Path("search/optimization_results.yaml").read_text())


@pytest.mark.slow
def test_the_basic_sweeper_shares_its_runs_with_ours(workspace):
    text = workspace.train(f"-m {TINY} K=1,2 estimator=iwae,vimco hydra/sweeper=basic")
    assert text.count(": finished") == 3 and "Skipped" in text
    assert "3 already finished" in workspace.train(f"-m {TINY} K=1,2 estimator=iwae,vimco")
    assert len(train(*TINY.split(), "K=1,2", "estimator=iwae", "hydra/sweeper=basic")) == 2
    assert len(workspace.runs()) == 3


def test_the_basic_sweeper_goes_on_after_a_failed_cell(mine):
    arguments = "-m model=mine model._target_=mine.Exits K=1,2,3 hydra/sweeper=basic"
    assert "incomplete" in mine.train(arguments, code=1)
    assert [run.status for run in mine.runs()] == ["FINISHED", "FAILED", "FINISHED"]


@pytest.mark.slow
def test_optuna_minimises_the_studys_error_and_the_same_command_continues(workspace):
    search = f"{OPTUNA} {TINY} 'optimiser.rate=interval(0.01,1)'"
    search += " hydra.sweeper.sampler.n_startup_trials=2"  # the later trials follow the scores
    assert "Best parameters" in workspace.train(search)
    assert workspace.train(f"{search} hydra.sweeper.n_trials=5").count(": reused") == 4
    row = load_summary().sort_values("b_error/median").iloc[0]
    assert best()["best_value"] == pytest.approx(row["b_error/median"])
    assert best()["best_params"] == {"optimiser.rate": pytest.approx(row["optimiser.rate"])}


def test_optuna_keeps_a_seed_that_is_given(workspace):
    search = f"{OPTUNA} {TINY} hydra.sweeper.n_trials=1 'optimiser.rate=interval(0.01,1)'"
    workspace.train(search)
    assert ": finished" in workspace.train(f"{search} hydra.sweeper.sampler.seed=1")


def test_optunas_own_storage_is_refused(workspace):
    text = workspace.train(f"{OPTUNA} {TINY} K=1,2 hydra.sweeper.storage=sqlite:///o.db", code=2)
    assert "Leave out hydra.sweeper.storage" in text and not Path("o.db").exists()


@pytest.mark.parametrize(("direction", "sign"), [("minimize", -1), ("maximize", 1)])
@pytest.mark.slow
def test_optuna_tunes_a_fit_on_validation_and_outlives_a_failure(mine, direction, sign):
    search = f"{OPTUNA} hydra.sweeper.direction={direction} hydra/sweeper/sampler=grid"
    mine.train(f"{search} model=mine model._target_=mine.Exits K=1,2,8")
    scores = [r.metrics["log_likelihood/validation"] for r in mine.runs() if r.status == "FINISHED"]
    assert len(scores) == 2 and best()["best_value"] == pytest.approx(sign * max(scores))


def test_each_cell_is_composed_once_and_callbacks_see_it(workspace):
    Path("watching.py").write_text(
        "from hydra.experimental.callback import Callback\n"
        "class Watch(Callback):\n"
        "    def on_job_start(self, config, **_):\n"
        "        print(config.hydra.job.num, 'K', config.K, config.hydra.job.override_dirname)\n"
    )
    sys.path.append(str(Path.cwd()))
    composed, load = [], ConfigLoaderImpl.load_sweep_config
    workspace.monkeypatch.setattr(
        ConfigLoaderImpl, "load_sweep_config", lambda *a: composed.append(a) or load(*a)
    )
    text = workspace.train(
        f"-m {TINY} K=3,4 engine=autograd +hydra.callbacks.w._target_=watching.Watch"
    )
    assert "1 K 4 D=2,K=4," in text and len(composed) <= 2


@pytest.mark.parametrize(
    "command",
    ["train --help", "train stpes=3", "train -m K=1,2 +optimiser.typo=1", "report --help", "ui -h"],
)
def test_help_and_typos_load_no_heavy_library(tmp_path, command):
    name, *arguments = command.split()
    code = f"""
import atexit, sys
heavy = {{"torch", "pandas", "matplotlib", "mlflow"}}
atexit.register(lambda: print("loaded", sys.modules.keys() & heavy))
from aisle.cli.{name} import main
main()
"""
    done = subprocess.run(
        [sys.executable, "-c", code, *arguments], cwd=tmp_path, capture_output=True, text=True
    )
    assert "loaded set()" in done.stdout and "Traceback" not in done.stderr


def test_a_command_names_the_packages_that_it_lacks(monkeypatch):
    found = metadata.distributions
    monkeypatch.delitem(sys.modules, "aisle.cli.train")
    monkeypatch.setitem(sys.modules, "hydra", None)
    with pytest.raises(ModuleNotFoundError):  # every package is there, so the cause is another
        launch.train()
    monkeypatch.setattr(
        metadata, "distributions", lambda name: () if name == "hydra-core" else found(name=name)
    )
    with pytest.raises(SystemExit, match=r"(?s)not installed: hydra-core\..*without --no-deps"):
        launch.train()
