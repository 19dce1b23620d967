"""Rankings as rows for a program, and as text for a reader."""

import math
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import pandas as pd

from aisle.experiment.results.collect import Result
from aisle.experiment.store.scores import CORRECTED, TIGHT
from aisle.report.analysis.likelihood import tight_splits
from aisle.report.analysis.ranking import INTERVAL, LEVEL, WITHOUT_SCORE, Ranking
from aisle.report.analysis.scores import (
    BOUND,
    IN_NATS,
    LIKELIHOOD,
    STUDY_SCORE,
    Criterion,
    split_of,
)
from aisle.report.words import Mention, Words, key_words, metric_words
from aisle.scores.tight import EXACT

# Those of ranking.csv that follow the method and its setting.
COLUMNS = ["mean", "se", "seeds", "rank", "score", "se_over", "row_se", "validation", *INTERVAL]
COLUMNS += ["notes", "better", "chosen_by", "slack", "score_se", "warnings"]
# The columns that are shown where they have a number: their headings, and what they mean.
EXTRAS = {
    "row_se": (
        "SE over rows",
        "The SE over rows is one run's error from its finite sample of rows.",
    ),
    "score_se": ("scorer's SE", "The scorer's SE is the error that one run's score gives itself."),
    "slack": ("slack", "The slack is how far a check put the likelihood above the bound."),
}
DOUBTS = {
    "at_edge": "The best value lies at the edge of the grid for",
    "incomplete": "Runs that failed or diverged are left out for",
    "unconverged": "Training had not converged for",
    "at_rounding": "The error fell to rounding level for",
    "doubted": "The score leaves the rank in doubt for",
}


@dataclass(frozen=True)
class ShownRanking:
    """A ranking as text."""

    title: str
    score: str
    explanation: str  # how the numbers came about
    warnings: list[str]
    table: pd.DataFrame
    notes: list[str]  # one for each row of the table
    runs: list[list[Result]]  # those behind each row
    differences: pd.DataFrame
    caption: str  # all that a paper's reader needs

    @property
    def footnotes(self) -> list[str]:
        named = zip(self.table["method"], self.notes, strict=True)
        return [f"{name}: {note}" for name, note in named if note]


def ranking_table(rankings: Sequence[Ranking]) -> pd.DataFrame:
    """ranking.csv: a row for each method in each setting."""
    if not rankings:
        return pd.DataFrame()
    names = [key for r in rankings for key in r.keys]
    names += [key for r in rankings for key in _setting(r)]
    table = pd.concat(
        [
            r.entries.assign(**_setting(r), se_over=f"{r.unit}s", **score_columns(r))
            for r in rankings
        ],
        ignore_index=True,
    )
    table = table.reindex(columns=["estimator", *dict.fromkeys(names), *COLUMNS])
    return table.assign(notes=table["notes"].map(" ".join))


def difference_table(rankings: Sequence[Ranking]) -> pd.DataFrame:
    """differences.csv: a row for each pair of methods in each setting."""
    return pd.DataFrame(
        dict.fromkeys(("estimator", "minus")) | _setting(ranking) | pair
        for ranking in rankings
        for pair in ranking.differences.to_dict("records")
    )


def score_columns(ranking: Ranking) -> dict[str, str]:
    """What a table's row says of the score that ranked it."""
    score, warnings = ranking.score, " ".join(ranking.warnings)
    better = "higher" if score.sign > 0 else "lower"
    return {
        "score": score.ranks,
        "better": better,
        "chosen_by": score.chooses,
        "warnings": warnings,
    }


