"""Which score judges a comparison, and when the report warns of it."""

import json

import numpy as np
import pytest
from test_ranking import RATE, cell, fits

from aisle.errors import InputError
from aisle.report.analysis.grouping import tabulate, titles
from aisle.report.analysis.ranking import rank
from aisle.report.analysis.tables import latex_tables, ranking_table, shown
from aisle.report.analysis.tuning import tune

COMMAND = "aisle-score tight"


def having(runs, **metrics):
    for run in runs:
        run.metrics |= {name.replace("__", "/"): value for name, value in metrics.items()}
    return runs


def checked(estimator, rate, bound, slack, error=0.01, **settings):
    runs = fits(estimator, rate, [bound, bound - 0.1], **settings)
    return having(runs, checked_slack=slack, checked_slack_se=error)


def tightened(runs, validation, test=None, rows=100):
    for run in runs:
        run.run.tags["aisle.score.tight"] = json.dumps({"method": "exact sum", "rows": rows})
    scores = {"validation": validation, "test": test or validation, "test_se": 0.0}
    return having(runs, **{f"tight_log_likelihood__{split}": x for split, x in scores.items()})


def judged(runs, keys=(RATE,), **options):
    """The rows of ranking.csv, and the text of ranking.tex."""
    rankings = rank(tune(tabulate(runs), keys, **options))
    return ranking_table(rankings).set_index("estimator"), latex_tables(list(map(shown, rankings)))


@pytest.mark.parametrize(
    ("slack", "error", "ahead", "flagged"),
    [
        (9, 0.1, 0, True),
        (3, 0.1, 0, False),
        (3, 1, 0, True),
        (9, 0.1, 8, False),
        (np.nan, 0, 0, True),
    ],
)
@pytest.mark.parametrize("rival", [("a", 0.1), ("b", 0.01)], ids=["choice", "rank"])
def test_a_slack_is_flagged_only_if_it_could_change_the_order(rival, slack, error, ahead, flagged):
    rows, text = judged(checked("a", 0.01, -11, ahead) + checked(*rival, -15, slack, error))
    assert rows.loc["a", [RATE, "rank"]].tolist() == ["0.01", 1]
    assert [COMMAND in said for said in (rows.notes[rival[0]], text)] == [flagged] * 2
    assert rows.warnings.str.contains(COMMAND).all() == flagged


def test_a_collapsed_bound_is_flagged_and_then_wins_by_its_tight_score():
    sound, collapsed = checked("a", 0.01, -11, 0), having(checked("a", 0.1, -50, 43), diverged=1)
    rows, _ = judged(sound + collapsed)
    assert rows[RATE]["a"] == "0.01" and f"{RATE}=0.1 could be the better" in rows.notes["a"]
    rows, _ = judged(tightened(sound, -11) + collapsed)
    assert rows[RATE]["a"] == "0.01" and "count as lost: 2" in rows.warnings["a"]
    rows, text = judged(sound + tightened(collapsed, -7, -8))
    found = rows.loc["a", [RATE, "mean", "validation", "score"]].tolist()
    assert found == ["0.1", -8, -7, "tight_log_likelihood/test"]
    assert (
        "tight score (exact sum)" in text and "own bound diverged" in text and COMMAND not in text
    )


def test_tight_scores_are_used_only_if_all_have_them_on_equal_rows():
    a, b = tightened(checked("a", 1, -11, 0), -11), checked("b", 1, -15, 0)
    other = tightened(checked("a", 1, -3, 0, K=9), -2, rows=7)
    rows, _ = judged(a + b + other)
    assert rows["mean"].round().tolist() == [-11, -15, -2]
    assert "Only 2 of 4 runs" in rows.warnings["b"]
    rows, _ = judged(a + tightened(b, -7, rows=50))
    assert rows["rank"]["a"] == 1 and "different rows" in rows.warnings["a"]
    with pytest.raises(InputError, match="different rows"):
        judged(a + b, metric="tight_log_likelihood")
    assert judged(a + tightened(b, -7))[0]["rank"]["b"] == 1
    assert judged(a + b, metric="log_likelihood")[0]["rank"]["a"] == 1


