"""A run is reused exactly when the files that it read are the same."""

import os
from pathlib import Path

import pytest
import torch
from workspace import TINY, interrupt_at

from aisle.experiment import load_summary, train

pytestmark = pytest.mark.filterwarnings("ignore:.*runs of earlier code")

MODEL = """
import functools, importlib, sys, torch
from mine import Shifted
{top}

class Model(Shifted):
    def __init__(self, weights="a.pt"):
        super().__init__()
        self.value = {value}

    def metrics(self, proposal, x):
        return {{"value": self.value}}
"""
COMMAND = "model=mine model._target_=reads.Model data=table data.path=rows.csv N=null steps=2"
HELPER = "lib/helper.py"
CACHED = "load = functools.cache(torch.load)"
WAYS = {
    "weights": ("", "torch.load(weights)", "a.pt"),
    "sys.path": ("sys.path.insert(0, 'lib')\nimport helper", "helper.VALUE", HELPER),
    "importlib": ("sys.path.append('lib')", "importlib.import_module('hel' + 'per').VALUE", HELPER),
    "cached": (CACHED, "load(weights)", "a.pt"),
    "at import": ("VALUE = torch.load('a.pt')", "VALUE", "a.pt"),
}


def write_model(top, value):
    Path("rows.csv").write_text("x\n1\n2\n6\n")
    Path("reads.py").write_text(MODEL.format(top=top, value=value))


def write_value(path, value):
    Path(path).parent.mkdir(exist_ok=True)
    torch.save(value, path) if path.endswith(".pt") else Path(path).write_text(f"VALUE = {value}\n")


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("caller", ["command", pytest.param("notebook", marks=pytest.mark.slow)])
@pytest.mark.slow_after(1)
def test_an_edit_to_a_file_that_was_read_trains_again_until_it_is_undone(mine, caller, way):
    top, value, path = WAYS[way]
    write_model(top, value)
    counts = []
    for number in (1, 1, 2, 1):
        write_value(path, number)
        mine.train(COMMAND) if caller == "command" else train(*COMMAND.split())
        counts.append(len(mine.runs()))
        assert load_summary()["value"].tolist() == [number]
    assert counts == [1, 1, 2, 2]
    assert sorted(load_summary(all_versions=True)["value"]) == [1, 2]
    mine.train("--cfg job")  # forgets the modules that were imported from this folder


@pytest.mark.slow
def test_each_cell_depends_on_the_file_that_its_option_names(mine):
    write_model(CACHED, "load(weights)")
    write_value("a.pt", 1), write_value("b.pt", 2)
    sweep = f"-m {COMMAND} +model.weights=a.pt,b.pt seed=0,1"
    mine.train(sweep)
    write_value("a.pt", 3)
    assert "2 finished, 2 reused" in mine.train(sweep)
    assert sorted(load_summary()["value"]) == [2, 2, 3, 3]


def test_an_interrupted_run_is_not_resumed_on_other_weights(mine):
    write_model(*WAYS["weights"][:2])
    write_value("a.pt", 1)
    interrupt_at(mine, 1, COMMAND)
    write_value("a.pt", 2)
    assert "Resuming" not in mine.train(COMMAND)
    assert mine.curves(mine.runs()[-1])["value"].tolist() == [2, 2, 2]


@pytest.mark.slow
def test_comments_docstrings_and_a_move_train_nothing(mine, tmp_path_factory):
    write_model(*WAYS["weights"][:2])
    write_value("a.pt", 1)
    mine.train(COMMAND)
    for name in ("reads.py", "mine.py"):
        text = Path(name).read_text().replace("x):\n", 'x):  # a comment\n        """Doc."""\n')
        Path(name).write_text(f'"""New."""\n\n{text}')
    here = Path.cwd()
    os.chdir(here.rename(tmp_path_factory.mktemp("elsewhere") / "project"))
    assert "1 finished, 1 reused" in mine.train(f"-m {COMMAND} seed=0,1")
    assert load_summary()["model.source_digest"].nunique() == 1


@pytest.mark.parametrize("release", ["0.1.0", "0.2.0"])
def test_a_released_run_outlives_a_comment_once_it_has_been_reused(workspace, released):
    record = released["own_model"]
    assert record["id"] in workspace.train(record["command"])
    for path in Path().glob("*.py"):
        path.write_text(f"# A comment.\n{path.read_text()}")
    assert record["id"] in workspace.train(record["command"])


@pytest.mark.slow
def test_an_edited_helper_outdates_every_run_that_imported_it(workspace):
    Path("conf/estimator").mkdir(parents=True)
    rule = (
        "import aisle, shared\nrule = aisle.Estimator('e', score=lambda w: w.normalised * shared.C)"
    )
    for name in ("one", "two"):
        Path(f"{name}.py").write_text(rule)
        Path(f"conf/estimator/{name}.yaml").write_text(f"_target_: {name}.rule")
    Path("shared.py").write_text("C = 1")
    workspace.train(f"-m {TINY} estimator=one,two,rws")
    Path("shared.py").write_text("C = -1")
    workspace.train(f"{TINY} estimator=one")
    with pytest.warns(UserWarning, match="2 runs of earlier code"):
        assert sorted(load_summary()["estimator"]) == ["one", "rws"]


@pytest.mark.slow
def test_a_repointed_link_counts_and_a_temporary_file_does_not(mine):
    top = """import tempfile
def load():
    with tempfile.TemporaryDirectory() as folder:
        torch.save(torch.load("best.pt"), f"{folder}/copy.pt")
        return torch.load(f"{folder}/copy.pt")
"""
    write_model(top, "load()")
    write_value("a.pt", 1), write_value("b.pt", 2)
    for target in ("a.pt", "a.pt", "b.pt"):
        Path("best.pt").unlink(missing_ok=True)
        Path("best.pt").symlink_to(target)
        mine.train(COMMAND)
    assert [run.metrics["value"] for run in mine.runs()] == [1, 2]
