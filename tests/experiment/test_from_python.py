"""train, load_summary and load_curves take the commands' route, and leave the process be."""

import importlib
import logging
import os
import signal
import subprocess
import sys
from pathlib import Path

import hydra
import pandas as pd
import pytest
import torch
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from workspace import TINY

from aisle.experiment import load_curves, load_summary, train
from aisle.experiment.config import fingerprints as reloading
from aisle.experiment.runs.training import Training


def run_script(text):
    Path("script.py").write_text(text)
    done = subprocess.run([sys.executable, "script.py"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.slow
def test_the_frames_agree_with_the_commands(workspace):
    workspace.train(f"-m {TINY} K=1,5 estimator=iwae")
    summary = train(*TINY.split(), "K=1,10", "estimator=iwae,vimco")
    assert summary[["estimator", "K"]].to_numpy().tolist() == [
        ["iwae", 1],
        ["iwae", 10],
        ["vimco", 10],
    ]
    assert summary["run_id"][0] == workspace.runs()[0].id and len(workspace.runs()) == 4

    workspace.report("--out out")
    written = pd.read_csv("out/summary.csv", dtype={"run_id": str})
    pd.testing.assert_frame_equal(load_summary("aisle"), written, check_dtype=False)
    curves = load_curves()
    assert len(curves) == 4 * 6 * 8
    final = curves.query("step == steps").groupby("run_id")["b_error"].median()
    assert final.to_dict() == pytest.approx(written.set_index("run_id")["b_error/median"].to_dict())


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["stpes=3"], "steps, replicates"),
        (["K=0"], "1 or more"),
        (["estimator=dreg"], "iwae_dreg"),
        (["estimator=vimco", "K=1"], "at least 2"),
        (["K=1 D=2"], "Cannot read"),
    ],
)
def test_bad_input_raises(workspace, overrides, message):
    with pytest.raises(ValueError, match=message):
        train(*overrides)


def test_a_failed_cell_raises_after_the_others_finish(mine):
    with pytest.raises(RuntimeError, match=r"2 finished, 1 failed.\nK=2: SystemExit"):
        train("model=mine", "model._target_=mine.Exits", "K=1,2,3")
    with pytest.warns(UserWarning, match=r"K=2 \(failed\)"):
        assert load_summary()["K"].tolist() == [1, 3]


def test_an_interrupt_is_raised_and_the_next_call_goes_on(workspace):
    def interrupt(*_):
        raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Training, "advanced", interrupt)
        train(*TINY.split(), "K=1,2")
    assert [run.status for run in workspace.runs()] == ["KILLED"]
    assert len(train(*TINY.split(), "K=1,2")) == 2


def test_the_process_is_left_as_it_was(mine):
    def state():
        return (
            dict(os.environ),
            [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)],
            list(sys.path),
            torch.get_rng_state().tolist(),
            torch.get_num_threads(),
            logging.getLogger("mlflow").level,
            list(logging.getLogger().handlers),
            HydraConfig.initialized(),
            sorted(ConfigStore.instance().repo),
            hydra.version.getbase(),
            hydra.compose("theirs"),
        )

    Path("app").mkdir()
    Path("app/theirs.yaml").write_text("a: 1")
    with hydra.initialize_config_dir(str(Path("app").resolve()), version_base="1.2"):
        before = state()
        with torch.no_grad():
            train("model=mine", "threads=2")
        load_summary(), load_curves()
        with pytest.raises(ValueError):
            train("stpes=1")
        assert state() == before


@pytest.mark.slow
def test_edits_between_calls_are_noticed(mine):
    def data_mean(*more):
        return train("model=mine", "data=table", "data.path=rows.csv", "N=null", *more)[
            "data_mean"
        ][0]

    Path("rows.csv").write_text("x\n1\n2\n6\n")
    assert data_mean() == pytest.approx(3)
    Path("rows.csv").write_text("x\n1\n2\n9\n")
    assert data_mean() == pytest.approx(4)

    Path("parts").mkdir()
    source = Path("mine.py").read_text().replace("x.mean()", "x.mean() * helper.SCALE")
    Path("mine.py").write_text(f"{source}\nfrom parts import helper\n")
    for scale in (2, 3):  # the same size, and most likely the same second
        Path("parts/helper.py").write_text(f"SCALE = {scale}\n")
        assert data_mean() == pytest.approx(4 * scale)


def test_a_module_of_the_same_name_from_another_folder_is_replaced(mine):
    Path("other").mkdir()
    Path("other/mine.py").write_text(Path("mine.py").read_text().replace("x.mean()", "-99"))
    with mine.monkeypatch.context() as patch:
        patch.syspath_prepend("other")
        patch.setattr(reloading, "_in_use", {})
        patch.setattr(
            reloading, "CLOCK_SLACK_SECONDS", -1e6
        )  # both files are older than the process
        importlib.import_module("mine")
        sys.path.pop(0)
        assert train("model=mine")["data_mean"][0] != -99


def test_the_callers_default_dtype_changes_no_number(mine):
    torch.set_default_dtype(torch.float64)
    try:
        theirs = train("model=mine")
        assert torch.get_default_dtype() == torch.float64
    finally:
        torch.set_default_dtype(torch.float32)
    assert theirs["bound/train"][0] == train("model=mine", "force=true")["bound/train"][0]


def test_a_model_that_is_in_no_file_is_refused(mine):
    mine.monkeypatch.setitem(sys.modules, "cells", type(sys)("cells"))
    with pytest.raises(ValueError, match=r"Move it to a \.py file"):
        train("model=mine", "model._target_=cells.Model")


@pytest.mark.slow
def test_a_script_with_its_own_model_and_its_own_environment(mine):
    script = """
import os
before = dict(os.environ)
from aisle.experiment import load_run, train
assert not any(name.startswith("MLFLOW") for name in os.environ.keys() - before.keys())
from mine import Shifted
class Local(Shifted):
    pass
before = dict(os.environ)
summary = train("model=mine", "model._target_=__main__.Local")
assert isinstance(load_run(summary["run_id"][0]).model, Local)
assert dict(os.environ) == before
open(__file__, "a").write("EDITED = 1")
try:
    train("model=mine", "model._target_=__main__.Local")
except ValueError as error:
    print(error)
"""
    assert "has been edited. Run it again" in run_script(script)
