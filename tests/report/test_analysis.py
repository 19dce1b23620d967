"""Labels, slopes and the paper's claims, on results whose right answer is known."""

import numpy as np
import pytest

from aisle.experiment.results.collect import Result
from aisle.experiment.store.records import Run
from aisle.report.analysis.grouping import method_labels, tabulate
from aisle.report.analysis.slopes import fit_slope, no_decay_verdict
from aisle.report.paper.findings import bootstrap_medians, compare_findings, count_claims, judge


def result(metrics=None, errors=None, lowest=1.0, **settings):
    """`lowest` is the median error at step 5, half way."""
    run = Run(repr(settings), "1", "", "FINISHED", "", {}, {}, {}, 0)
    settings = {key.replace("__", "."): str(value) for key, value in settings.items()}
    curves = {"b_error": np.tile([lowest, 1.0], (3, 1))}
    return Result(run, settings, metrics or {}, np.array([5, 10]), curves, {10: errors})


def test_an_estimators_options_get_lines_of_their_own():
    results = [result(estimator="a", estimator__order=order) for order in (1, 2)]
    labels = method_labels(tabulate([*results, result(estimator="b")]))
    assert list(labels) == ["a (order=1)", "a (order=2)", "b"]


def test_pairing_resolves_a_difference_that_unpaired_replicates_hide():
    errors = np.random.default_rng(0).lognormal(size=100)
    base, paired = bootstrap_medians(errors), bootstrap_medians(1.05 * errors)
    assert judge(base, paired)["verdict"] == "holds"
    assert judge(paired, base)["verdict"] == "does not hold"
    assert judge(paired, base, strict=False)["verdict"] == "holds"
    assert judge(base, bootstrap_medians(1.05 * errors[::-1]))["verdict"] == "undecided"


@pytest.mark.parametrize("value", [0.0, np.inf])
def test_equal_extremes_are_undecided(value):
    medians = bootstrap_medians(np.full(10, value))
    assert judge(medians, medians)["verdict"] == "undecided"


def test_a_claim_is_read_in_the_right_direction():
    errors = np.random.default_rng(0).lognormal(size=50)
    shared = {"model__variance": 1.0, "model__correlation": 0.0, "optimiser__name": "sga", "D": 2}
    cells = [
        result(errors=scale * errors, K=K, estimator__name="iwae", replicates=50, **shared)
        for K, scale in ((1, 1), (10, 3), (100, 2))
    ]
    found = compare_findings(tabulate(cells))
    assert found["verdict"].tolist() == ["holds", "does not hold"]
    assert found["ratio"].tolist() == pytest.approx([3, 2 / 3])


@pytest.mark.parametrize(
    ("lowest", "dtype", "counts"),
    [
        ((0, 1e-16), "mixed", "0 / 0 / 0 (+1 at rounding level)"),
        ((1e-7, 1e-7), "float32", "0 / 0 / 0 (+1 at rounding level)"),
        ((1e-7, 1e-7), "mixed", "0 / 1 / 0"),
        ((1, 0), "mixed", "0 / 1 / 0"),  # only the winner got there, which is a real win
    ],
)
def test_a_loss_after_reaching_rounding_level_is_counted_apart(lowest, dtype, counts):
    errors = np.random.default_rng(0).lognormal(size=50)
    shared = {"model__variance": 1.0, "model__correlation": 0.0, "optimiser__name": "adam"}
    shared |= {"D": 2, "K": 10, "replicates": 50, "dtype": dtype}
    cells = [
        result(errors=9 * errors, lowest=lowest[0], estimator__name="aisle_kl", **shared),
        result(errors=errors, lowest=lowest[1], estimator__name="aisle_chi2", **shared),
    ]
    (found,) = count_claims(compare_findings(tabulate(cells)))["all runs"].values()
    assert found.verdicts_text + found.rounding_text == counts


def test_slope_intervals_cover_the_truth_and_skip_the_noise_floor():
    rng, covered = np.random.default_rng(0), 0
    for _ in range(300):
        line = [
            result({"snr": K**-0.5 * rng.lognormal(0, 0.05), "snr_se": 0.05 * K**-0.5}, K=K)
            for K in (10, 100, 1000)
        ]
        slope = fit_slope([*line, result({"snr": 1.0, "snr_se": 1.0}, K=9999)], "snr")
        covered += slope.low < -0.5 < slope.high
    assert 270 < covered < 297
    assert no_decay_verdict(slope) == "does not hold"
