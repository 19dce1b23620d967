"""Runs and experiments as plain values, and the tags that aisle sets on them."""

import time
from dataclasses import dataclass

RUN_FORMAT_VERSION = 1
FORMAT_TAG, KEY_TAG, USED_TAG = "aisle.format_version", "aisle.key", "aisle.last_used"
ERROR_TAG, NOTES_TAG = "aisle.error", "mlflow.note.content"
SIZES_TAG, LINES_TAG = "aisle.artifact_sizes", "aisle.table_lines"
HEARTBEAT_TAG, WORKSPACE_TAG, LAUNCH_TAG = "aisle.heartbeat", "aisle.workspace", "aisle.launch"
AS_TYPED_TAG = "aisle.named_as_typed"

Point = tuple[str, int, float, int]  # name, step, value, timestamp in ms


@dataclass(frozen=True)
class Run:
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


@dataclass(frozen=True)
class Experiment:
    id: str
    name: str
    artifact_uri: str
    last_used: int = 0
    named_as_typed: bool = True  # release 0.1.0 made 1.1 of the name 1.10


def now_ms() -> int:
    return int(time.time() * 1000)
