"""What the figures plot, for made-up runs whose right answers are known."""

import io
from itertools import combinations
from pathlib import Path

import matplotlib as mpl
import numpy as np
import pytest
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

from aisle.experiment.results.collect import Result
from aisle.experiment.store.records import Run
from aisle.report.analysis.grouping import tabulate
from aisle.report.analysis.tuning import tune
from aisle.report.figures.fit import fit_figures
from aisle.report.figures.looks import BUILT_IN, USERS_COLOURS, Styles, theme
from aisle.report.figures.study import study_figures
from aisle.report.words import ESTIMATORS

STEPS = np.array([0, 10, 20, 30])


def result(task, metrics, steps, curves, errors, settings):
    settings = {key.replace("__", "."): str(value) for key, value in settings.items()}
    settings["optimiser.rate"] = settings.pop("rate")
    run = Run(repr(settings), "1", "", "FINISHED", "", {}, {}, {}, 0)
    return Result(run, {"task": task, "model": "m", **settings}, metrics, steps, curves, errors)


def fit(score=0.0, validation=0.0, curves=None, finals=None, **settings):
    curves = {"bound/validation": [-9, -3, -2, -1]} | (curves or {})
    curves = {name: np.array(values, float) for name, values in curves.items()}
    metrics = {name: curve[-1] for name, curve in curves.items()}
    metrics |= {"log_likelihood/test": score, "log_likelihood/validation": validation}
    metrics |= {"diverged": 0.0, **(finals or {})}
    usual = {"estimator": "iwae", "data": "d", "K": 5, "seed": 0, "rate": 0.1}
    steps = STEPS[: len(curves["bound/validation"])]
    return result("fit", metrics, steps, curves, {}, usual | settings)


def study(median, replicates=(1, 1, 1, 1), **settings):
    usual = {"estimator": "iwae", "K": 1, "D": 2, "N": 4, "batch_size": 4, "replicates": 4}
    usual |= {"optimiser": "adam", "optimiser__schedule": "constant", "rate": 0.1}
    usual |= {"weights": "standard", "dtype": "float64"}
    curves = {"b_error": np.outer([0.5, 1, 2], median)}
    return result("study", {}, STEPS, curves, {30: np.array(replicates, float)}, usual | settings)


def draw(results, *keys):
    figures = fit_figures if results[0].settings["task"] == "fit" else study_figures
    with theme():
        return list(figures(tune(tabulate(results), keys), Styles()))


def legend(picture):
    return [text.get_text() for text in picture.figure.legends[0].get_texts()]


def panel(picture, title, xlabel=""):
    axes = picture.figure.axes
    (found,) = [a for a in axes if a.get_title() == title and xlabel in a.get_xlabel()]
    return found


def bars(axes):
    return [(bar.lines[0].get_xydata(), bar.lines[2][0].get_segments()) for bar in axes.containers]


def rings(axes):
    hollow = [line for line in axes.lines if line.get_markerfacecolor() == "none"]
    return [tuple(line.get_xydata()[0]) for line in hollow]


def test_a_final_score_is_a_mean_and_a_standard_error_in_its_estimators_row():
    runs = [fit(score, seed=seed, estimator="my_own") for seed, score in enumerate([1, 2, 6])]
    (picture,) = draw([*runs, fit(7, estimator="iwae_dreg")])
    axes = panel(picture, "Final, on test rows")
    assert [label.get_text() for label in axes.get_yticklabels()] == ["IWAE-DReG", "my_own"]
    (lone, (no_bar,)), (mean, (bar,)) = bars(axes)
    assert lone.tolist() == [[7, 0]] and not len(no_bar) and mean.tolist() == [[3, 1]]
    np.testing.assert_allclose(bar[:, 0], [3 - (7 / 3) ** 0.5, 3 + (7 / 3) ** 0.5])
    assert "1 to 3 seeds" in picture.caption and "nats per row" in axes.get_xlabel()
    assert "There is one seed" in draw([fit()])[0].caption


def test_a_seed_that_stops_early_does_not_make_the_mean_jump():
    short = {"bound/validation": [-9, -5, -5], "seconds/train": [0, 1, 2]}
    long = {"bound/validation": [-9, -1, -1, -1], "seconds/train": [0, 1, 2, 3]}
    (picture,) = draw([fit(curves=short), fit(curves=long, seed=1)])
    for xlabel, x in (("step", [10, 20, 30]), ("time (s)", [1, 2, 3])):
        axes = panel(picture, "On validation rows, K = 5", xlabel)
        np.testing.assert_allclose(axes.lines[0].get_xydata(), np.c_[x, [-3] * 3])
        np.testing.assert_allclose(
            np.unique(axes.collections[0].get_paths()[0].vertices[:, 1]), [-5, -1]
        )
    assert "stopped early" in picture.caption


