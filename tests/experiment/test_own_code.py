"""A user's own model and estimator, from the shipped example."""

import shutil
from pathlib import Path

import pytest
from workspace import ROOT

SHORT = "steps=30 N=200 evaluation_K=20"


@pytest.fixture
def example(workspace):
    ignore = shutil.ignore_patterns("mlruns", "outputs", "report", "__pycache__")
    shutil.copytree(ROOT / "examples/own_model", ".", dirs_exist_ok=True, ignore=ignore)
    return workspace


def edit(name, old, new):
    text = Path(name).read_text()
    assert old in text
    Path(name).write_text(text.replace(old, new))


@pytest.mark.slow
def test_the_example_sweeps_and_reports(example):
    text = example.train(f"-m model=counts estimator=iwae_dreg,blend,vimco K=1,4 {SHORT}")
    assert "Skipped estimator=vimco K=1" in text
    assert [run.status for run in example.runs()] == ["FINISHED"] * 5
    bounds = example.curves(example.runs()[3])["bound/validation"]
    assert bounds.iloc[-1] > bounds.iloc[0] + 1
    assert "5 finished, 1 skipped" in example.report()
    assert Path("report/aisle/fit-counts.pdf").exists()


def test_the_example_fits_a_table_with_gaps(example):
    Path("rows.csv").write_text("a,b,c\n" + "9,0,NA\n7,2,30\nNA,1,24\n" * 5)
    example.train("model=counts data=table data.path=rows.csv N=null steps=30 evaluation_K=20")
    bounds = example.curves(example.runs()[0])["bound/train"]
    assert bounds.iloc[-1] > bounds.iloc[0] + 10


def test_an_own_estimator_joins_the_study(example):
    example.train("-m estimator=aisle_kl,blend D=2 replicates=8 steps=3")
    assert [run.params["engine"] for run in example.runs()] == ["fused", "fused"]
    example.report()
    assert len(list(Path("report/aisle").glob("study*.png"))) == 1


@pytest.mark.slow
def test_editing_the_code_or_what_it_imports_starts_a_new_run(example):
    Path("parts").mkdir()
    Path("parts/helper.py").write_text("SCALE = 1\n")
    lazily = "def unused():\n    from parts.helper import SCALE\n    from . import absent\n"
    edit("counts.py", "class Counts", f"{lazily}class Counts")
    counts = []
    for change in (
        None,
        None,
        ("parts/helper.py", "1", "22"),
        ("blend.py", '"blend"', '"blended"'),
    ):
        if change:
            edit(*change)
        example.train(f"model=counts estimator=blend {SHORT}")
        counts.append(len(example.runs()))
    assert counts == [1, 1, 2, 3]


@pytest.mark.slow
def test_a_failing_cell_is_recorded_and_the_others_go_on(example):
    signature = "def log_joint(self, z: Tensor, x: Tensor) -> Tensor:\n"
    edit("counts.py", signature, signature + "        assert len(z) != 2, '<b>two</b>'\n")
    text = example.train(f"-m model=counts K=1,2,3 {SHORT}", code=1)
    assert "2 finished, 1 failed" in text and "counts.py" in text
    failed = example.runs()[1]
    assert failed.status == "FAILED"
    assert "in log_joint" in example.artifact(failed, "traceback.txt").read_text()
    example.report()
    page = Path("report/aisle/index.html").read_text()
    assert "&lt;b&gt;two" in page and "<b>two" not in page

    edit("counts.py", "!= 2", "!= 0")
    example.train(f"model=counts K=2 {SHORT}")
    assert "failed" not in example.report()


def test_a_subclass_of_ones_own_model_may_override_a_helper_called_prior(mine):
    assert "finished" in mine.train("model=mine model._target_=mine.Wider steps=2")