def shown(ranking: Ranking, words: Words | None = None) -> ShownRanking:
    entries, pairs, words = ranking.entries, ranking.differences, words or Words()
    text, units = partial(_text, places=_decimal_places(entries)), f"{ranking.unit}s"

    def intervals(rows: pd.DataFrame) -> list[str]:
        texts = rows[INTERVAL].map(text).to_numpy()
        return [f"{mean} [{low}, {high}]" if low else mean for mean, low, high in texts]

    table = (
        entries.reindex(columns=["rank", "estimator", *ranking.keys]).astype("string").fillna("")
    )
    table["estimator"] = words.distinct_methods(list(entries["estimator"]))
    table = table.rename(columns={"estimator": "method"} | {k: key_words(k) for k in ranking.keys})
    table["mean ± SE"] = means(ranking)
    table[units], table["minus the best"] = entries["seeds"].astype(str), intervals(entries)
    for name in _extras(ranking):
        table[EXTRAS[name][0]] = entries[name].map(text)
    pairs = pairs.assign(difference=intervals(pairs)).drop(columns=["low", "high"])
    pairs[["estimator", "minus"]] = pairs[["estimator", "minus"]].map(words.method)
    title = ranking.question or words.title(ranking.title)
    said = caption(ranking, words, DOUBTS, set(entries["estimator"]))
    return ShownRanking(
        title,
        ranking.score.ranks,
        _explanation(ranking),
        ranking.warnings,
        table,
        [" ".join(map(words.note, notes)) for notes in entries["notes"]],
        [sorted(runs, key=lambda run: int(run.settings["seed"])) for runs in entries["chosen"]],
        pairs.rename(columns={"pairs": units, "estimator": "method"}),
        " ".join([title.rstrip("?.") + ("?" if title.endswith("?") else "."), *said]),
    )


def caption(
    ranking: Ranking, words: Words, flags: Iterable[str], ties_of: Collection[str]
) -> Iterator[str]:
    """The sentences that a referee needs: what was scored, on what, and what is in doubt."""
    entries, score = ranking.entries, ranking.score
    counts = sorted(set(entries["seeds"]) - {0}) or [0]
    repeats = " to ".join(map(str, dict.fromkeys([counts[0], counts[-1]])))
    nats = ", in nats per row" if score.name in IN_NATS else ""
    yield (
        f"The {metric_words(score.ranks)}{nats}{_rows_scored(ranking)}; "
        f"{score_columns(ranking)['better']} is better."
    )
    if counts[-1] > 1:
        yield f"Means ± standard errors over {repeats} {ranking.unit}s."
        yield "Intervals for differences are paired, at 95%."
    else:
        yield f"There is one {ranking.unit}, so a difference may be chance."
    if score.chooses:
        on = (
            "other replicates"
            if ranking.unit == "replicate"
            else f"the {metric_words(score.chooses)}"
        )
        yield f"Each method's {' and '.join(map(key_words, ranking.keys))} was chosen by {on}."
    if ranking.unit == "seed":
        yield from _why_optimistic(score)
    pairs = ranking.differences[ranking.differences["verdict"] == LEVEL]
    for ahead, behind in pairs.groupby("minus", sort=False)["estimator"]:
        if ahead in ties_of:
            yield words.note(Mention(f"{words.method(ahead)} cannot be told apart from", behind))
    for flag in flags:
        if len(methods := entries["estimator"][entries[flag].astype(bool)]):
            yield words.note(Mention(DOUBTS[flag], methods))
    # A paper's reader has no use for advice on the command.
    yield from (warning.replace(WITHOUT_SCORE, "").strip() for warning in ranking.warnings)


def _rows_scored(ranking: Ranking) -> str:
    """How many rows a fit's score rests on, and how it was found."""
    runs = [result for chosen in ranking.entries["chosen"] for result in chosen]
    split = split_of(ranking.score.ranks)
    records = [record for result in runs if (record := tight_splits(result).get(split))]
    if records and ranking.score.name in (TIGHT, CORRECTED):
        fewest, total = min(r["rows"] for r in records), max(r["of"] for r in records)
        methods = {result.score_options("tight").get("method") for result in runs} - {None}
        how = "computed exactly" if methods <= set(EXACT) else f"by {', '.join(sorted(methods))}"
        if fewest == total:
            return f", {how} on all {total:,} rows"
        how = how.removeprefix("computed ")
        return f": a bound on all {total:,} rows, corrected {how} on {fewest:,} or more"
    counts = {result.run.params.get(f"data.{split}_rows") for result in runs} - {None, "None"}
    rows = f", on {counts.pop()} rows" if len(counts) == 1 else ""
    Ks = {result.settings.get("evaluation_K") for result in runs} - {None}
    return rows + (
        f", from {Ks.pop()} particles" if ranking.score.name == LIKELIHOOD and len(Ks) == 1 else ""
    )


