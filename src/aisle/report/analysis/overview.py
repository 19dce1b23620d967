"""All the rankings as one table of methods and problems, under the user's display names."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

import pandas as pd

from aisle.errors import InputError
from aisle.report.analysis.grouping import (
    PLACE_KEYS,
    UNSET,
    free_keys,
    method_labels,
    tabulate,
    titles,
)
from aisle.report.analysis.ranking import AT_ROUNDING_NOTE, LEVEL, Ranking
from aisle.report.analysis.tables import caption, means, score_columns
from aisle.report.analysis.verdicts import UNDECIDED
from aisle.report.words import Words, plain

EXPERIMENT, TRACK = "experiment", "track"
# A problem is called by as few of its settings as tell it from the others, and by these first.
NAMING_KEYS = ("model", "data", "data.path", EXPERIMENT, "D", "K", "N")
DOUBTED, INCOMPLETE, ROUNDED, UNCONVERGED, LOST = "†", "‡", "°", "*", "lost"
MARKS = {
    DOUBTED: "This method's tuning or rank is undecided, since it rests on a lower bound.",
    INCOMPLETE: "This mean lacks a seed or replicate that another has, or that diverged.",
    ROUNDED: AT_ROUNDING_NOTE,
    UNCONVERGED: "A run had not converged: it still improved at its last step.",
    LOST: "Every run failed or diverged.",
}


@dataclass(frozen=True)
class NamedRanking:
    """One problem's ranking, with its name and the overview's row for each of its entries."""

    name: str
    ranking: Ranking
    rows: list[int]
    key: str  # its name in overview.csv


@dataclass(frozen=True)
class Overview:
    methods: list[str]
    problems: list[NamedRanking]
    keys: list[str]  # the methods' names in overview.csv
    words: Words

    def numbers(self) -> pd.DataFrame:
        """overview.csv: a row for each method on each problem."""
        parts = (
            problem.ranking.entries.assign(
                method=[self.keys[row] for row in problem.rows],
                problem=problem.key,
                notes=problem.ranking.entries["notes"].map(" ".join),
                setting=problem.ranking.title,
                **score_columns(problem.ranking),
            )
            for problem in self.problems
        )
        columns = ["method", "problem", "mean", "se", "seeds", "rank", "score", "better"]
        return pd.concat(parts)[[*columns, "setting", "notes", "warnings"]]

    def table(self) -> pd.DataFrame:
        """Means and errors as text, in a row for each method and a column for each problem."""
        columns = [pd.Series(self.methods, name="method")]
        columns += [pd.Series(_cells(p.ranking), p.rows, name=p.name) for p in self.problems]
        return pd.concat(columns, axis=1).fillna("")

    def best(self) -> set[tuple[int, int]]:
        """The table's rows and columns that hold a first rank."""
        return {
            (row, column)
            for column, problem in enumerate(self.problems, 1)
            for row, rank in zip(
                problem.rows, problem.ranking.entries["rank"].fillna(0), strict=True
            )
            if rank == 1
        }

    def leaders(self, problem: NamedRanking) -> tuple[list[str], list[str]]:
        """A problem's best methods, and the others that cannot be told from them."""
        entries = problem.ranking.entries
        names = _marks(problem.ranking).radd([self.methods[row] for row in problem.rows])
        is_best = entries["rank"].fillna(0) == 1
        if not is_best.any() and entries["doubted"].any():
            return [UNDECIDED], list(names[entries["doubted"]])
        pairs = problem.ranking.differences
        level_with_best = pairs[
            (pairs["minus"] == entries["estimator"][0]) & (pairs["verdict"] == LEVEL)
        ]
        is_level = ~is_best & entries["estimator"].isin(level_with_best["estimator"])
        is_untested = ~is_best & ~is_level & entries["mean"].notna() & entries["low"].isna()
        level = list(names[is_level])
        if is_untested.any():
            level.append(f"too few {problem.ranking.unit}s to tell")
        return list(names[is_best]), level

    def notes(self, with_ties: bool = True) -> Iterator[str]:
        """What the numbers are, and what qualifies them."""
        said = defaultdict(list)
        for problem in self.problems:
            best = problem.ranking.entries["estimator"][:1] if with_ties else []
            for sentence in caption(problem.ranking, self.words, ["at_edge"], set(best)):
                said[sentence].append(problem.name)
        for sentence, names in said.items():
            is_general = len(names) == len(self.problems)
            yield sentence if is_general else f"{'; '.join(names)}: {sentence}"
        yield "The first rank is bold, however small its lead."
        used = pd.concat([_qualifiers(problem.ranking) for problem in self.problems]).any()
        yield from (f"{mark}: {meaning}" for mark, meaning in MARKS.items() if used[mark])


