"""When a finished run is reused, mended or trained again."""

import re
from pathlib import Path

import pandas as pd
import pytest

from aisle.experiment import load_summary
from aisle.experiment.runs.training import Training

ROWS = ["1.5,2", "3,1", "2,7", "4,4.5", "0,3"]

TABLE = "experiment=table data.path=rows.csv D=1 steps=3 evaluation_K=20"


def write_rows(rows):
    Path("rows.csv").write_text("\n".join(["x,y", *rows, ""]))


@pytest.mark.slow
def test_a_finished_cell_builds_no_model_and_a_new_one_few(mine):
    write_rows(ROWS)
    # Simulated data are known only from a model and its truth, built with the meter and without.
    # The check of the gradient builds them too, once for the sweep.
    for data, most, again in (("data=table data.path=rows.csv N=null", 6, 0), ("", 14, 4)):
        mine.train(f"-m model=mine K=1,2,3 {data}")
        assert len(Path("built.log").read_text()) == most
        Path("built.log").write_text("")
        assert "3 already finished" in mine.train(f"-m model=mine K=1,2,3 {data}")
        assert len(Path("built.log").read_text()) == again


def test_exports_follow_a_tables_lines(workspace):
    def lines_and_values(rows):
        write_rows(rows)
        run_id = re.search(r"Run (\w+)", workspace.train(TABLE))[1]
        run = workspace.store.run(run_id)
        means = pd.read_csv(workspace.artifact(run, "posterior_means.csv"))
        imputed = pd.read_csv(workspace.artifact(run, "imputed.csv"))
        return run, dict(zip(means["row"], imputed["y"], strict=True))

    first, before = lines_and_values(ROWS)
    second, after = lines_and_values([*ROWS[:2], "NA,NA", *ROWS[2:]])
    _, moved = lines_and_values([*ROWS[:3], "NA,NA", *ROWS[3:]])
    assert (before[4], after[5], moved[4]) == (7, 7, 7)
    assert second.key == first.key
    assert lines_and_values(ROWS)[0].id == first.id
    assert len(load_summary()) == 1


@pytest.mark.parametrize(
    ("name", "damage", "retrained"),
    [
        ("curves.parquet", lambda content: content[:200], True),
        ("parameters.pt", lambda content: content[:900] + bytes(300) + content[1200:], True),
        ("parameters.pt", None, True),
        ("config.yaml", lambda content: content[:40], False),
        ("imputed.csv", None, False),
        ("curves.png", lambda content: content[:-1], False),
    ],
)
@pytest.mark.slow_after(1)
def test_the_same_command_mends_damaged_artifacts(workspace, name, damage, retrained):
    write_rows(ROWS)
    workspace.train(f"-m {TABLE}")
    (run,) = workspace.runs()
    path = workspace.artifact(run, name)
    whole = {file.name: file.read_bytes() for file in path.parent.iterdir()}
    curves = workspace.curves(run)
    path.write_bytes(damage(whole[name])) if damage else path.unlink()

    steps, advance = [], Training.advanced
    workspace.monkeypatch.setattr(Training, "advanced", lambda *a: steps.append(advance(*a)))
    assert "Mending" in workspace.train(f"-m {TABLE}")
    assert bool(steps) == retrained
    assert [(r.id, r.status) for r in workspace.runs()] == [(run.id, "FINISHED")]
    mended = {file.name: file.read_bytes() for file in path.parent.iterdir()}
    if retrained:  # on another clock
        del mended["curves.parquet"], whole["curves.parquet"]
    assert mended == whole and workspace.curves(run).equals(curves)
    assert len(workspace.store._client.get_metric_history(run.id, "bound/train")) == 4
    assert "1 already finished" in workspace.train(f"-m {TABLE}")
