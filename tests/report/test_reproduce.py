"""The commands in reproduce.sh must ask for just the cells that were run."""

import shlex
from pathlib import Path

import pytest
from workspace import TINY

from aisle.experiment.store.records import OVERRIDES_TAG
from aisle.report import build


@pytest.fixture
def repeated(workspace, monkeypatch):
    """Report, check the keys that the script's commands plan, and return their words."""
    monkeypatch.setattr(build, "_pictures", lambda *_: [])

    def check():
        keys = {run.key for run in workspace.runs()}
        workspace.report("--out out")
        lines = Path("out/reproduce.sh").read_text(encoding="utf-8").splitlines()
        commands = [shlex.split(line)[1:] for line in lines if line.startswith("aisle-train")]
        for plan in Path().glob("mlruns/artifacts/*/sweeps/*.json"):
            plan.unlink()  # planned_keys looks for a new file, and an equal plan makes none
        plans = [workspace.planned_keys(shlex.join(words)) for words in commands]
        assert {key for plan in plans for key in plan.values()} == keys
        return commands

    return check


def write(name, text):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(text)


def test_a_run_is_repeated_by_its_overrides(workspace, repeated):
    name = "tracking.experiment=\"a b; $(c) 'd' é\""
    workspace.train(f"-m {TINY} K=2,3 force=true {shlex.quote(name)}")
    (words,) = repeated()
    assert words[:-1] == ["-m", *TINY.split(), "K=2,3"]
    assert len({run.experiment_id for run in workspace.runs()}) == 1


@pytest.mark.slow
@pytest.mark.parametrize("more", ["K=1,2 estimator=iwae", "hydra.mode=RUN"])
def test_a_presets_grid_adds_no_cells(workspace, repeated, more):
    workspace.train(f"experiment=quick {TINY} {more}")
    (words,) = repeated()
    assert "experiment=quick" in words


@pytest.mark.slow
@pytest.mark.parametrize("folder", ["conf", "my configs/here"])
def test_an_edit_to_a_users_preset_changes_no_command(workspace, repeated, folder):
    flag = "" if folder == "conf" else shlex.quote(f"--config-dir={folder}")
    write(f"{folder}/estimator/mine.yaml", "_target_: aisle.estimators.miwae\ngroups: 2\n")
    for K in (2, 4):
        write(f"{folder}/experiment/mine.yaml", f"# @package _global_\nK: {K}\n")
        workspace.train(f"{flag} experiment=mine estimator=mine {TINY}")
    (words,) = repeated()
    assert f"--config-dir={folder}" in words and "++K=2,4" in words


@pytest.mark.slow
def test_a_users_primary_config_is_repeated(workspace, repeated):
    write("own/main.yaml", "defaults: [config, _self_]\nK: 3\n")
    workspace.train(f"--config-dir own --config-name main {TINY}")
    assert "++K=3" in repeated()[0]


@pytest.mark.slow
def test_the_environment_is_not_read_again(workspace, repeated, monkeypatch):
    monkeypatch.setenv("PARTICLES", "3")
    workspace.train(f"-m {TINY} 'K=${{oc.env:PARTICLES}}'")
    monkeypatch.delenv("PARTICLES")
    assert "++K=3" in repeated()[0]


@pytest.mark.slow
def test_a_run_without_readable_overrides_gets_its_full_settings(workspace, repeated):
    workspace.train(f"{TINY} N=20 estimator=miwae K=4 ~estimator.dreg")
    assert "~estimator.dreg" in repeated()[0]
    for text in ("", "3", "[3]"):
        workspace.store.set_tags(workspace.runs()[0], {OVERRIDES_TAG: text})
        assert {"++N=20", "~estimator.dreg"} <= set(repeated()[0])
