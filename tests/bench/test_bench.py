"""aisle-bench on tiny tracks of a user's own."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
from workspace import ROOT, write_images

from aisle.bench import contest

TRACKS = {
    "smooth": """
question: Is <b>this</b> text?
settings: [model=gamma_poisson, D=1, N=100, K=2, steps=20, evaluation_K=4]
rates: [0.000001, 0.00001]
seeds: 2
quick: {settings: [steps=2]}
""",
    "discrete": """
question: A label?
settings: [model=mixture, N=100, K=2, steps=2, evaluation_K=4]
seeds: 1
""",
}


@pytest.fixture
def folder(workspace):
    Path("conf/track").mkdir(parents=True)
    for name, text in TRACKS.items():
        Path(f"conf/track/{name}.yaml").write_text(text)
    shutil.copy(ROOT / "examples/comparison/halfway.py", ".")
    return workspace


@pytest.fixture
def undrawn(folder):
    folder.monkeypatch.setattr("aisle.report.build._pictures", lambda *_: iter(()))
    folder.monkeypatch.setattr(contest, "MOST_EXTENSIONS", 0)
    return folder


def ranking(folder="report/bench"):
    return pd.read_csv(Path(folder, "ranking.csv")).set_index(["track", "estimator"])


@pytest.mark.slow
def test_a_method_in_two_forms_is_tuned_ranked_and_resumed(undrawn):
    undrawn.monkeypatch.setattr(contest, "MOST_EXTENSIONS", 2)
    command = "mine=halfway.halfway,rws --tracks smooth discrete"
    undrawn.bench(command)
    runs = undrawn.runs()
    smooth = [run for run in runs if run.params["model"] == "gamma_poisson"]
    assert {run.params["optimiser.rate"] for run in smooth} == {"1e-06", "1e-05", "0.0001", "0.001"}
    assert [run.params["estimator"] for run in runs if run not in smooth] == ["rws"]
    best = [
        r.metrics["tight_log_likelihood/test"]
        for r in smooth
        if r.params["optimiser.rate"] == "0.001"
    ]
    found = ranking()
    assert list(found.index) == [("discrete", "mine"), ("smooth", "mine")]
    assert found["mean"]["smooth", "mine"] == pytest.approx(sum(best) / 2, rel=1e-6)
    page = Path("report/bench/index.html").read_text()
    assert "<b>this</b>" not in page and f"runs/{smooth[-1].id}" in page
    first = Path("report/bench/results.json").read_text()
    assert "seconds" not in first and str(Path.cwd()) not in first
    undrawn.bench(command)
    assert len(undrawn.runs()) == len(runs)
    assert Path("report/bench/results.json").read_text() == first


@pytest.mark.slow
def test_a_colleagues_file_joins_only_if_it_met_the_same_problem(undrawn):
    undrawn.bench("rws --tracks discrete --out theirs")
    command = "rws --tracks discrete --add theirs/results.json"
    undrawn.bench(command)
    means = ranking()["mean"]["discrete"]
    assert means["rws"] == means["rws (file 1)"]
    assert "without --quick" in undrawn.bench(f"{command} --quick", code=2)

    file = Path("theirs/results.json")
    text = file.read_text()
    file.write_text(text.replace('"N":"100"', '"N":"7"'))
    assert "It ran with another N" in undrawn.bench(command)
    file.write_text(text.replace('"suite":1', '"suite":0'))
    assert "version 0 of the suite" in undrawn.bench(command, code=2)
    for damaged in (text[:200], "[]", text.replace('"at"', '"where"')):
        file.write_text(damaged)
        assert "is damaged" in undrawn.bench(command, code=2)
    file.write_text(text)
    Path("conf/track/discrete.yaml").write_text(TRACKS["discrete"].replace("steps=2", "steps=3"))
    assert "another version of this track" in undrawn.bench(command)
    assert list(ranking().index) == [("discrete", "rws")]


def test_a_track_that_cannot_take_a_method_is_skipped_with_the_reason(undrawn):
    undrawn.monkeypatch.setenv("XDG_CACHE_HOME", str(Path.cwd()))
    text = undrawn.bench("halfway.halfway --quick --tracks mixture mnist_vae")
    assert "has no rsample" in text and "--images DIR" in text and not undrawn.runs()
    assert {"rws", "vimco"} < set(ranking()["mean"]["mixture"].index)
    assert ranking()["warnings"].str.contains("rough").all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("nothing --tracks discrete", "nothing"),
        ("rws --tracks nowhere", "Unknown track 'nowhere'"),
        ("rws,,", "names no method"),
        ("a=rws a=vimco", "one name"),
        ("rws --images nowhere", "nowhere"),
        ("rws --add nowhere", "no results file"),
        ("rws --out halfway.py", "is a file"),
        ("--quick", "Name an estimator"),
    ],
)
def test_bad_input_is_refused_before_any_run(folder, arguments, message):
    assert message in folder.bench(arguments, code=2) and not folder.runs()


@pytest.mark.parametrize(
    "fault", ["rates: [2, 1]", "seeds: 0", "sedes: 2", "scoring: {chains: 0}", "quick: 3", "- a"]
)
def test_a_bad_track_is_named(folder, fault):
    Path("conf/track/bad.yaml").write_text(f"question: Why?\nsettings: [K=2]\n{fault}\n")
    assert "bad.yaml is no track" in folder.bench("rws", code=2)


@pytest.mark.slow
def test_a_module_that_fails_everywhere_is_an_error(undrawn):
    code = "import torch\nclass M(torch.nn.Module):\n  def forward(s, m, p, x, K, rows): 1 / 0\n"
    Path("broken.py").write_text(code)
    assert "ZeroDivisionError" in undrawn.bench("broken.M --tracks discrete", code=1)


@pytest.mark.slow
def test_other_images_are_scored_tightly_and_kept_from_the_stored_results(folder):
    write_images()
    track = {
        "question": "Pictures?",
        "images": True,
        "seeds": 2,
        "scoring": {"rows": 4, "steps": 5},
    }
    track["settings"] = ["model=vae", "D=2", "steps=5", "data.validation_rows=9", "evaluation_K=4"]
    Path("conf/track/pictures.yaml").write_text(json.dumps(track))
    folder.bench("rws --tracks pictures --images images")
    assert list(ranking()["score"]) == ["corrected_log_likelihood/test"]
    assert Path("report/bench/fit-vae.png").exists()