def test_a_releases_score_is_called_unchecked():
    assert "lower bound that was not checked" in judged(fits("a", 1, [1]))[1]


def test_any_metric_ranks_in_a_stated_direction():
    runs = having(fits("a", 1, [0]), loss__validation=1, loss__test=9, prior_error=3)
    runs += having(fits("a", 2, [0]), loss__validation=2, loss__test=4, prior_error=1)
    runs += having(fits("b", 1, [0]), loss__validation=0, loss__test=5, prior_error=2)
    with pytest.raises(InputError, match="--direction"):
        judged(runs, metric="loss")
    for direction, expected in (("lower", ["1", 9, 2]), ("higher", ["2", 4, 2])):
        rows, text = judged(runs, metric="loss", direction=direction)
        assert rows.loc["a", [RATE, "mean", "rank"]].tolist() == expected
        assert f"{direction} is better" in text and "both chose" not in text
    rows, text = judged(runs, metric="prior_error")
    assert rows.loc["a", [RATE, "rank", "better"]].tolist() == ["2", 1, "lower"]
    assert "both chose and ranked" in text
    with pytest.raises(InputError, match="has no prior_error"):
        judged(runs + fits("c", 1, [0]), metric="prior_error")


def test_the_study_is_ranked_by_another_metric_on_its_replicates():
    cells = [cell("a", 1, 1, 1), cell("a", 2, 2, 2)]
    cells[0].finals["ess"], cells[1].finals["ess"] = np.repeat([1, 9], 16), np.repeat([2, 4], 16)
    assert judged(cells, metric="ess")[0].loc["a", [RATE, "mean"]].tolist() == ["2", 4]
    assert judged(cells[1:], (), metric="ess")[0].loc["a", ["mean", "seeds"]].tolist() == [3, 32]


def test_compared_keys_make_a_method_that_is_tuned_by_itself():
    regularised = {"weights": "regularised", "weights.ess_target": 0.8}
    runs = fits("a", 1, [1], weights="standard") + fits("a", 2, [0], weights="standard")
    runs += fits("a", 1, [2], **regularised) + fits("a", 2, [3], **regularised)
    runs += fits("b", 1, [2], weights="standard")
    assert judged(runs)[0]["rank"].tolist() == [1, 1, 2]
    assert list(judged(runs, compared=["estimator", "weights"])[0][RATE].items()) == [
        ("a (weights=regularised)", "2"),
        ("b (weights=standard)", "1"),
        ("a (weights=standard)", "1"),
    ]
    rows = judged(runs, compared=["weights"])[0]
    assert rows[["setting.estimator", "rank"]].values.tolist() == [["a", 1], ["a", 2], ["b", 1]]
    for key in ("seed", RATE):
        with pytest.raises(InputError, match="cannot be"):
            judged(runs, compared=[key])


def test_titles_drop_unset_keys_and_import_paths_unless_only_those_tell():
    own = {"model": "custom", "N": "unset", "model._target_": "mine.models.Counts"}
    assert titles([own, {"model": "vae", "N": "5"}]) == ["model=Counts", "model=vae, N=5"]
    assert titles([{"model": "a.M"}, {"model": "b.M"}]) == ["model=a.M", "model=b.M"]


def test_tight_scores_of_unequal_work_or_below_the_bound_are_doubted():
    a, b = (tightened(checked(name, 1, -11, 0), -11) for name in "ab")
    for runs, steps in ((a, 10), (b, 1000)):
        for run in runs:
            options = {"method": "annealing", "rows": 100, "steps": steps}
            run.run.tags["aisle.score.tight"] = json.dumps(options)
    rows, _ = judged(having(a, slack__test=-1.0, slack__test_se=0.1) + b)
    assert "unequal work" in rows.warnings["b"] and "below the plain bound: 2" in rows.warnings["b"]
