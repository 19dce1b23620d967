"""examples/comparison does the whole job, from labelled data to a ranking."""

import re
import shutil
from pathlib import Path

import pandas as pd
import pytest
from workspace import ROOT


@pytest.mark.slow
def test_the_example_ranks_its_own_estimator(workspace):
    ignore = shutil.ignore_patterns("mlruns", "outputs", "report", "__pycache__")
    shutil.copytree(ROOT / "examples/comparison", ".", dirs_exist_ok=True, ignore=ignore)
    assert not any(re.search(r"(from|import) aisle\.", f.read_text()) for f in Path().glob("*.py"))
    workspace.train(
        "experiment=comparison estimator=halfway,iwae optimiser.rate=0.001,0.03 seed=0,1 "
        "steps=40 evaluation_K=10 data.rows=200 +tracking.tags.stage=trial"
    )
    workspace.report("--tune optimiser.rate --out out")

    summary, ranking = pd.read_csv("out/summary.csv"), pd.read_csv("out/ranking.csv")
    assert set(summary["tags.stage"]) == {"trial"} and summary["accuracy/test"].between(0, 1).all()
    assert ranking["optimiser.rate"].tolist() == [0.03] * 2 and ranking["rank"].tolist() == [1, 2]
    for row in ranking.to_dict("records"):
        own = summary[(summary.estimator == row["estimator"]) & (summary["optimiser.rate"] == 0.03)]
        assert row["mean"] == pytest.approx(own[row["score"]].mean())
        assert row["se"] == pytest.approx(own[row["score"]].sem())
    assert "halfway" in Path("out/ranking.tex").read_text()
    assert "figure-latents.png" in workspace.store.file_sizes(workspace.runs()[0])

    workspace.score("tight --rows 10 --steps 10 --leapfrogs 2")
    workspace.report("--tune optimiser.rate --out out --score tight_log_likelihood")
    summary, ranking = pd.read_csv("out/summary.csv"), pd.read_csv("out/ranking.csv")
    tight = summary[summary["optimiser.rate"] == 0.03].groupby("estimator")
    means = tight["tight_log_likelihood/test"].mean().sort_values(ascending=False)
    assert ranking["mean"].tolist() == pytest.approx(means.tolist())
