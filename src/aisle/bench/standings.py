"""Set methods from several results files side by side, track by track."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from aisle.bench.contest import tuned
from aisle.bench.records import Entry
from aisle.bench.tracks import Track
from aisle.experiment.results.collect import Gap, Result
from aisle.report.analysis.overview import TRACK
from aisle.report.analysis.ranking import Ranking, rank
from aisle.report.analysis.scores import has_failed
from aisle.report.analysis.tuning import Tuning

ROUGH = "These are --quick results, which are rough: short runs, and few seeds."


@dataclass
class Standings:
    """Each track's ranking and runs, and every method that a track lacks."""

    results: list[Result] = field(default_factory=list)
    rankings: list[Ranking] = field(default_factory=list)
    drawn: list[Tuning] = field(default_factory=list)
    gaps: list[Gap] = field(default_factory=list)


def standings(
    tracks: Sequence[Track], methods: Mapping[str, Mapping[str, Entry]], quick: bool
) -> Standings:
    """Rank the methods. On each track, the first that ran there sets what all must have shared."""
    found = Standings()
    for track in tracks:
        entries = {name: own[track.name] for name, own in methods.items() if track.name in own}
        results = _comparable(track, entries, found.gaps)
        finished = [result for result in results if not has_failed(result)]
        ranked = [r for r in results if r.settings.items() >= track.ranked_at.items()]
        if all(map(has_failed, ranked)):
            continue
        found.results += finished
        tuning = tuned(track, ranked)
        found.rankings += [_named(ranking, track, quick) for ranking in rank(tuning)]
        if track.axis:  # each seed would get a figure of its own
            tuning = tuned(track, [r for r in finished if r.settings["seed"] == "0"] or finished)
        found.drawn.append(tuning)
    return found


def _comparable(track: Track, entries: Mapping[str, Entry], gaps: list[Gap]) -> list[Result]:
    """The runs of the methods that met the very same problem. Each other one gets a gap."""
    results: list[Result] = []
    shared: dict[str, str] = {}
    for name, entry in entries.items():
        label = f"{name} on {track.name}"
        if entry.digest != track.digest:
            gaps.append(Gap("left out", label, "It ran on another version of this track."))
        elif not entry.results:
            gaps.append(Gap("skipped", label, entry.skipped))
        elif entry.settings != (shared := shared or entry.settings):
            keys = sorted({key for key, _ in entry.settings.items() ^ shared.items()})
            gaps.append(Gap("left out", label, f"It ran with another {', '.join(keys)}."))
        else:
            results += entry.results
    return results


def _named(ranking: Ranking, track: Track, quick: bool) -> Ranking:
    caveats = (*ranking.score.caveats, ROUGH) if quick else ranking.score.caveats
    return replace(
        ranking,
        setting={TRACK: track.name},
        title=f"{track.name}: {track.question}",
        question=f"{track.name}: {track.question}",
        score=replace(ranking.score, caveats=caveats),
    )