def test_seeds_are_averaged_at_equal_times():
    fast = {"bound/validation": [0, 2, 4, 6], "seconds/train": [0, 1, 2, 3]}
    slow = {"bound/validation": [0, 2, 4, 6], "seconds/train": [0, 2, 4, 6]}
    (picture,) = draw([fit(curves=fast), fit(curves=slow, seed=1)])
    (line,) = panel(picture, "On validation rows, K = 5", "time").lines
    np.testing.assert_allclose(line.get_xydata(), [[2, 3], [4, 5], [6, 6]])


def test_cpu_time_is_drawn_if_every_run_has_it():
    wall = {"seconds/train": [0, 10, 20, 30]}
    busy = fit(curves=wall | {"seconds/cpu": [0, 1, 2, 3]})
    (picture,) = draw([busy])
    (line,) = panel(picture, "On validation rows, K = 5", "CPU time").lines
    assert line.get_xdata().tolist() == [1, 2, 3]
    (picture,) = draw([busy, fit(curves=wall, estimator="rws")])
    for line in panel(picture, "On validation rows, K = 5", "wall time").lines:
        assert line.get_xdata().tolist() == [10, 20, 30]


def test_each_metric_names_its_split_and_a_constant_has_no_panel():
    def run(seed):
        curves = {"active_units": [2] * 4, "ess": [1, 2, 3, 4 + seed], "seconds/train": STEPS}
        curves["accuracy/validation"] = [0, 0.1, 0.2, 0.3]
        return fit(curves=curves, finals={"accuracy/test": 0.5 + seed / 10}, seed=seed)

    _, metrics = draw([run(0), run(1)])
    shown = [(a.get_title(), a.get_ylabel() or a.get_xlabel()) for a in metrics.figure.axes]
    assert shown == [
        ("Final, on test rows", "accuracy"),
        ("On validation rows, K = 5", "accuracy"),
        ("Final, on training rows, K = 5", "effective sample size"),
        ("On training rows, K = 5", "effective sample size"),
    ]
    assert bars(metrics.figure.axes[0])[0][0][0, 0] == pytest.approx(0.55)


def test_estimators_share_a_figure_if_each_has_one_rate():
    runs = [fit(rate=0.1), fit(rate=0.01, estimator="rws")]
    (picture,) = draw(runs)
    assert legend(picture) == ["IWAE, rate 0.1", "RWS, rate 0.01"]
    assert "rate" not in picture.title
    apart = draw([*runs, fit(rate=0.01)])
    assert [legend(picture) for picture in apart] == [["IWAE"], ["IWAE", "RWS"]]
    assert [picture.title.split("learning rate ")[1] for picture in apart] == ["0.1", "0.01"]


def test_tuning_shows_the_test_score_of_the_value_chosen_on_validation():
    validation = {"iwae": {0.01: -3, 0.1: -1, 1: -2}, "rws": {0.01: -4, 0.1: -5}}
    runs = [
        fit(-score, score + seed, estimator=name, rate=rate, seed=seed)
        for name, scores in validation.items()
        for rate, score in scores.items()
        for seed in (0, 1)
    ]
    runs.append(fit(9, 9, finals={"diverged": 1.0}, estimator="rws", rate=1))
    main, tuning = draw(runs, "optimiser.rate")
    assert legend(main) == ["IWAE, rate 0.1", "RWS, rate 0.01"]
    assert [xy[0, 0] for xy, _ in bars(panel(main, "Final, on test rows"))] == [1, 4]
    (axes,) = tuning.figure.axes
    (iwae, intervals), (rws, _) = bars(axes)
    np.testing.assert_allclose(iwae, [[0.01, -2.5], [0.1, -0.5], [1, -1.5]])
    np.testing.assert_allclose(intervals[0][:, 1], [-3, -2])
    np.testing.assert_allclose(rws[:, 1].astype(float), [-3.5, -4.5, np.nan])
    assert rings(axes) == [(0.1, -0.5), (0.01, -3.5)]
    assert [(cross.get_text(), cross.xy[0]) for cross in axes.texts] == [("×", 1)]


def test_the_legend_pairs_each_K_with_its_best_value():
    scores = {(2, 0.1): 1, (2, 0.2): 2, (8, 0.1): 4, (8, 0.2): 3}
    runs = [fit(validation=score, K=K, rate=rate) for (K, rate), score in scores.items()]
    assert legend(draw(runs, "optimiser.rate")[0]) == ["IWAE, rate 0.2, 0.1 for K = 2, 8"]


def test_with_two_tuned_keys_each_figure_passes_through_the_best():
    scores = {(0.1, 2): 1, (0.1, 8): 2, (0.2, 2): 3, (0.2, 8): 7}
    runs = [fit(validation=score, rate=rate, K=K) for (rate, K), score in scores.items()]
    main, by_rate, by_K = draw(runs, "optimiser.rate", "K")
    assert legend(main) == ["IWAE, rate 0.2, K 8"]
    assert bars(by_rate.figure.axes[0])[0][0].tolist() == [[0.1, 2], [0.2, 7]]
    assert bars(by_K.figure.axes[0])[0][0].tolist() == [[2, 3], [8, 7]]


