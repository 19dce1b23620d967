"""Tuning and ranking, on results whose right answer is known."""

import itertools
import json

import numpy as np
import pytest
from scipy import stats

from aisle.errors import InputError
from aisle.experiment.results.collect import Result
from aisle.experiment.store.records import Run
from aisle.report.analysis.grouping import tabulate
from aisle.report.analysis.overview import overview
from aisle.report.analysis.ranking import rank
from aisle.report.analysis.tables import difference_table, ranking_table, shown
from aisle.report.analysis.tuning import tune
from aisle.report.latex import escaped, latex_files
from aisle.report.paper.findings import compare_tuned, survival
from aisle.report.words import Words

RATE = "optimiser.rate"
IDS = map(str, itertools.count())


def result(settings, metrics, steps=(10,), errors=None):
    run = Run(next(IDS), "1", "a run", "FINISHED", "", {}, {}, {}, 0)
    settings = {key: str(value) for key, value in ({"K": 5, "seed": 0} | settings).items()}
    return Result(run, settings, metrics, np.array(steps), errors={10: np.array(errors)})


def scored(run, validation, test, rows=100, of=100, error=0.0, method="exact sum"):
    """Give a run tight scores."""
    splits = {name: {"method": method, "rows": rows, "of": of} for name in ("validation", "test")}
    record = {"version": 2, "method": method, "rows": rows, "splits": splits}
    run.run.tags["aisle.score.tight"] = json.dumps(record)
    for stem in ("tight_log_likelihood", "corrected_log_likelihood"):
        for split, value in (("validation", validation), ("test", test)):
            run.metrics |= {f"{stem}/{split}": value, f"{stem}/{split}_se": error}
    return run


def fits(estimator, rate, validation, test=None, first_seed=0, exact=True, **settings):
    """One for each seed. A validation score of None failed, and one of −inf diverged."""
    made = []
    for seed, (v, t) in enumerate(zip(validation, test or validation, strict=True), first_seed):
        own = {"task": "fit", "estimator": estimator, RATE: rate, "seed": seed} | settings
        metrics = {"log_likelihood/validation": v, "log_likelihood/test": t, "bound/validation": v}
        finished = result(own, metrics | {"diverged": v == -np.inf})
        if exact and v not in (None, -np.inf):
            scored(finished, v, t)
        if v == -np.inf:
            finished.run.tags["aisle.beyond_scoring"] = "NaN"
        made.append(result(own, {}, steps=()) if v is None else finished)
    return made


def rankings(runs, keys=(RATE,)):
    return rank(tune(tabulate(runs), keys))


def table(runs, keys=(RATE,)):
    return ranking_table(rankings(runs, keys)).set_index("estimator")


def joined(ranked, names=None):
    return overview(ranked, ["estimator"], Words(names or {}), names or ())


def latex(ranked, name="ranking.tex", names=None):
    both = joined(ranked, names)
    return latex_files([shown(ranking, both.words) for ranking in ranked], both)[name]


def test_validation_chooses_and_test_ranks():
    rows = table(
        fits("a", 0.001, [0, 0], [99, 99])
        + fits("a", 0.01, [5, 7], [1, 3])
        + fits("a", 0.1, [9, 1], [50, 50])
        + fits("b", 0.001, [2, 2], [4, 8])
        + fits("b", 0.01, [1, 1], [70, 70])
    )
    columns = [RATE, "mean", "se", "seeds", "rank", "validation"]
    assert rows.loc["a", columns].tolist() == pytest.approx(["0.01", 2, 1, 2, 2, 6])
    assert rows.loc["b", columns].tolist() == pytest.approx(["0.001", 6, 2, 2, 1, 2])
    assert "edge" not in rows.notes["a"] and "edge of the grid: the lowest" in rows.notes["b"]


def test_differences_are_paired_by_seed():
    a = np.array([10.0, 20, 30, 40])
    b, c = a - [1, 1.2, 0.9, 1.1], a + np.array([1, -2, 0.5, 0])
    runs = fits("a", 1, list(a)) + fits("b", 1, list(b))[:0:-1] + fits("c", 1, list(c))
    found = difference_table(rankings(runs, ())).set_index(["estimator", "minus"])
    for pair, expected, verdict in (
        (("b", "a"), stats.ttest_rel(b[1:], a[1:]), "differ"),
        (("c", "a"), stats.ttest_rel(c, a), "cannot be told apart"),
    ):
        *interval, said = found.loc[pair, ["low", "high", "verdict"]]
        assert interval == pytest.approx(expected.confidence_interval()) and said == verdict
    notes = table(runs, ()).notes
    assert "No result for seed 0" in notes["b"] and "Cannot be told apart" in notes["c"]


