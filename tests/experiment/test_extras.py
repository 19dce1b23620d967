"""A plot, an export or a hook that fails costs a run only that one thing."""

import errno
import io
import sys
from pathlib import Path

import matplotlib as mpl
import numpy as np
import pytest
import torch
from faulty_models import TABLE, place, write_faulty_models
from matplotlib.image import imread

from aisle.errors import Stopped
from aisle.exports.files import Extras, _write_sheet
from aisle.exports.plots import _axes, plot_curves
from aisle.report.figures.looks import theme


def test_each_faulty_extra_is_one_warning_and_costs_only_itself(mine):
    write_faulty_models()
    console = io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True)
    with pytest.MonkeyPatch.context() as patch, mpl.rc_context({"savefig.bbox": "tight"}):
        patch.setattr(sys, "stdout", console)
        mine.train(f"{TABLE} model._target_=faulty.Careless")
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

    (run,) = mine.runs()
    assert run.status == "FINISHED" and "shfit" in run.tags["mlflow.note.content"]
    assert set(mine.store.file_sizes(run)) == {
        *("config.yaml", "curves.parquet", "parameters.pt", "curves.png", "warnings.txt"),
        *("posterior_means.csv", "sound.csv", "figure-sound.png"),
    }
    curves = mine.curves(run)
    assert curves["first"].notna().tolist() == [True] + [False] * 5
    assert curves["later"].notna().tolist() == [False] + [True] * 5
    assert mine.parameters(run)["model"]["shift"].item() == curves["later"].iloc[-1]
    assert "reused" in mine.train(f"{TABLE} model._target_=faulty.Careless")


@pytest.mark.slow
def test_the_report_draws_metrics_that_come_and_go(mine):
    write_faulty_models()
    mine.train(f"-m {TABLE} model._target_=faulty.Careless seed=0,1")
    with mpl.rc_context({"text.usetex": True}):
        assert "2 finished" in mine.report("--out out")
    assert list(Path("out").glob("metrics-*.png"))


@pytest.mark.parametrize("error", [Stopped(), OSError(errno.ENOSPC, "full"), KeyboardInterrupt()])
def test_a_stop_or_a_full_disk_is_no_warning(tmp_path, error):
    with pytest.raises(type(error)), Extras().file(tmp_path / "half.csv") as path:
        path.write_text("a,")
        raise error
    assert not path.exists()


def test_a_plot_shows_nothing_of_the_one_before_it(tmp_path):
    def picture(scale, steps):
        history = {step: {"error": scale * torch.arange(1.0, 5) / step} for step in steps}
        plot_curves(history, ["error"], tmp_path / "curves.png", "error", log=True)
        return imread(tmp_path / "curves.png")

    _axes.cache_clear()
    first, other, again = picture(1, [1, 9]), picture(1e-6, [1, 50, 900]), picture(1, [1, 9])
    assert np.array_equal(first, again) and not np.array_equal(first, other)
    legend, left_label, lower_label = first[:35], first[:, :20], first[-20:]
    assert all(part.min() < 0.5 for part in (legend, left_label, lower_label))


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
