"""The figures and the summary show the runs' own numbers, each in its right place."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from spy import SETTINGS
from workspace import TINY


@pytest.fixture
def figures(monkeypatch):
    """The last figure saved under each name. Nothing is drawn, which saves seconds."""
    saved = {}

    def keep(figure, path, **options):
        saved[Path(path).stem] = figure
        Path(path).write_bytes(b"not drawn")

    def keep_curves(figure, artist):  # a run's own plot is drawn on a canvas that it reuses
        saved["curves"] = figure
        draw_artist(figure, artist)

    draw_artist = Figure.draw_artist
    monkeypatch.setattr(Figure, "savefig", keep)
    monkeypatch.setattr(Figure, "draw_artist", keep_curves)
    return saved


def panels(figure):
    return {axes.get_title(): axes for axes in figure.axes}


def line_of(axes, estimator):
    """The line that has the colour which the legend gives the estimator."""
    (legend,) = axes.figure.legends
    names = [text.get_text() for text in legend.get_texts()]
    colour = legend.legend_handles[names.index(estimator)].get_color()
    return next(line for line in axes.lines if line.get_color() == colour)


def band(collection, steps):
    corners = pd.DataFrame(collection.get_paths()[0].vertices).groupby(0)[1]
    return corners.agg(["min", "max"]).loc[steps].to_numpy()


def quartiles(curves, name):
    return curves.groupby("step")[name].quantile([0.25, 0.5, 0.75]).unstack()


def test_the_study_shows_each_cells_median_and_quartiles(workspace, figures):
    workspace.train(f"-m {TINY} K=2,10 estimator=iwae,rws")
    workspace.report("--out out")
    summary = pd.read_csv("out/summary.csv").set_index(["estimator", "K"])
    for run in workspace.runs():
        estimator, K, curves = run.params["estimator"], run.params["K"], workspace.curves(run)
        errors = quartiles(curves, "b_error").iloc[1:]
        axes = panels(figures["study-gaussian_diagonal"])[f"K = {K}, D = 2"]
        line = line_of(axes, estimator.upper())
        np.testing.assert_allclose(line.get_xydata(), errors[0.5].reset_index())
        shaded = axes.collections[axes.lines.index(line)]
        np.testing.assert_allclose(band(shaded, errors.index), errors[[0.25, 0.75]])
        for name in ("b_error", "ess", "evidence_gap"):
            columns = [f"{name}/{part}" for part in ("q25", "median", "q75")]
            row = summary.loc[(estimator, int(K)), columns].astype(float)
            np.testing.assert_allclose(row, quartiles(curves, name).iloc[-1])

    (axes,) = figures["curves"].axes  # the last run's own plot
    assert [line.get_label() for line in axes.lines] == ["b_error", "A_error", "c_error"]
    for line, shaded in zip(axes.lines, axes.collections, strict=True):
        errors = quartiles(curves, line.get_label())
        np.testing.assert_allclose(line.get_ydata(), errors[0.5])
        np.testing.assert_allclose(band(shaded, errors.index), errors[[0.25, 0.75]])


@pytest.mark.slow
def test_a_fit_shows_held_out_scores_and_the_seeds_mean(workspace, figures):
    settings = "model=mixture estimator=rws N=20 steps=2 evaluation_K=4"
    workspace.train(f"-m {settings} K=2,5 seed=0,1,2")
    workspace.report("--out out")
    shown, runs = panels(figures["fit-mixture"]), workspace.runs()
    scores = np.reshape([run.metrics["tight_log_likelihood/test"] for run in runs], (2, 3))
    (bars,) = shown["Final, on test rows\ncomputed exactly"].containers
    np.testing.assert_allclose(bars.lines[0].get_xydata(), np.c_[[2, 5], scores.mean(1)])
    ends = np.array(bars.lines[2][0].get_segments())[..., 1]
    np.testing.assert_allclose(np.diff(ends)[:, 0], 2 * pd.DataFrame(scores).sem(axis=1))
    by_step = {a.get_title(): a for a in figures["fit-mixture"].axes if a.get_xlabel() == "step"}
    for K, seeds in ((2, runs[:3]), (5, runs[3:])):
        bounds = pd.concat(map(workspace.curves, seeds)).groupby("step")["bound/validation"]
        mean, error = bounds.mean().iloc[1:], bounds.sem().iloc[1:]
        axes = by_step[f"On validation rows, K = {K}"]
        np.testing.assert_allclose(axes.lines[0].get_xydata(), mean.reset_index())
        shaded = band(axes.collections[0], mean.index)
        np.testing.assert_allclose(shaded, np.c_[mean - error, mean + error])


def test_the_snr_bars_are_the_jackknifes_intervals(workspace, figures):
    workspace.train("experiment=snr D=2 N=8 steps=20 K=10,100 estimator=rws weights=standard")
    workspace.report("--out out")
    expected = []
    for run in workspace.runs():
        left_out = workspace.curves(run)["variance"]
        error = np.sqrt(31 / 32 * ((left_out - left_out.mean()) ** 2).sum())
        assert run.metrics["variance_se"] == pytest.approx(error)
        K = int(run.params["K"])
        expected.append([[K, left_out.mean() + side * 1.96 * error] for side in (-1, 1)])
    (axes,) = [axes for title, axes in panels(figures["snr"]).items() if "ariance" in title]
    np.testing.assert_allclose(axes.collections[0].get_segments(), expected)


@pytest.mark.slow
def test_the_summary_holds_a_cells_newest_run(workspace, figures):
    for force in ("false", "true"):
        workspace.train(f"{SETTINGS} data=synthetic N=4 steps=1 evaluation_K=2 force={force}")
    workspace.report("--out out")
    assert pd.read_csv("out/summary.csv", dtype=str)["run_id"].tolist() == [workspace.runs()[1].id]
