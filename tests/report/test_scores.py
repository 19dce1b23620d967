"""Which score judges a comparison, and when the report warns of it."""

import json

import numpy as np
import pytest
from test_ranking import RATE, cell, fits, latex, scored

from aisle.errors import InputError
from aisle.report.analysis.doubts import needs
from aisle.report.analysis.grouping import tabulate, titles
from aisle.report.analysis.ranking import rank
from aisle.report.analysis.tables import difference_table, ranking_table
from aisle.report.analysis.tuning import tune

COMMAND = "Leave out --score"


def having(runs, **metrics):
    for run in runs:
        run.metrics |= {name.replace("__", "/"): value for name, value in metrics.items()}
    return runs


def checked(estimator, rate, bound, slack, error=0.01, **settings):
    runs = fits(estimator, rate, [bound, bound - 0.1], exact=False, **settings)
    return having(runs, checked_slack=slack, checked_slack_se=error)


def tightened(runs, validation, test=None, **how):
    return [scored(run, validation, test or validation, **how) for run in runs]


def needed(runs, keys=(RATE,)):
    found = needs(tune(tabulate(runs), keys), ())
    return {(run.estimator, run.settings[RATE], split) for run, split in found}


def judged(runs, keys=(RATE,), **options):
    """The rows of ranking.csv, and the text of ranking.tex."""
    rankings = rank(tune(tabulate(runs), keys, **options))
    return ranking_table(rankings).set_index("estimator"), latex(rankings)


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
    rows, text = judged(
        checked("a", 0.01, -11, ahead) + checked(*rival, -15, slack, error), metric="log_likelihood"
    )
    assert rows.loc["a", [RATE, "rank"]].tolist() == ["0.01", 1]
    assert ["Leave out" in rows.notes[rival[0]], "slack could change" in text] == [flagged] * 2
    assert rows.warnings.str.contains(COMMAND).all() == flagged


def test_a_collapsed_bound_is_scored_and_then_wins():
    sound, collapsed = checked("a", 0.01, -11, 0), having(checked("a", 0.1, -50, 43), diverged=1)
    assert needed(tightened(sound, -11) + collapsed) == {("a", "0.1", "validation")}
    rows, text = judged(sound + tightened(collapsed, -7, -8))
    found = rows.loc["a", [RATE, "mean", "validation", "score"]].tolist()
    assert found == ["0.1", -8, -7, "tight_log_likelihood/test"]
    assert "computed exactly" in text and "own bound diverged" in " ".join(rows.notes)
    assert not needed(sound + collapsed)


def test_a_bare_bound_leaves_its_rank_and_those_above_undecided():
    runs = tightened(checked("a", 1, -11, 0), -11) + checked("b", 1, -15, 0)
    runs += tightened(checked("c", 1, -20, 0), -20)
    rows, text = judged(runs)
    assert rows["rank"].fillna(0).tolist() == [0, 0, 3]
    assert "undecided" in rows.notes["b"] and "undecided" in text
    pairs = difference_table(rank(tune(tabulate(runs), ()))).set_index(["estimator", "minus"])
    assert pairs.verdict.to_dict() == {
        ("b", "a"): "undecided",
        ("c", "a"): "differ",
        ("c", "b"): "undecided",
    }
    assert judged(runs, metric="log_likelihood")[0]["rank"].tolist() == [1, 2, 3]


def test_the_first_version_of_the_tight_score_ranks_only_alone_and_when_asked():
    old, new = (
        tightened(checked(name, 1, -11, 0), score) for name, score in (("a", -9), ("b", -10))
    )
    for run in old:
        run.run.tags["aisle.score.tight"] = json.dumps({"method": "annealing", "rows": 100})
    assert needed(old + new) == {("a", "1", "test")}
    assert judged(old + new)[0]["mean"]["a"] == pytest.approx(-11.05)
    with pytest.raises(InputError, match="different rows or versions"):
        judged(old + new, metric="tight_log_likelihood")
    assert "version 1" in judged(old, metric="tight_log_likelihood")[0].warnings["a"]


