"""The suite's tracks, each read from a file in conf/track."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, cast

import yaml
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from aisle.errors import InputError
from aisle.experiment.config.schema import config_folder
from aisle.experiment.scoring.options import ROWS, Options
from aisle.experiment.scoring.tight_score import FIRST_ROWS

# Raise this when anything but a track's own file changes what a result means.
SUITE_VERSION = 1
MOST_SEEDS, MOST_RATES = 1000, 100


@dataclass(frozen=True)
class Track:
    """One problem of the suite. docs/bench.md explains the fields."""

    name: str
    question: str
    settings: list[str]
    rates: list[float] = field(default_factory=list)
    seeds: int = 3
    score: str = ""
    better: str = ""
    axis: dict[str, list[int]] = field(default_factory=dict)
    images: bool = False
    scoring: dict[str, int] = field(default_factory=dict)
    stands_for: str = ""
    quick: dict[str, Any] = field(default_factory=dict)

    @property
    def digest(self) -> str:
        """A hash of all that decides a result, and not of the words."""
        deciding = asdict(replace(self, question="", stands_for="", quick={}))
        return hashlib.sha256(json.dumps(deciding, sort_keys=True).encode()).hexdigest()[:12]

    @property
    def tuned(self) -> tuple[str, ...]:
        return ("optimiser.rate",) if self.rates else ()

    @property
    def ranked_at(self) -> dict[str, str]:
        """The point of the axis, if there is one, at which methods are ranked."""
        return {key: str(values[-1]) for key, values in self.axis.items()}

    def scoring_of(self, split: str) -> Options:
        """The rows and the work of a tight score. Choosing a rate takes fewer rows than a rank."""
        options: dict[str, Any] = {"rows": ROWS} | self.scoring
        if split == "validation":
            options["rows"] = min(options["rows"], max(FIRST_ROWS, options["rows"] // 4))
        return Options(**options)


def load_tracks(names: Sequence[str], quick: bool, user_folder: Path | None = None) -> list[Track]:
    """The named tracks, or all of them: the built-in ones and then the user's."""
    folders = filter(None, (config_folder(), user_folder))
    paths = {path.stem: path for folder in folders for path in sorted(folder.glob("track/*.yaml"))}
    if unknown := [name for name in names if name not in paths]:
        raise InputError(f"Unknown track {unknown[0]!r}. Choose from {', '.join(paths)}.")
    return [_read(path, quick) for name, path in paths.items() if name in names or not names]


def _read(path: Path, quick: bool) -> Track:
    try:
        given: dict[str, Any] = dict(yaml.safe_load(path.read_bytes())) | {"name": path.stem}
        changes = dict(given.get("quick") or {})
        more = [*given.get("settings", ()), *changes.get("settings", ())]
        # Both forms are checked, so that a fault shows whichever is run first.
        tracks = [_typed(given), _typed(given | changes | {"settings": more})]
    except (OmegaConfBaseException, yaml.YAMLError, TypeError, ValueError) as error:
        cause = str(error).splitlines()[0].rstrip(".")
        raise InputError(f"{path} is no track: {cause}. docs/bench.md has the fields.") from error
    return tracks[quick]


def _typed(given: dict[str, Any]) -> Track:
    schema = OmegaConf.structured(Track)
    OmegaConf.set_readonly(schema, None)
    track = cast(Track, OmegaConf.to_object(OmegaConf.merge(schema, given)))
    rates = track.rates
    if not 2 <= len(rates or [0, 0]) <= MOST_RATES or rates != sorted({r for r in rates if r > 0}):
        raise ValueError(f"rates must list from 2 to {MOST_RATES} rising numbers above 0, or none")
    if not 1 <= track.seeds <= MOST_SEEDS:
        raise ValueError(f"seeds must be from 1 to {MOST_SEEDS:,}")
    if track.better not in ("", "higher", "lower"):
        raise ValueError("better must be higher or lower")
    if track.axis and (rates or len(track.axis) > 1 or not all(track.axis.values())):
        raise ValueError("axis must list the values of one key, in a track without rates")
    track.scoring_of("test")
    return track
