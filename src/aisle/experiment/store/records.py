"""Runs and experiments as plain values, with the tags and names that MLflow gets."""

import json
import platform
import re
import subprocess
import time
import zlib
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache, cached_property
from importlib.metadata import version
from pathlib import Path

import aisle

RUN_FORMAT_VERSION = 1
FORMAT_TAG, KEY_TAG, USED_TAG = "aisle.format_version", "aisle.key", "aisle.last_used"
ERROR_TAG, NOTES_TAG = "aisle.error", "mlflow.note.content"
SIZES_TAG, LINES_TAG = "aisle.artifact_sizes", "aisle.table_lines"
HEARTBEAT_TAG, WORKSPACE_TAG, LAUNCH_TAG = "aisle.heartbeat", "aisle.workspace", "aisle.launch"
AS_TYPED_TAG, FILES_TAG, REVISION_TAG = "aisle.named_as_typed", "aisle.files", "aisle.revision"
OVERRIDES_TAG, CONFIG_DIR_TAG = "aisle.overrides", "aisle.config_dir"

LONGEST_VALUE = 6000  # of a param or a tag in MLflow
RECORDED_PACKAGES = ("torch", "numpy", "numba", "hydra-core", "mlflow")
_TRAINING_VIEW = "?workflowType=machine_learning"  # else MLflow shows its empty list of traces

LoggedValue = tuple[str, int, float, int]  # name, step, value, timestamp in ms


@dataclass(frozen=True)
class Run:
    """An MLflow run as it stood when it was read. `metrics` has each one's last value."""

    id: str
    experiment_id: str
    name: str
    status: str
    artifact_uri: str
    params: dict[str, str]
    tags: dict[str, str]
    metrics: dict[str, float]
    started: int

    @property
    def key(self) -> str | None:
        return self.tags.get(KEY_TAG)

    @cached_property
    def files(self) -> dict[str, str]:
        """The digest of each of the user's files that the run read. Releases to 0.2.0 kept none."""
        files: dict[str, str] = {}
        for name, part in self.tags.items():
            files |= json.loads(part) if name.startswith(f"{FILES_TAG}.") else {}
        return files


@dataclass(frozen=True)
class Experiment:
    id: str
    name: str
    artifact_uri: str
    last_used: int = 0
    named_as_typed: bool = True  # release 0.1.0 made 1.1 of the name 1.10


def runs_page(ui: str, experiment: Experiment) -> str:
    """The address of an experiment's runs in the MLflow UI at `ui`."""
    return f"{ui.rstrip('/')}/#/experiments/{experiment.id}/runs{_TRAINING_VIEW}"


def run_page(ui: str, run: Run) -> str:
    return f"{ui.rstrip('/')}/#/experiments/{run.experiment_id}/runs/{run.id}{_TRAINING_VIEW}"


def files_tags(files: dict[str, str]) -> dict[str, str]:
    """The tags from which `Run.files` reads these."""
    parts: list[dict[str, str]] = []
    for path, digest in files.items():
        if not parts or len(json.dumps(parts[-1] | {path: digest})) >= LONGEST_VALUE:
            parts.append({})
        parts[-1][path] = digest
    return {f"{FILES_TAG}.{index}": json.dumps(part) for index, part in enumerate(parts)}


def now_ms() -> int:
    return int(time.time() * 1000)


def safe_names(names: Iterable[str]) -> dict[str, str]:
    """Map each name to a distinct one without the punctuation that MLflow refuses."""
    cleaned = {name: _cleaned(name) for name in names}
    uses = Counter(cleaned.values())
    return {
        name: safe if safe == name or uses[safe] == 1 else f"{safe}_{_checksum(name)}"
        for name, safe in cleaned.items()
    }


def shortened(value: str, limit: int = LONGEST_VALUE - 1) -> str:
    """The value, or if it is too long, its start and a checksum of the whole."""
    return value if len(value) <= limit else f"{value[: limit - 9]}…{_checksum(value)}"


@cache
def provenance() -> dict[str, str]:
    """The tags that say what made a run: versions, platform and, in a checkout, the commit."""
    tags = {f"version.{package}": version(package) for package in RECORDED_PACKAGES}
    tags |= {"version.aisle": aisle.__version__, "version.python": platform.python_version()}
    tags |= {"aisle.platform": platform.platform(), "mlflow.source.name": "aisle-train"}
    checkout = Path(aisle.__file__).resolve().parents[2]
    if (checkout / ".git").exists() and (commit := _git(checkout, "rev-parse", "HEAD")):
        changes = _git(checkout, "status", "--porcelain", "--", "src", "conf")
        tags |= {"mlflow.source.git.commit": commit, "aisle.uncommitted": str(bool(changes))}
    return tags


@cache  # every logged step brings the same names
def _cleaned(name: str) -> str:
    parts = re.sub(r"[^\w\-. /]", "_", name)[:240].split("/")
    return "/".join(part if part.strip(".") else "_" for part in parts)


def _checksum(text: str) -> str:
    return f"{zlib.crc32(text.encode()):08x}"


def _git(folder: Path, *arguments: str) -> str:
    command = ["git", "--no-optional-locks", *arguments]
    try:
        return subprocess.run(command, cwd=folder, capture_output=True, text=True).stdout.strip()
    except OSError:
        return ""
