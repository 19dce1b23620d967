"""The tags that tell how a run's scores were made, and which of its metrics they vouch for."""

import json
from contextlib import suppress
from typing import Any

from aisle.experiment.store.records import Run, safe_names

SCORE_TAG, CHECK_TAG = "aisle.score.", "aisle.check"
BEYOND_TAG = "aisle.beyond_scoring"  # why a diverged run has no tight score
TIGHT, CORRECTED = "tight_log_likelihood", "corrected_log_likelihood"
BEST_STEP = "step/best"  # the metric for the step whose parameters early stopping kept
SNR_BY_K = "snr_by_K"  # the start of the metrics ESTIMATOR/K/phi_snr and theta_snr
EFFORT = ("chains", "steps", "leapfrogs", "particles")  # the options that set a row's work

Record = dict[str, Any]


def score_tag(name: str) -> str:
    return safe_names([SCORE_TAG + name])[SCORE_TAG + name]


def read_record(run: Run, tag: str) -> Record:
    """What a tag holds, or nothing if it is damaged. MLflow's UI lets a user edit it."""
    with suppress(ValueError):
        if isinstance(record := json.loads(run.tags.get(tag, "")), dict):
            return record
    return {}


def void_metrics(run: Run) -> set[str]:
    """The metrics of a score that was cut off, and those that a score no longer gives."""
    records = (read_record(run, tag) for tag in run.tags if tag.startswith(SCORE_TAG))
    return {name for record in records for name in record.get("void", ())}
