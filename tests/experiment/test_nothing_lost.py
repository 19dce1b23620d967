"""No plot, export, hook, console or signal costs a run its training."""

import errno
import io
import os
import shutil
import signal
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import matplotlib as mpl
import numpy as np
import pytest
import torch
from matplotlib.image import imread
from workspace import TINY, interrupt_at

from aisle.errors import InputError, Stopped, users_fault
from aisle.evaluation.exports import Extras, _write_sheet
from aisle.evaluation.plots import _axes, plot_curves
from aisle.experiment import load_run
from aisle.experiment.results.collect import collect, is_alive
from aisle.experiment.runs import training
from aisle.experiment.runs.locks import cell_lock
from aisle.experiment.store.records import HEARTBEAT_TAG, now_ms
from aisle.experiment.tasks.study import Study
from aisle.report.style import theme
from aisle.system.console import forgiving_output

FAULTY = r"""
import os, signal, sys, time
from pathlib import Path
import torch
from matplotlib.figure import Figure
from mine import Shifted

class Careless(Shifted):
    def metrics(self, proposal, x):
        print("体重")
        once = {"first": 1} if not hasattr(self, "seen") else {"later": self.shift}
        self.seen = True
        return once | {r"bound/$\elbo$": self.shift, "vector": torch.ones(3), "sound": 2}

    def held_out_metrics(self, proposal, x):
        sys.exit(0)

    def expected_observation(self, z):
        return z @ torch.ones(7, 7, 7)

    def column_parameters(self):
        return {"shift": self.shfit}

    def tables(self, proposal, x):
        self.shift.fill_(99)
        return {"ragged": {"a": [1], "b": [1, 2]}, "sound": {"a": [1]}}

    def figures(self, proposal, x):
        formula = Figure(figsize=(1, 1))
        formula.text(0, 0, r"$\elbo$")
        return {"formula": formula, "sound": Figure(figsize=(1, 1))}

class Unlucky(Shifted):
    def meet(self, fault):
        if Path(fault).exists():
            Path(fault).unlink()
            if fault == "error":
                torch.distributions.Normal(torch.full((900,), torch.nan), 1)
            os.kill(os.getpid(), signal.SIGTERM)
            time.sleep(20)
            Path("ignored").touch()

    def log_joint(self, z, x):
        if len(z) == 20:
            self.meet("error"), self.meet("signal")
        return super().log_joint(z, x)

    def figures(self, proposal, x):
        self.meet("signal in a figure")
        return {"sound": Figure(figsize=(1, 1))}
"""
TABLE = "model=mine data=table data.path=rows.csv N=null data.validation=0.2"


@pytest.fixture
def faulty(mine):
    Path("faulty.py").write_text(FAULTY, encoding="utf-8")
    rows = [f"{i % 7}.5,{'' if i == 3 else i % 5 / 4}" for i in range(20)]
    Path("rows.csv").write_text("\n".join(["x,y", *rows]))
    return mine


def place(code):
    return f"(at faulty.py:{FAULTY[: FAULTY.index(code)].count(chr(10)) + 1})"


def test_each_faulty_extra_is_one_warning_and_costs_only_itself(faulty):
    console = io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True)
    with pytest.MonkeyPatch.context() as patch, mpl.rc_context({"savefig.bbox": "tight"}):
        patch.setattr(sys, "stdout", console)
        faulty.train(f"{TABLE} model._target_=faulty.Careless")
    text = console.buffer.getvalue().decode("cp1252")
    warnings = [line for line in text.splitlines() if "Warning: " in line]
    expected = {
        "model.held_out_metrics": "sys.exit",
        "the metric vector": "def metrics",
        "imputed.csv": "z @ torch",
        "loadings.csv": "self.shfit",
        "ragged.csv": "def tables",
        "figure-formula.png": "def figures",
    }
    assert len(warnings) == len(expected) and r"\u4f53\u91cd" in text
    for what, code in expected.items():
        assert any(f"without {what}. " in w and w.endswith(place(code)) for w in warnings), what
    assert "(see warnings.txt)" in text

    (run,) = faulty.runs()
    assert run.status == "FINISHED" and "shfit" in run.tags["mlflow.note.content"]
    assert set(faulty.store.file_sizes(run)) == {
        *("config.yaml", "curves.parquet", "parameters.pt", "curves.png", "warnings.txt"),
        *("posterior_means.csv", "sound.csv", "figure-sound.png"),
    }
    curves = faulty.curves(run)
    assert curves["first"].notna().tolist() == [True] + [False] * 5
    assert curves["later"].notna().tolist() == [False] + [True] * 5
    assert faulty.parameters(run)["model"]["shift"].item() == curves["later"].iloc[-1]
    assert "reused" in faulty.train(f"{TABLE} model._target_=faulty.Careless")