def means(ranking: Ranking) -> list[str]:
    """Each method's mean with its standard error. It is empty for one that has no score."""
    text = partial(_text, places=_decimal_places(ranking.entries))
    pairs = ranking.entries[["mean", "se"]].map(text).to_numpy()
    return [f"{mean} ± {se}" if se else mean for mean, se in pairs]


def _setting(ranking: Ranking) -> dict[str, str]:
    """The setting's columns. `estimator` names the method, even one that has no estimator."""
    return {
        "setting.estimator" if key == "estimator" else key: value
        for key, value in ranking.setting.items()
    }


def _extras(ranking: Ranking) -> list[str]:
    return [name for name in EXTRAS if ranking.entries[name].fillna(0).any()]


def _explanation(ranking: Ranking) -> str:
    score, unit = ranking.score, ranking.unit
    tuned = f"Each method's {' and '.join(map(key_words, ranking.keys))} was chosen by the"
    better = f"{score_columns(ranking)['better']} is better."
    said = []
    if unit == "replicate":
        if score.chooses:
            half = "the first half of the replicates"
            said.append(f"{tuned} median final {_named(score.chooses)} of {half}.")
        where = " on the second half," if score.chooses else ""
        final = "the " if score.ranks == STUDY_SCORE else "the final "
        said.append(f"Ranked{where} by the mean of {final}{_named(score.ranks)}; {better}")
    else:
        if score.chooses:
            said.append(f"{tuned} mean {_named(score.chooses)}.")
        if score.chooses.startswith(f"{BOUND}/") and score.name != BOUND:
            lacked = f"{score.name}/validation"
            said.append(f"That is the bound at the training K, since some runs lack {lacked}.")
        nats = ", in nats per row" if score.name in IN_NATS else ""
        said += [
            f"Ranked by the mean {_named(score.ranks)}{nats}; {better}",
            *_about_score(ranking),
        ]
    said.append(
        f"The standard error (SE) after ± is over {unit}s. Differences are paired by {unit}, with "
        "95% Student-t intervals that are not adjusted for the number of comparisons."
    )
    return " ".join([*said, *(EXTRAS[name][1] for name in _extras(ranking))])


def _named(metric: str) -> str:
    words = metric_words(metric)
    return metric if words == metric else f"{words} (`{metric}`)"


def _about_score(ranking: Ranking) -> Iterator[str]:
    score = ranking.score
    if score.name == LIKELIHOOD:
        yield "That is a lower bound, from each run's own proposal."
    if score.name in (TIGHT, CORRECTED):
        methods = {str(r.score_options("tight").get("method", "")) for r in ranking.runs.index}
        how = ", ".join(sorted(methods - {""}))
        if score.name == TIGHT:
            yield f"That is the tight score ({how}), in place of each run's own bound."
        else:
            yield (
                "That is each run's bound on all the rows, plus how far its tight score "
                f"({how}) lies above the bound on some of them."
            )
    yield from _why_optimistic(score)


def _why_optimistic(score: Criterion) -> Iterator[str]:
    if score.chooses == score.ranks:
        yield "That one number both chose and ranked, so the scores are optimistic."
    elif score.ranks.endswith("/train") and score.name in IN_NATS:
        yield "These rows helped to make the fits, so the scores are optimistic."


def _decimal_places(entries: pd.DataFrame) -> int:
    """How many places show two digits of the smallest error or margin."""
    errors = [*entries["se"], *(entries["high"] - entries["difference"])]
    smallest = min((error for error in errors if error > 0), default=0.01)
    return min(5, max(0, 1 - math.floor(math.log10(smallest))))


def _text(value: float, places: int) -> str:
    return "" if math.isnan(value) else f"{value:.{places}f}".replace("-", "−")