def overview(
    rankings: Sequence[Ranking], compared: Sequence[str], words: Words, asked: Collection[str] = ()
) -> Overview:
    """Join the rankings. Each name that was `asked` for must name something in them."""
    labels = _method_labels(rankings, compared)
    methods = list(dict.fromkeys(label for own in labels for label in own))
    problems = _problem_labels(rankings)
    known = {text for label in (*methods, *problems) for text in (label, *_parts(label))}
    known |= {text.partition("=")[2] for text in known}
    if unknown := [name for name in asked if name not in known]:
        raise InputError(
            f"--name: nothing is called {unknown[0]!r}. The methods and problems are: "
            f"{'; '.join([*methods, *problems])}."
        )
    named = [
        NamedRanking(
            words.title(label), ranking, list(map(methods.index, own)), _in_csv(label, words)
        )
        for label, ranking, own in zip(problems, rankings, labels, strict=True)
    ]
    keys = [_in_csv(label, words) for label in methods]
    return Overview(words.distinct_methods(methods), named, keys, words)


def _method_labels(rankings: Sequence[Ranking], compared: Sequence[str]) -> list[list[str]]:
    """For each ranking, its methods' labels, which mean the same options in every problem."""
    firsts = [[chosen[0] for chosen in ranking.entries["chosen"]] for ranking in rankings]
    free = (*PLACE_KEYS, *free_keys([key for ranking in rankings for key in ranking.keys]))
    common = method_labels(tabulate([run for runs in firsts for run in runs]), free, compared)
    labels = [[common[run] for run in runs] for runs in firsts]
    return [  # a ranking that compares engines or devices keeps its own
        own if len(set(own)) == len(own) else list(ranking.entries["estimator"])
        for own, ranking in zip(labels, rankings, strict=True)
    ]


def _problem_labels(rankings: Sequence[Ranking]) -> list[str]:
    if all(TRACK in ranking.setting for ranking in rankings):
        return [ranking.setting[TRACK] for ranking in rankings]
    settings = []
    for ranking in rankings:
        names = {result.run.params.get("tracking.experiment", "") for result in ranking.runs.index}
        task = {"task": ranking.runs["task"].iloc[0]}
        settings.append({**ranking.setting, EXPERIMENT: " + ".join(sorted(names)), **task})
    keys = list(dict.fromkeys([*NAMING_KEYS, *(key for own in settings for key in own)]))
    table = pd.DataFrame([dict.fromkeys(keys, UNSET) | own for own in settings])
    labels = [{"model": model} for model in table["model"]]
    for key in keys:
        alike = table[key].groupby([str(label) for label in labels]).transform("nunique")
        for label, value, count in zip(labels, table[key], alike, strict=True):
            if count > 1:
                label[key] = value
    if all(label["model"] == UNSET for label in labels):  # the models are the methods
        labels = [label | {"data": data} for label, data in zip(labels, table["data"], strict=True)]
    return [title.removeprefix("model=") for title in titles(labels)]


def _parts(label: str) -> list[str]:
    return [part for part in re.split(r"( \(|, |\)$)", label) if part]


def _in_csv(label: str, words: Words) -> str:
    """A label for programs to read, which only the user's own names change."""
    names = words.names
    parts = (names.get(part, names.get(part.partition("=")[2], part)) for part in _parts(label))
    return plain(names.get(label, "".join(parts)))


def _cells(ranking: Ranking) -> list[str]:
    return list(_marks(ranking).radd([mean or LOST for mean in means(ranking)]))


def _marks(ranking: Ranking) -> pd.Series:
    """For each method, the signs that follow its mean."""
    applies = _qualifiers(ranking).drop(columns=LOST)
    return applies.apply(lambda row: "".join(row.index[row]), axis=1)


def _qualifiers(ranking: Ranking) -> pd.DataFrame:
    """Whether each of `MARKS` applies, in a row for each method."""
    entries = ranking.entries
    is_short = entries["seeds"] < max(entries["seeds"].max(), ranking.runs["seed"].nunique())
    applies = {
        DOUBTED: entries["doubted"],
        INCOMPLETE: (is_short | entries["incomplete"]) & (entries["seeds"] > 0),
        ROUNDED: entries["at_rounding"],
        UNCONVERGED: entries["unconverged"],
        LOST: entries["mean"].isna(),
    }
    return pd.DataFrame(applies).astype(bool)
