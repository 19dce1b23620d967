"""Estimators beyond the paper's nine, in the study's sweeps."""

from pathlib import Path

import pytest

SMALL = "D=2 replicates=4 steps=3"


@pytest.mark.slow
def test_a_finished_autograd_run_is_reused_unless_the_kernel_is_asked_for(workspace):
    def engines():
        runs = [run for run in workspace.runs() if run.params["estimator"] == "vimco"]
        return sorted((run.params["K"], run.params["engine"]) for run in runs)

    workspace.train(f"estimator=vimco engine=autograd K=4 {SMALL}")
    workspace.train(f"-m estimator=vimco,iwae {SMALL} K=4,6")
    assert engines() == [("4", "autograd"), ("6", "fused")]
    workspace.report()
    assert len(list(Path("report/aisle").glob("study*.png"))) == 1
    workspace.train(f"estimator=vimco engine=fused K=4 {SMALL}")
    assert engines() == [("4", "autograd"), ("4", "fused"), ("6", "fused")]


def test_a_rule_that_mixes_observations_goes_to_autograd_with_a_note(workspace):
    Path("centred.py").write_text(
        "import aisle\n\n\ndef make():\n"
        "    return aisle.Estimator('centred', score=lambda w: w.log - w.log.mean())\n"
    )
    Path("conf/estimator").mkdir(parents=True)
    Path("conf/estimator/centred.yaml").write_text("_target_: centred.make\n")
    text = workspace.train(f"estimator=centred {SMALL}")
    (run,) = workspace.runs()
    assert (run.status, run.params["engine"]) == ("FINISHED", "autograd")
    assert "centred does not treat each observation apart" in text


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("particles", ["K=3", "+schedules.K=[2,9]"])
def test_a_rule_is_tried_at_the_runs_own_K(workspace, particles):
    Path("few.py").write_text(
        "import aisle\n\n"
        "rule = aisle.Estimator('few', score=lambda w: w.normalised - (w.K == 3) * w.log.mean())\n"
    )
    Path("conf/estimator").mkdir(parents=True)
    Path("conf/estimator/few.yaml").write_text("_target_: few.rule\n")
    text = workspace.train(f"estimator=few D=2 replicates=4 steps=8 {particles}")
    (run,) = workspace.runs()
    assert (run.status, run.params["engine"]) == ("FINISHED", "autograd")
    assert "does not treat each observation apart" in text