@pytest.mark.parametrize(("bad", "cause"), [(None, "failed"), (-np.inf, "diverged")])
def test_a_value_does_not_win_by_losing_its_bad_seed(bad, cause):
    rows = table(
        fits("a", 0.1, [1, 1, 1])
        + fits("a", 1, [9, 9, bad])
        + fits("b", 1, [0, bad, 0])
        + fits("c", 1, [bad] * 3)
    )
    assert rows[RATE]["a"] == "0.1" and "1 of 3 runs failed or diverged" in rows.notes["a"]
    assert rows.seeds["b"] == 2 and f"lacks seed 1, which {cause}" in rows.notes["b"]
    assert rows.seeds["c"] == 0 and rows["rank"].isna().tolist() == [False, False, True]


def test_values_meet_on_the_seeds_that_they_share():
    rows = table(fits("a", 0.1, [5]) + fits("a", 1, [6, -20]))
    assert rows[RATE]["a"] == "1"


def test_one_seed_gives_no_error_and_no_verdict():
    rows = table(fits("a", 1, [1]) + fits("b", 1, [2]))
    assert rows[["se", "low", "high"]].isna().all(axis=None) and rows.difference["a"] == -1
    assert rows.notes.str.contains("One seed").all()


def test_several_keys_are_tuned_together_and_other_settings_stay_apart():
    runs = [
        run
        for K, rate, order in itertools.product((2, 10), (1, 2), (3, 4))
        for run in fits("a", rate, [(rate - order) * (K - 5)], K=K, **{"estimator.order": order})
    ]
    rows = table(runs, (RATE, "estimator.order"))
    assert rows[["K", RATE, "estimator.order"]].values.tolist() == [
        ["2", "1", "4"],
        ["10", "2", "3"],
    ]


def test_tuning_a_group_or_a_users_code_chooses_among_all_that_moves_with_it():
    decay = "optimiser.options.weight_decay"
    runs = fits("a", 1, [1], optimiser="adam")
    for value, score in ((0.1, 5), (0.2, 2)):
        runs += fits("a", 1, [score], optimiser="adamw", **{decay: value})
    assert table(runs, ["optimiser"]).loc["a", [decay, "mean"]].tolist() == ["0.1", 5]
    own = {"optimiser.schedule": "mine.steps", "optimiser.source_digest": "1"}
    runs = fits("a", 1, [1], **{"optimiser.schedule": "cosine"}) + fits("a", 1, [2], **own)
    assert table(runs, ["optimiser.schedule"])["optimiser.schedule"].tolist() == ["mine.steps"]


def test_different_simulated_data_are_not_averaged():
    data = [{"data.source": "synthetic", "data.digest": digest} for digest in "xy"]
    runs = fits("a", 1, [1], **data[0]) + fits("a", 1, [3], first_seed=1, **data[1])
    assert table(runs).seeds.tolist() == [1, 1]


def test_a_pilot_with_one_seed_does_not_reduce_the_choice_to_that_seed():
    runs = fits("a", 1, [1, 9, 9]) + fits("a", 2, [2, 0, 0]) + fits("a", 3, [-50])
    assert table(runs)[RATE]["a"] == "1"


def test_one_run_of_an_older_release_puts_every_run_on_the_bound():
    old, new = fits("a", 1, [1], exact=False), fits("a", 2, [5], exact=False)
    del old[0].metrics["log_likelihood/validation"]
    new[0].metrics["bound/validation"] = 0
    tuning = tune(tabulate(old + new), [RATE])
    assert [tuning.scores[run].choosing(run) for run in tuning.finished.index] == [1, 0]
    assert list(tuning.chosen.index) == old
    assert "bound at the" in shown(rank(tuning)[0]).explanation
    with pytest.raises(InputError, match="different K"):
        tune(tabulate(old + new), ["K"])
    del old[0].metrics["bound/validation"]
    with pytest.raises(InputError, match="validation split"):
        tune(tabulate(old + new), [RATE])