@pytest.mark.slow
def test_the_report_draws_metrics_that_come_and_go(faulty):
    faulty.train(f"-m {TABLE} model._target_=faulty.Careless seed=0,1")
    with mpl.rc_context({"text.usetex": True}):
        assert "2 finished" in faulty.report("--out out")
    assert list(Path("out").glob("metrics-*.png"))


@pytest.mark.slow
def test_a_run_that_ends_after_training_is_completed_without_a_step(faulty):
    command = f"{TABLE} model._target_=faulty.Unlucky steps=40 optimiser.rate=2 patience=4"
    faulty.train(f"{command} tracking.experiment=whole")
    Path("error").touch()
    text = faulty.train(command, code=1)
    assert place("torch.distributions.Normal") in text and "nan, nan" not in text
    whole, run = faulty.runs()
    assert whole.metrics["step/best"] < faulty.curves(whole)["step"].max()
    with pytest.warns(UserWarning, match="FAILED"):
        assert load_run(run.id).model.shift == faulty.parameters(whole)["model"]["shift"]

    faulty.monkeypatch.setattr(training.Training, "advanced", None)
    for fault in ("signal", "signal in a figure"):
        Path(fault).touch()
        faulty.train(command, code=128 + signal.SIGTERM)
        run = faulty.runs()[1]
        assert run.status == "KILLED" and not Path("ignored").exists()
        assert ("log_likelihood/validation" in run.metrics) == (fault != "signal")
    shutil.rmtree("mlruns/checkpoints")  # as on another machine
    faulty.train(command)
    run = faulty.runs()[1]
    np.testing.assert_equal(*(r.metrics | {"seconds/train": 0} for r in (run, whole)))
    for name in ("parameters.pt", "posterior_means.csv", "figure-sound.png"):
        assert len({faulty.artifact(r, name).read_bytes() for r in (run, whole)}) == 1


def test_scoring_shows_its_progress(mine):
    mine.monkeypatch.setattr(training, "REPORT_SECONDS", 0)
    text = mine.train("model=mine N=20 steps=1 evaluation_K=1000")
    for split in ("test", "validation"):
        assert all(f"scoring the {split} rows: {n}%, about" in text for n in (25, 50, 75))


def test_a_group_is_saved_before_its_first_plot_and_a_dead_run_is_not_running(workspace):
    def die(*_):
        raise KeyboardInterrupt

    sweep = f"-m {TINY} estimator=iwae,rws"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Study, "export", die)
        workspace.train(sweep, code=1)
    store, (held, dead) = workspace.store, workspace.runs()
    for run in (held, dead):
        store.set_status(run, "RUNNING")  # as SIGKILL leaves it
    experiment = store.find_experiment("aisle")
    with cell_lock(store, experiment, held.key):
        kinds = {gap.run.id: gap.kind for gap in collect(store, experiment)[1]}
    assert kinds == {held.id: "running", dead.id: "interrupted"}

    server = SimpleNamespace(location=SimpleNamespace(database=None))
    for age, alive in ((5_000, True), (100_000, False)):
        beating = replace(dead, tags={HEARTBEAT_TAG: str(now_ms() - age)})
        assert is_alive(server, experiment, beating) == alive

    workspace.monkeypatch.setattr(training.Training, "advanced", None)
    workspace.monkeypatch.setattr("aisle.experiment.tasks.study.plot_curves", None)
    text = workspace.train(sweep)
    assert "2 finished" in text and text.count("without curves.png (see") == 2


