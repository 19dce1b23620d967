"""A run is reused exactly when the files that it read are the same."""

import os
import sqlite3
from contextlib import closing
from pathlib import Path

import pandas as pd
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


UNSEEN = """
import sqlite3, pandas as pd, pyarrow.parquet as pq
from contextlib import closing
from pathlib import Path

def query(path, sql="SELECT * FROM t"):
    with closing(sqlite3.connect(path, uri=True, isolation_level=None)) as database:
        return database.execute(sql).fetchall()

def log():
    query("log.db", "CREATE TABLE IF NOT EXISTS t (v)"), query("log.db", "INSERT INTO t VALUES (1)")
    with open("log.txt", "a") as file:
        return file.write("1")
"""
BESIDE = "query(Path(__file__).parent / 'lib' / 'a.db')[0][0]"
NAMED = {
    "joined": ("", BESIDE, "lib/a.db", ""),
    "folder": ("", "int(pd.read_parquet(weights).v[0])", "lib/0.parquet", "+model.weights=lib"),
    "stem": ("", "query(f'lib/{weights}.db')[0][0]", "lib/a.db", "+model.weights=a"),
    "address": ("", "query('file:a.db?mode=ro')[0][0]", "a.db", ""),
    "at import": ("V = pq.read_table('a.parquet')['v'][0].as_py()", "V", "a.parquet", ""),
}


def write_table(path, value):
    Path(path).parent.mkdir(exist_ok=True)
    table = pd.DataFrame({"v": [value]})
    if path.endswith(".parquet"):
        table.to_parquet(path)
        return
    with closing(sqlite3.connect(path)) as database:
        table.to_sql("t", database, if_exists="replace", index=False)


@pytest.mark.parametrize("way", NAMED)
@pytest.mark.slow_after(1)
def test_an_edit_to_a_file_that_compiled_code_reads_trains_again(mine, way):
    top, value, path, option = NAMED[way]
    write_model(UNSEEN + top, value)
    for number in (1, 2):
        write_table(path, number)
        for _ in range(2):
            train(*f"{COMMAND} {option}".split())
    assert [run.metrics["value"] for run in mine.runs()] == [1, 2]
    mine.train("--cfg job")  # forgets the modules that were imported from this folder


@pytest.mark.parametrize("when", ["import", "scoring"])
def test_a_log_and_a_file_that_other_code_names_are_no_inputs(mine, when):
    others = (
        "def plot():\n    return 'other.db'\nif __name__ == '__main__':\n    query('other.db')\n"
    )
    write_model(UNSEEN + others + ("log()" if when == "import" else ""), BESIDE)
    if when == "scoring":
        Path("reads.py").write_text(Path("reads.py").read_text().replace("self.value}", "log()}"))
    for path in ("lib/a.db", "log.db", "other.db"):
        write_table(path, 1)
    Path("log.txt").write_text("0")
    interrupt_at(mine, 1, COMMAND)
    assert "Resuming" in mine.train(COMMAND)
    (run,) = mine.runs()
    assert run.files.keys() == {"reads.py", "mine.py", "lib/a.db"}


@pytest.mark.parametrize("value", ["torch.load('a' + '.pt')", BESIDE, "V"])
@pytest.mark.slow_after(1)
def test_an_own_score_is_done_again_after_an_edit_to_its_file(mine, value):
    top = f"import torch\n{UNSEEN}\n" + ("V = torch.load('a' + '.pt')" if value == "V" else "")
    Path("judge.py").write_text(f"{top}\ndef f(*_):\n    return {{'v': {value} * log()}}\n")
    mine.train("model=mine steps=2")
    for number in (1, 2):
        write_value("a.pt", number), write_table("lib/a.db", number)
        assert "1 added" in mine.score("judge.f")
        assert "1 done before" in mine.score("judge.f")
        assert mine.runs()[0].metrics["v/test"] == number
