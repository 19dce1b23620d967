"""The results file: what a report needs of each run, and no times.

format, suite, quick
methods: NAME: command, versions, tracks: TRACK: digest, and then skipped or else
    form, settings (those that every method shares), tags, and runs
"""

import json
import math
import re
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from aisle.bench.contest import Attempt
from aisle.bench.tracks import SUITE_VERSION, Track
from aisle.errors import InputError
from aisle.experiment.config.scheduled import PARTICLES
from aisle.experiment.results.collect import Result
from aisle.experiment.store.records import Run
from aisle.experiment.store.scores import BEYOND_TAG, CHECK_TAG, score_tag
from aisle.experiment.tasks.fit.metrics import is_built_in_metric
from aisle.report.analysis.grouping import PLACE_KEYS, matches
from aisle.report.analysis.scores import has_failed, is_study, without_split
from aisle.system.files import write_atomically

RESULTS_FORMAT = 1
RESULTS_FILE, LARGEST_FILE = "results.json", 50_000_000
STORED = Path(__file__).parent / "stored"
CURVE_POINTS = 20

_OF_THE_METHOD = ("estimator", "estimator.", "sampler", "sampler.", "revision.", *PLACE_KEYS)
_TAGS = (score_tag("tight"), CHECK_TAG, BEYOND_TAG)
_METRICS = re.compile(
    r"log_likelihood/\w+(?<!_se)|(tight|corrected)_log_likelihood/\w+|checked_slack(_se)?"
    r"|diverged|b_error/median|(snr|variance|bias_\w+?)(_se)?"
)

Record = dict[str, Any]


@dataclass(frozen=True)
class Entry:
    """A method's results on one track, or the reason why it has none."""

    digest: str
    form: str
    settings: dict[str, str]
    results: list[Result]
    skipped: str


def track_record(track: Track, attempt: Attempt) -> Record:
    """One method's part of the file for one track."""
    if attempt.tuning is None:
        return {"digest": track.digest, "skipped": attempt.reason}
    own_keys = ["seed", *track.tuned, *track.axis]
    first = attempt.tuning.finished.index[0].settings
    own_steps = ["steps"] if "particle_budget" in first else []
    apart = (*_OF_THE_METHOD, *own_keys, *own_steps)
    tags: list[dict[str, str]] = []
    runs = []
    for result in attempt.tuning.runs.index:
        run: Record = {"at": {key: result.settings[key] for key in own_keys}}
        if not has_failed(result):
            kept = {name: result.run.tags[name] for name in _TAGS if name in result.run.tags}
            if kept not in tags:
                tags.append(kept)
            is_chosen = result in attempt.tuning.chosen.index
            run |= {"tags": tags.index(kept), **_numbers(result, track, is_chosen)}
        runs.append(run)
    settings = {key: value for key, value in first.items() if not matches(key, apart)}
    parts = {"form": attempt.form, "settings": settings, "tags": tags, "runs": runs}
    return {"digest": track.digest, **parts}


def write_results(path: Path, methods: dict[str, Record], quick: bool) -> None:
    whole = {"format": RESULTS_FORMAT, "suite": SUITE_VERSION, "quick": quick, "methods": methods}
    text = json.dumps(whole, separators=(",", ":"))
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, (text.replace(',{"at":', ',\n{"at":') + "\n").encode())