def test_without_a_test_split_the_ranking_names_its_split():
    runs = fits("a", 1, [1, 2], exact=False)
    for run in runs:
        del run.metrics["log_likelihood/test"]
    method = shown(rankings(runs)[0]).explanation
    assert (
        "on the validation rows (`log_likelihood/validation`)" in method and "optimistic" in method
    )


def test_a_users_text_stays_text_in_latex():
    text = latex(rankings(fits(r"\input{x}_5%&", 1, [-1, -3])))
    assert r"\textbackslash{}input\{x\}\_5\%\& & 1 & 1 & $-$2.0 $\pm$ 1.0 &" in text
    assert r"\input" not in text and text.isascii()


def cell(estimator, rate, choosing, ranking):
    settings = {"task": "study", "estimator": estimator, "estimator.name": estimator, "D": 2}
    settings |= {"K": 10, "model.variance": 1.0, "model.correlation": 0.0, "replicates": 32}
    settings |= {"optimiser.name": "adam", "optimiser.schedule": "inverse_sqrt", RATE: rate}
    noise = np.random.default_rng(0).lognormal(size=16)
    made = result(settings, {}, errors=[*(choosing * noise), *(ranking * noise)])
    made.curves["b_error"] = np.full((3, 1), ranking)
    return made


def test_the_study_chooses_on_one_half_and_judges_on_the_other():
    cells = [
        cell("aisle_kl", 1.0, choosing=1, ranking=2),
        cell("aisle_kl", 0.1, choosing=2, ranking=0.001),
        cell("aisle_chi2", 1.0, choosing=5, ranking=6),
        cell("aisle_chi2", 0.1, choosing=4, ranking=1),
    ]
    rows = table(cells)
    assert rows[RATE].to_dict() == {"aisle_chi2": "0.1", "aisle_kl": "1.0"}
    assert rows.seeds.tolist() == [16, 16]
    assert rows.difference["aisle_kl"] == pytest.approx(np.log10(2))
    found = compare_tuned(tune(tabulate(cells), [RATE]))
    columns = ["claim", "ratio", "verdict", "ratio_at_papers_rate", "verdict_at_papers_rate"]
    assert found[columns].values.tolist() == [
        ["1b", pytest.approx(0.5), "does not hold", pytest.approx(3), "holds"]
    ]
    assert survival(found)["survive"].tolist() == ["0 of 1"]


def test_a_caption_has_what_a_referee_needs():
    runs = fits("iwae", 1, [5, 6, 7]) + fits("iwae", 2, [0, 0, 0])
    runs += [run for rate in (1, 3) for run in fits("rws", rate, [0, 0, 0])]
    text = latex(rankings(runs + fits("rws", 2, [6, 4, 7])), "tables.tex")
    for said in (
        "log-likelihood on the test rows",
        "on all 100 rows",
        "over 3 seeds",
        "IWAE cannot be told apart from RWS.",
        "edge of the grid for IWAE.",
    ):
        assert said in text.partition(r"\label")[0]


def test_with_unequal_seeds_no_method_lies_above_the_best():
    # On the seeds that they share b is ahead, though a's easy third seed raises its mean.
    rows = table(fits("a", 1, [1, 2, 30]) + fits("b", 1, [2, 3.1]))
    assert rows["rank"].to_dict() == {"b": 1, "a": 2}
    assert rows.difference["a"] == pytest.approx(-1.05)


def test_a_difference_at_rounding_level_picks_no_winner():
    values = np.array([-100.0, -101.0, -103.0])
    runs = fits("a", 1, list(values)) + fits("b", 1, list(values * (1 + 1e-15)))
    assert table(runs)["rank"].tolist() == [1, 1]


def test_latex_joins_no_letters():
    assert escaped("a--b ''c'' ?` 5%") == r"a-{}-b '{}'c'{}' ?{}` 5\%"


def test_an_estimator_is_one_method_on_both_engines_unless_they_ran_the_same_cell():
    runs = fits("a", 1, [1, 1], engine="autograd", device="cuda")
    runs += fits("a", 2, [3, 3], engine="fused", device="cpu")
    runs += fits("b", 1, [2, 2], engine="fused", device="cpu")
    assert table(runs)["mean"].to_dict() == {"a": 3, "b": 2}
    (asked,) = rank(tune(tabulate(runs), [RATE], ["estimator", "engine"]))
    assert len(asked.entries) == 3
    runs += fits("b", 1, [0, 0], engine="autograd", device="cpu")
    assert list(table(runs).index) == ["a", "b (engine=fused)", "b (engine=autograd)"]