def test_work_goes_only_where_a_choice_or_a_rank_is_in_doubt():
    def rough(name, rate, score, **how):
        how = {"rows": 16, "of": 5000, "error": 0.3, "method": "annealing"} | how
        return tightened(checked(name, rate, score - 1, 0), score, **how)

    assert needed(rough("a", 1, -10) + rough("b", 1, -10.2) + rough("c", 1, -20), ()) == {
        ("a", "1", "test"),
        ("b", "1", "test"),
    }
    rivals = rough("a", 1, -10) + rough("a", 2, -10.2) + rough("a", 3, -20)
    assert needed(rivals) == {("a", "1", "validation"), ("a", "2", "validation")}
    close = rough("a", 1, -10, rows=5000) + rough("b", 1, -10.2, rows=5000)
    assert not needed(close, ())
    assert "Cannot be told apart from a" in judged(close, ())[0].notes["b"]


def test_a_thorough_check_rules_out_a_hopeless_value():
    runs = checked("a", 1, -11, 1) + checked("a", 2, -30, 1)
    assert len(needed(runs)) == 2
    for run in runs:
        run.run.tags["aisle.check"] = json.dumps({"is_thorough": True})
    assert needed(runs) == {("a", "1", "test")}


def test_a_bound_above_the_likelihood_ranks_nothing():
    honest, inflated = checked("a", 1, -11, 0), checked("b", 1, -5, -7)
    for run in inflated:
        run.run.tags["aisle.check"] = json.dumps({"impossible_bound": True})
    rows, _ = judged(honest + inflated, metric="log_likelihood")
    assert rows["rank"].fillna(0).tolist() == [1, 0]
    assert "log_prob is not the density" in rows.notes["b"]


@pytest.mark.parametrize(
    "tags",
    [
        {"aisle.check": '{"improving": true}'},
        {"mlflow.note.content": "The fit has not converged: …"},
    ],
)
def test_a_run_that_had_not_converged_is_named_in_every_table(tags):
    runs = fits("a", 1, [1, 2]) + fits("b", 1, [0, 0])
    runs[1].run.tags.update(tags)
    rows, text = judged(runs)
    assert "Not converged: seed 1" in rows.notes["a"] and "not converged for a." in text
    assert "converged" not in rows.notes["b"]
    assert "*: A run had not converged" in latex(rank(tune(tabulate(runs), ())), "overview.tex")


def test_a_releases_score_is_called_unchecked():
    assert (
        "lower bound that was not checked"
        in judged(fits("a", 1, [1], exact=False), metric="log_likelihood")[1]
    )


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
            options = run.score_options("tight") | {"method": "annealing", "steps": steps}
            run.run.tags["aisle.score.tight"] = json.dumps(options)
    rows, _ = judged(having(a, slack__test=-1.0, slack__test_se=0.1) + b)
    assert "unequal work" in rows.warnings["b"] and "below the plain bound: 2" in rows.warnings["b"]


def test_a_few_rows_settle_no_rank_that_a_rare_rows_slack_could_turn():
    how = {"rows": 16, "of": 2500, "error": 0.01, "method": "annealing"}
    runs = tightened(checked("a", 1, -11, 0), -10, **how) + tightened(
        checked("b", 1, -11, 0), -10.4, **how
    )
    assert not needed(runs, ())
    assert len(needed(having(runs, log_likelihood__test_se=0.1), ())) == 2


@pytest.mark.parametrize("fault", ["diverged", "impossible_bound"])
def test_a_bound_that_says_nothing_leaves_every_rank_undecided(fault):
    odd = having(
        checked("b", 1, -50 if fault == "diverged" else -1, 0), diverged=fault == "diverged"
    )
    for run in odd:
        run.run.tags["aisle.check"] = json.dumps({"is_thorough": True, fault: True})
    runs = tightened(checked("a", 1, -8, 0), -8) + odd
    rows, _ = judged(runs)
    assert rows["rank"].isna().all() and rows["mean"].isna().tolist() == [False, True]


def test_a_diverged_run_that_is_beyond_scoring_is_lost():
    blown = having(checked("b", 1, -50, 0), diverged=1)
    for run in blown:
        run.run.tags["aisle.beyond_scoring"] = "NaN"
    runs = tightened(checked("a", 1, -8, 0), -8) + blown
    assert not needed(runs)
    assert judged(runs)[0]["rank"].fillna(0).tolist() == [1, 0]