def read_results(path: Path, quick: bool) -> dict[str, Record]:
    """A file's methods. One from another suite, or from its other length, is refused."""
    if not path.is_file() or path.stat().st_size > LARGEST_FILE:
        raise InputError(f"{path} is no results file. Give the {RESULTS_FILE} of an aisle-bench.")
    try:
        whole = json.loads(path.read_bytes())
        if whole["format"] > RESULTS_FORMAT:
            raise InputError(f"A later release of aisle wrote {path}. Upgrade aisle-vi.")
        if whole["suite"] != SUITE_VERSION:
            raise InputError(
                f"{path} is from version {whole['suite']} of the suite, and this is version "
                f"{SUITE_VERSION}. Run that method again."
            )
        if whole["quick"] != quick:
            raise InputError(
                f"{path} was made {'without' if quick else 'with'} --quick, so it cannot join "
                "these results. Give --quick to both, or to neither."
            )
        methods = dict(whole["methods"])
        for name, method in methods.items():
            entries_of(name, method)
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(f"{path} is damaged, or is no {RESULTS_FILE} of aisle-bench.") from error
    return methods


def stored_files(quick: bool) -> list[Path]:
    return sorted((STORED / ("quick" if quick else "full")).glob("*.json"))


def entries_of(name: str, method: Record) -> dict[str, Entry]:
    """A method's entry for each track. Its runs lie in no store."""
    entries = {}
    for track, record in method["tracks"].items():
        settings = {key: str(value) for key, value in record.get("settings", {}).items()}
        results = list(_results(name, track, settings, record, method["versions"]))
        form, skipped = str(record.get("form", "")), str(record.get("skipped", ""))
        entries[track] = Entry(record["digest"], form, settings, results, skipped)
    return entries


def _numbers(result: Result, track: Track, has_curves: bool) -> Record:
    """A finished run's scores. Only a chosen one is drawn, and so keeps its curves."""
    names = [name for name in result.curves if not is_built_in_metric(name)]
    names += [name for name in ("bound/validation", "bound/train") if name in result.curves][:1]
    metrics = {
        name: _rounded(value)
        for name, value in result.metrics.items()
        if _METRICS.fullmatch(name) or name in names or track.score in (name, without_split(name))
    }
    if result.settings["task"] == "snr" or not has_curves:
        names, points = [], np.array([-1])
    else:
        names += [PARTICLES] if PARTICLES in result.curves else []
        points = np.unique(np.linspace(0, len(result.steps) - 1, CURVE_POINTS).round().astype(int))
    numbers: Record = {"metrics": metrics, "steps": result.steps[points].tolist()}
    if names:
        numbers["curves"] = {name: _rounded(result.curves[name][..., points], 5) for name in names}
    if is_study(result):
        finals = {"b_error": result.errors[int(result.steps[-1])]}
        finals |= {name: own for name, own in result.finals.items() if name == track.score}
        numbers["finals"] = {name: _rounded(own, 5) for name, own in finals.items()}
    return numbers


def _rounded(values: Any, digits: int = 7) -> Any:
    """Numbers for JSON, which has no infinity or NaN, so those become text."""
    if np.ndim(values):
        return [_rounded(value, digits) for value in values]
    return float(f"{values:.{digits}g}") if math.isfinite(values) else str(values)


def _results(
    name: str, track: str, settings: dict[str, str], record: Record, versions: Record
) -> Iterator[Result]:
    for run in record.get("runs", ()):
        at = {key: str(value) for key, value in run["at"].items()}
        own = settings | at | {"estimator": name, "seed": str(int(at["seed"]))}
        label = " ".join([name, track, *(f"{key}={value}" for key, value in at.items())])
        tags = {**record["tags"][run["tags"]], **versions} if "tags" in run else {}
        tags = {key: str(value) for key, value in tags.items()}
        metrics = {key: float(value) for key, value in run.get("metrics", {}).items()}
        id = f"stored-{zlib.crc32(label.encode()):08x}"
        stored = Run(id, "", label, "FINISHED" if metrics else "FAILED", "", {}, tags, metrics, 0)
        curves, finals = (
            {key: np.array(values, float) for key, values in run.get(part, {}).items()}
            for part in ("curves", "finals")
        )
        steps = np.array(run.get("steps", ()), int)
        errors = {int(steps[-1]): finals["b_error"]} if finals else {}
        yield Result(stored, own, metrics, steps, curves, errors, finals)