def test_a_launcher_with_one_worker_saves_on_a_signal(workspace):
    sweep = f"-m {TINY} engine=autograd K=1,2 hydra/launcher=joblib hydra.launcher.n_jobs=1"
    assert "saved; the same command" in interrupt_at(workspace, 2, sweep)
    assert len(list(Path("mlruns/checkpoints").glob("*.pt"))) == 1


@pytest.mark.parametrize("error", [Stopped(), OSError(errno.ENOSPC, "full"), KeyboardInterrupt()])
def test_a_stop_or_a_full_disk_is_no_warning(tmp_path, error):
    with pytest.raises(type(error)), Extras().file(tmp_path / "half.csv") as path:
        path.write_text("a,")
        raise error
    assert not path.exists()


def test_a_fault_is_short_and_names_the_users_line():
    with pytest.raises(ValueError) as caught:
        torch.distributions.Normal(torch.nn.Parameter(torch.full((30, 30), torch.nan)), 1)
    text = users_fault(caught.value)
    assert text.endswith(f"found invalid values (at test_nothing_lost.py:{caught.tb.tb_lineno})")
    for kind, whole in ((RuntimeError, False), (InputError, True)):
        with pytest.raises(kind) as caught:
            raise kind("cause\n" * 200 + "cure")
        assert ("cure" in users_fault(caught.value)) == whole


def test_a_matplotlibrc_changes_none_of_our_pictures(tmp_path):
    name = r"bound/$\elbo$"
    history = {step: {name: torch.tensor(float(step))} for step in range(3)}
    habits = {"text.usetex": True, "image.origin": "lower", "savefig.bbox": "tight"}
    seen = []
    for settings in ({}, habits | {"lines.linewidth": 9, "figure.constrained_layout.use": True}):
        _axes.cache_clear()
        with mpl.rc_context(settings):
            plot_curves(history, [name], tmp_path / "curves.png", "nats", log=False)
            _write_sheet([torch.eye(4)[:1]], (2, 2), tmp_path / "s.png")
            with theme():
                report = dict(mpl.rcParams.copy().find_all("^(?!backend)"))
            assert settings.items() <= mpl.rcParams.find_all("^(?!backend)").items()
        seen.append([imread(tmp_path / "curves.png"), imread(tmp_path / "s.png"), report])
    np.testing.assert_equal(*seen)


def test_a_closed_stream_is_passed_over(monkeypatch):
    closed, sound = io.StringIO(), io.StringIO()
    closed.close()
    monkeypatch.setattr(sys, "stdout", closed)
    monkeypatch.setattr(sys, "stderr", sound)
    with forgiving_output():
        print("lost", flush=True)
        print("kept", file=sys.stderr)
    assert sound.getvalue() == "kept\n" and sys.stdout is closed


@pytest.mark.slow
def test_a_sweep_outlives_its_reader_and_needs_no_stderr(faulty):
    launcher = "hydra/launcher=joblib hydra.launcher.n_jobs=2"
    arguments = f"-m {TABLE} model._target_=faulty.Careless seed=0,1 threads=1 {launcher}"
    command = [Path(sys.executable).with_name("aisle-train"), *arguments.split()]
    with subprocess.Popen(
        ["sh", "-c", 'exec "$@" 2>&-', "sh", *command],
        stdout=subprocess.PIPE,
        env=os.environ | {"PYTHONIOENCODING": "cp1252"},
    ) as process:
        assert process.stdout.readline().startswith(b"2 cells")
        process.stdout.close()
        assert process.wait() == 0
    assert [run.metrics["sound"] for run in faulty.runs() if run.status == "FINISHED"] == [2, 2]
