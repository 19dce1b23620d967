"""Which points a fit's curves have, and the clocks beside them."""

from pathlib import Path

import pytest
from workspace import interrupt_at

from aisle.experiment.runs import loop
from aisle.experiment.store.formats import read_curves
from aisle.experiment.tasks.fit import thinning

SHORT = "model=labelled data=labelled data._target_=many.rows steps=20 force=true"
MANY = "import own\n\ndef rows():\n    return [own._labelled(n) for n in (1000, 9, 9)]\n"


@pytest.fixture
def folder(labelled):
    Path("many.py").write_text(MANY)
    return labelled


def train_with_every_point(folder, command):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(thinning, "spare_steps", lambda *_: set())
        folder.train(command)


def results(run):
    scores = {name: value for name, value in run.metrics.items() if "seconds" not in name}
    return scores, run.tags.get("mlflow.note.content")


@pytest.mark.slow
def test_a_short_fit_has_few_points_and_the_same_results(folder):
    command = f"{SHORT} optimiser.rate=0.05"
    train_with_every_point(folder, command)
    interrupt_at(folder, 7, command)
    folder.train(command)
    full, thin = folder.runs()
    expected = folder.curves(full).iloc[::5].reset_index(drop=True)
    assert folder.curves(thin).equals(expected) and results(thin) == results(full)
    folder.artifact(thin, "curves.png").unlink()
    assert "Mending" in folder.train(command.replace("force=true", ""))
    assert folder.curves(thin).equals(expected)


def test_a_fit_whose_bound_fell_has_every_point(folder):
    command = f"{SHORT} optimiser.rate=0.3 +optimiser.options.maximize=true"
    train_with_every_point(folder, command)
    folder.train(command)
    full, fallen = folder.runs()
    assert folder.curves(fallen).equals(folder.curves(full))
    assert results(fallen) == results(full) and fallen.metrics["diverged"]


def test_cpu_time_leaves_out_waiting_and_outlasts_a_resume(labelled):
    class Clocks:
        """A busy machine's, on which each reading is a second later, and a tenth is ours."""

        now = 0

        def perf_counter(self):
            self.now += 1
            return self.now

        def process_time(self):
            return self.now / 10

    labelled.monkeypatch.setattr(loop, "time", Clocks())
    command = "model=labelled data=labelled steps=3 device=cpu"
    interrupt_at(labelled, 2, command)
    labelled.train(command)
    (run,) = labelled.runs()
    curves = read_curves(labelled.artifact(run, "curves.parquet"))
    assert curves["seconds/train"].tolist() == [0, 1, 2, 3]
    assert curves["seconds/cpu"].tolist() == pytest.approx([0, 0.1, 0.2, 0.3])
