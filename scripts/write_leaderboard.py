"""Write docs/leaderboard.md from the stored results. A test fails if the page is out of date."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from aisle.bench.records import entries_of, read_results, stored_files
from aisle.bench.standings import standings
from aisle.bench.tracks import SUITE_VERSION, Track, load_tracks
from aisle.report.analysis.overview import TRACK
from aisle.report.analysis.ranking import DIFFER, Ranking
from aisle.report.analysis.tables import shown
from aisle.report.words import key_words

PAGE = Path(__file__).resolve().parents[1] / "docs/leaderboard.md"
INTRODUCTION = """\
<!-- scripts/write_leaderboard.py writes this page from the stored results. -->

# Leaderboard

These are the stored results of version {suite} of [the suite](bench.md), made with {versions}.
Each method has its own best learning rate on each track that trains.
`aisle-bench` sets your own method among them.

## Which estimator to choose

A method *cannot be told apart* from the best if the 95% interval of their difference holds 0, or
if the scores' own errors could turn it round. With three seeds that interval is wide, so such a
method may still be worse.
"""
ENDING = """\
A clear gradient need not point the right way, so read the two `snr` tracks beside the others. The
runs on MNIST are short, so they show which method learns fastest, and not which would end best.
[The samplers' page](samplers.md#what-they-gain) compares the other samplers.

The tables below give each score with its standard error (SE), and its difference from the best with
a 95% interval. The last column lists the ranks from which a method cannot be told apart.
"""
SCORES = {
    "log10 b_error": "the logarithm to base 10 of the error in the proposal's mean",
    "tight_log_likelihood": "the exact test log-likelihood, in nats per row",
    "corrected_log_likelihood": "the test log-likelihood by [a tight score](scoring.md), in nats",
    "kl_inclusive": "the exact KL divergence from the posterior to the proposal",
    "log10 snr": "the logarithm to base 10 of the signal-to-noise ratio",
}


def table(headings: Sequence[str], rows: Iterable[Iterable[str]]) -> str:
    lines = [headings, ["---"] * len(headings), *rows]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def names(methods: Iterable[str]) -> str:
    return ", ".join(f"`{method}`" for method in methods)


def level_with(ranking: Ranking, method: str) -> list[str]:
    """The methods that cannot be told apart from this one, best first."""
    pairs = ranking.differences.query("verdict != @DIFFER", local_dict={"DIFFER": DIFFER})
    level = {*pairs["minus"][pairs["estimator"] == method]}
    level |= {*pairs["estimator"][pairs["minus"] == method]}
    return [name for name in ranking.entries["estimator"] if name in level]


def section(track: Track, ranking: Ranking, absent: list[str]) -> Iterator[str]:
    text, better = shown(ranking).table, "Higher" if ranking.score.sign > 0 else "Lower"
    yield f"## {track.name}\n"
    yield (
        f"{track.question} The score is {SCORES[ranking.score.name]}. {better} is better. "
        f"The SE is over {ranking.entries['seeds'].max()} {ranking.unit}s.\n"
    )
    text["estimator"] = ranking.entries["estimator"]  # as the commands spell it
    ranks = dict(zip(text["estimator"], text["rank"], strict=True))
    text["level"] = [", ".join(ranks[n] for n in level_with(ranking, name)) for name in ranks]
    text["estimator"] = [names([name]) for name in text["estimator"]]
    rows = text[
        ["rank", "estimator", *map(key_words, track.tuned), "mean ± SE", "minus the best", "level"]
    ].values
    headings = ["rank", "method", *("rate" for _ in track.tuned), "score ± SE"]
    yield table([*headings, "minus the best", "level with ranks"], rows)
    notes = ranking.entries.set_index("estimator")["notes"].map(" ".join)
    caveats = {
        "Their best rate is still at the edge of the grid": notes.index[ranking.entries["at_edge"]],
        "Their mean lacks a run that diverged": notes.index[ranking.entries["incomplete"]],
        "Not converged": notes.index[ranking.entries["unconverged"]],
        "This track cannot take": absent,
    }
    said = [f"{words}: {names(some)}." for words, some in caveats.items() if len(some)]
    yield from [" ".join(said) + "\n"] if said else []


def page() -> str:
    methods = {n: m for path in stored_files(False) for n, m in read_results(path, False).items()}
    tracks = {track.name: track for track in load_tracks((), False)}
    entries = {name: entries_of(name, method) for name, method in methods.items()}
    rankings = {r.setting[TRACK]: r for r in standings([*tracks.values()], entries, False).rankings}
    versions = sorted({item for method in methods.values() for item in method["versions"].items()})
    packages = [(name, number) for name, number in versions if name != "version.aisle"]
    made = ", ".join(f"{name.removeprefix('version.')} {number}" for name, number in packages)
    choices = (
        [
            f"[{tracks[name].stands_for}](#{name.lower()})",
            names([best := ranking.entries["estimator"][0]]),
            names(level_with(ranking, best)),
        ]
        for name, ranking in rankings.items()
    )
    parts = [INTRODUCTION.format(suite=SUITE_VERSION, versions=made)]
    parts += [table(["for", "choose", "or, as they cannot be told apart"], choices), ENDING]
    forms = {name: {e.form for e in own.values()} - {"", name} for name, own in entries.items()}
    parts += [f"On discrete latents, `{n}` runs as {names(f)}.\n" for n, f in forms.items() if f]
    for name, ranking in rankings.items():
        parts += section(tracks[name], ranking, [n for n in entries if entries[n][name].skipped])
    return "\n".join(parts)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