def test_the_tuned_study_shows_the_choosing_replicates_and_the_chosen_curve():
    runs = [study([9, 8, 7, 6], (1, 3, 9, 9), rate=0.1), study([4, 3, 2, 1], (4, 6, 1, 1), rate=1)]
    main, tuning = draw(runs, "optimiser.rate")
    assert legend(main) == ["IWAE, rate 0.1"]
    assert main.figure.axes[0].lines[0].get_ydata().tolist() == [8, 7, 6]
    assert bars(tuning.figure.axes[0])[0][0].tolist() == [[0.1, 2], [1, 5]]
    assert rings(tuning.figure.axes[0]) == [(0.1, 2)]


def overlaps(picture):
    (note,) = (text.get_text() for text in picture.figure.texts if "overlap" in text.get_text())
    return note.replace("\xa0", " ").splitlines()


def test_the_study_has_one_y_axis_across_K_and_says_where_lines_overlap():
    runs = [
        study(np.full(4, 1 / K**power), estimator=name, K=K, D=D)
        for name, power in (("aisle_kl", 1), ("aisle_chi2", 2))
        for K in (1, 10)
        for D in (2, 3)
    ]
    (picture,) = draw(runs)
    low, high = panel(picture, "K = 1, D = 2").get_ylim()
    assert panel(picture, "K = 10, D = 2").get_ylim() == (low, high)
    assert low < 0.005 and high > 2
    assert overlaps(picture) == ["AISLE-KL and AISLE-χ² overlap at K = 1."]


def test_each_set_of_overlapping_lines_has_a_sentence():
    levels = {"a": lambda K, D: 1, "b": lambda K, D: 1 + (K * D == 300), "c": lambda K, D: K}
    runs = [
        study(np.full(4, level(K, D)), estimator=name, K=K, D=D)
        for name, level in levels.items()
        for K in (1, 10, 100)
        for D in (2, 3)
    ]
    assert overlaps(draw(runs)[0]) == [
        "a, b and c overlap at K = 1.",
        "a and b overlap at K = 10, and at K = 100 with D = 2.",
    ]


def test_a_missing_or_wholly_diverged_panel_leaves_its_rows_axis_alone():
    runs = [study([np.inf] * 4), study([1, 0.1, 0.1, 0.1], K=10), study([1] * 4, K=10, D=3)]
    (picture,) = draw(runs)
    for title, (least, most) in {"K = 1, D = 2": (0.05, 0.2), "K = 1, D = 3": (0.5, 2)}.items():
        low, high = panel(picture, title).get_ylim()
        assert least / 2 < low <= least and most <= high < 2 * most


def test_no_panel_has_more_than_a_dozen_curves():
    pictures = draw([fit(estimator="vr_iwae", estimator__alpha=alpha) for alpha in range(13)])
    assert [len(picture.figure.axes[-1].lines) for picture in pictures] == [7, 6]
    assert legend(pictures[0]) + legend(pictures[1]) == [
        f"VR-IWAE (α {alpha})" for alpha in range(13)
    ]


def test_the_built_in_and_the_users_colours_lie_apart():
    configs = (Path(__file__).parents[2] / "conf/estimator").iterdir()
    assert set(BUILT_IN) == set(ESTIMATORS) == {path.stem for path in configs}
    colours = [
        np.array(to_rgb(c)) for c in (*(x.colour for x in BUILT_IN.values()), *USERS_COLOURS)
    ]
    assert min(np.linalg.norm(a - b) for a, b in combinations(colours, 2)) > 0.15


def test_a_users_colour_does_not_depend_on_its_rivals_and_a_clash_is_noted():
    names = [f"own_{i}" for i in range(len(USERS_COLOURS) + 1)]
    styles = Styles()
    assert [styles.look(name) for name in names] == [Styles().look(name) for name in names]
    assert "have the same colour" in styles.clashes()[0]


def test_a_colour_stays_with_its_estimator_and_variants_differ_in_dash():
    styles = Styles()
    first, second = (styles.line("miwae", f"groups {groups}") for groups in (2, 4))
    assert first["color"] == second["color"] and first["linestyle"] != second["linestyle"]
    assert styles.line("mine") == Styles().line("mine") != Styles().line("another")


def test_a_matplotlibrc_cannot_hand_labels_to_tex():
    with mpl.rc_context({"text.usetex": True}), theme():
        (figure := Figure((1, 1))).suptitle("cost_$_tax_$")
        figure.savefig(image := io.BytesIO(), format="svg")
    assert b"cost_$_tax_$" in image.getvalue()
