import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from workspace import TINY

from aisle.experiment.results.collect import Result
from aisle.experiment.store.records import Run
from aisle.report.analysis.grouping import method_labels, tabulate
from aisle.report.analysis.slopes import fit_slope, no_decay_verdict
from aisle.report.paper.findings import bootstrap_medians, compare_findings, judge


def result(metrics=None, errors=None, **settings):
    run = Run(repr(settings), "1", "", "FINISHED", "", {}, {}, {}, 0)
    settings = {key.replace("__", "."): str(value) for key, value in settings.items()}
    return Result(run, settings, metrics or {}, np.array([10]), errors={10: errors})


def test_the_page_the_table_and_the_figures(workspace):
    workspace.train(f"-m {TINY} K=1,10 estimator=iwae,rws tracking.experiment='\"<i>x</i>\"'")
    printed = workspace.report("--out out")
    assert printed.splitlines()[-1] == str(Path("out/index.html").resolve())
    assert re.search(r"\d / \d / \d  iwae worsens", printed)
    page = Path("out/index.html").read_text()
    assert "<i>" not in page and "<script" not in page
    assert all(source.startswith("data:") for source in re.findall(r'src="([^"]*)', page))
    summary = pd.read_csv("out/summary.csv", dtype={"run_id": str}).set_index("run_id")
    for run in workspace.runs():
        assert f"/experiments/{run.experiment_id}/runs/{run.id}" in page
        assert summary.loc[run.id, "b_error/median"] == pytest.approx(run.metrics["b_error/median"])
    assert Path("out/study-gaussian_diagonal.pdf").read_bytes().startswith(b"%PDF")
    assert set(pd.read_csv("out/findings.csv", dtype=str)["claim"]) == {"2a", "3"}
    assert "Choose from <i>x</i>" in workspace.report("--experiment absent", code=2)


def test_runs_whose_settings_differ_get_figures_of_their_own(workspace):
    workspace.train(f"-m {TINY} N=5,6 optimiser=sga,adam")
    workspace.report("--out out")
    titles = re.findall(r'alt="([^"]*)', Path("out/index.html").read_text())
    assert [re.findall(r"\bN=\d", title) for title in titles] == [["N=5"], ["N=6"]]


def test_an_estimators_options_get_lines_of_their_own():
    results = [result(estimator="a", estimator__order=order) for order in (1, 2)]
    labels = method_labels(tabulate([*results, result(estimator="b")]))
    assert list(labels) == ["a (order=1)", "a (order=2)", "b"]


def test_the_snr_report(workspace):
    workspace.train("experiment=snr D=3 N=8 steps=20 K=10,100 estimator=aisle_kl weights=standard")
    workspace.report("--out out")
    assert pd.read_csv("out/slopes.csv")["variance"][0] == pytest.approx(-1, abs=0.1)
    assert Path("out/snr.png").exists()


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
