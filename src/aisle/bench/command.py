"""Run methods on the suite, write their results file, and report on them beside the others."""

import shlex
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from aisle.bench.contest import Attempt, Contest, experiment_of
from aisle.bench.methods import Contestant
from aisle.bench.records import (
    RESULTS_FILE,
    Entry,
    Record,
    entries_of,
    read_results,
    stored_files,
    track_record,
    write_results,
)
from aisle.bench.standings import ROUGH, standings
from aisle.bench.tracks import SUITE_VERSION, Track, load_tracks
from aisle.data.images import FILES, MNIST, cache_folder, load_images
from aisle.errors import InputError
from aisle.experiment.config.folders import find_user_configs
from aisle.experiment.store.location import StoreLocation
from aisle.experiment.store.records import provenance
from aisle.report.build import Analysis, Omissions, Report, ReportOptions, write_analysis

NO_IMAGES = (
    "It needs MNIST. Give --images DIR, a folder with its IDX files, or let "
    "`aisle-train experiment=mnist steps=1 data.test_rows=1` download them once."
)

Attempts = dict[str, Attempt]  # by track


@dataclass(frozen=True)
class BenchOptions:
    """What aisle-bench was asked for. docs/bench.md explains the options."""

    methods: Sequence[str]
    quick: bool = False
    tracks: Sequence[str] = ()
    images: Path | None = None
    folder: Path = Path("report/bench")
    added: Sequence[Path] = ()
    config_dir: Path | None = None


def bench(options: BenchOptions, ui: str, arguments: Sequence[str]) -> tuple[Report, list[str]]:
    """Returns the report, and the notes on it. `arguments` are the command's, as typed."""
    methods, tracks = _checked(options)
    others = _other_methods(options)
    attempts = attempt_all(methods, tracks, options)
    records = {m.name: method_record(m, tracks, attempts[m.name], options) for m in methods}
    if records:
        write_results(options.folder / RESULTS_FILE, records, options.quick)
    own = {name: _linked(name, record, attempts[name]) for name, record in records.items()}
    found = standings(tracks, own | others, options.quick)

    notes = [ROUGH] if options.quick else []
    for name, tried in attempts.items():
        notes += [f"{name} was skipped on {t}. {a.reason}" for t, a in tried.items() if a.reason]
    notes += [
        f"{gap.label} is left out. {gap.detail}" for gap in found.gaps if gap.kind != "skipped"
    ]
    omissions = Omissions()
    for name, tried in attempts.items():
        if any(a.has_crashed for a in tried.values()) and not any(a.tuning for a in tried.values()):
            omissions.append(f"{name} failed on every track that it ran on.")
    about = (
        f"Version {SUITE_VERSION} of the suite. Only the runs that were made here link to MLflow. "
        "No times are shown, since the results come from several machines."
    )
    script = f"#!/bin/sh\n{shlex.join(['aisle-bench', *arguments])}\n"
    analysis = Analysis(
        found.results,
        found.gaps,
        found.drawn,
        found.rankings,
        lambda: script,
        omissions,
        [*notes, about],
    )
    store = StoreLocation.find().open(create=True)
    names = {experiment_of(track, options.quick) for track in tracks}
    experiments = [each for each in store.experiments() if each.name in names]
    heading = "aisle-bench --quick (rough)" if options.quick else "aisle-bench"
    asked = ReportOptions(experiments, options.folder, ui, heading=heading)
    return write_analysis(store, asked, analysis), notes


def attempt_all(
    methods: Sequence[Contestant], tracks: Sequence[Track], options: BenchOptions
) -> dict[str, Attempts]:
    images = _images(options.images) if any(track.images for track in tracks) else None
    attempts: dict[str, Attempts] = {method.name: {} for method in methods}
    for method in methods:
        for number, track in enumerate(tracks, 1):
            print(f"\n{method.name} on {track.name}, track {number} of {len(tracks)}", flush=True)
            if track.images and images is None:
                attempt = Attempt(reason=NO_IMAGES)
            else:
                attempt = Contest(track, options.quick, images, options.config_dir).attempt(method)
            if attempt.reason:
                print(f"Skipped. {attempt.reason}", flush=True)
            attempts[method.name][track.name] = attempt
    return attempts


def method_record(
    method: Contestant, tracks: Sequence[Track], attempts: Attempts, options: BenchOptions
) -> Record:
    """A method's part of a results file, with what made it. That names no folder."""
    words = ["aisle-bench", str(method)]
    words += ["--quick"] if options.quick else []
    words += ["--tracks", *options.tracks] if options.tracks else []
    words += ["--images", "DIR"] if options.images else []
    runs = [r.run for a in attempts.values() if a.tuning for r in a.tuning.finished.index]
    versions = {}
    for name in (name for name in provenance() if name.startswith("version.")):
        versions[name] = ", ".join(sorted({run.tags.get(name, "") for run in runs}))
    records = {track.name: track_record(track, attempts[track.name]) for track in tracks}
    return {"command": shlex.join(words), "versions": versions, "tracks": records}


def _checked(options: BenchOptions) -> tuple[list[Contestant], list[Track]]:
    methods = list(dict.fromkeys(map(Contestant.parse, options.methods)))
    if len({method.name for method in methods}) < len(methods):
        raise InputError("Two of the methods have one name. Give each its own, as NAME=FORM.")
    if options.folder.exists() and not options.folder.is_dir():
        raise InputError(f"--out must be a folder, and {options.folder} is a file.")
    if options.config_dir and not options.config_dir.is_dir():
        raise InputError(f"--config-dir {options.config_dir} is not a folder.")
    return methods, load_tracks(
        options.tracks, options.quick, find_user_configs(options.config_dir)
    )


def _images(given: Path | None) -> Path | None:
    """The folder that holds MNIST: the given one, or that of an earlier download."""
    if given:
        # A wrong folder is refused now, and not after the other tracks.
        load_images(MNIST, str(given), validation_rows=0, test_rows=1)
        return given.expanduser().resolve()
    return cache_folder(MNIST) if all((cache_folder(MNIST) / f).exists() for f in FILES) else None


def _other_methods(options: BenchOptions) -> dict[str, dict[str, Entry]]:
    """The stored and the added methods, of which one whose name is taken also gets its source's."""
    sources = [("stored", path) for path in stored_files(options.quick)]
    sources += [(f"file {i}", path) for i, path in enumerate(dict.fromkeys(options.added), 1)]
    found: dict[str, dict[str, Entry]] = {}
    taken = {Contestant.parse(text).name for text in options.methods}
    for source, path in sources:
        for name, record in read_results(path, options.quick).items():
            name = f"{name} ({source})" if name in taken else name
            taken.add(name)
            found[name] = entries_of(name, record)
    return found


def _linked(name: str, record: Record, attempts: Attempts) -> dict[str, Entry]:
    """A method's entries as its file has them, with the ids by which this store knows the runs."""
    entries = entries_of(name, record)
    for track, attempt in attempts.items():
        made = attempt.tuning.runs.index if attempt.tuning else ()
        for result, real in zip(entries[track].results, made, strict=True):
            result.run = replace(result.run, id=real.run.id, experiment_id=real.run.experiment_id)
    return entries
