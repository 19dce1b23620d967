"""A finished run that is being scored: its lock, its rebuilt fit, and the logging of a score."""

import json
import math
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from filelock import FileLock

from aisle.data.rows import Rows, count, spread, take
from aisle.experiment import legacy
from aisle.experiment.config.components import locate, named_code
from aisle.experiment.config.fingerprints import read_code
from aisle.experiment.runs.restore import restore_fit, stored_config
from aisle.experiment.runs.training import time_left
from aisle.experiment.store.client import Store
from aisle.experiment.store.records import Run, now_ms
from aisle.experiment.store.scores import BEST_STEP, CORRECTED, TIGHT, Record, score_tag
from aisle.experiment.tasks.fit.task import Fit
from aisle.experiment.tasks.task import ReportProgress
from aisle.scores.tight import OnProgress
from aisle.streams import Stream, separate_stream, torch_seed
from aisle.training.devices import deterministic_cuda, has_usable_gpu
from aisle.training.kinds import kind_of

REPORT_SECONDS = 15.0


class Scored(NamedTuple):
    metrics: dict[str, float]
    details: dict[str, Any]  # recorded beside the options
    warning: str = ""


@dataclass
class RestoredRun:
    """A finished run with its trained modules and its data."""

    store: Store
    run: Run
    fit: Fit
    step: int
    report: ReportProgress
    afresh: bool  # whether to ignore the rows' stored tight scores
    made: set[str] = field(default_factory=set)  # the files of those that this command wrote

    def rows(self, split: str, limit: int | None, shift: int = 0) -> Rows:
        """At most `limit` of a split's rows, which are the same for every run on these data."""
        whole = self.fit.dataset.splits[split]
        with separate_stream(torch_seed(0, Stream.SPLIT), torch.device("cpu")):
            return self.fit.placed(
                self.fit.problem.prepare(take(whole, spread(count(whole), limit, shift)))
            )

    def splits(self, limit: int | None, doing: str) -> Iterator[tuple[str, Rows, OnProgress]]:
        """Each scored split's name and rows."""
        for split in self.fit.scored_splits:
            yield split, self.rows(split, limit), partial(self.report, f"{doing} the {split} rows")

    def repeatably(self) -> AbstractContextManager:
        return deterministic_cuda() if self.fit.device.type == "cuda" else nullcontext()

    def log(self, name: str, metrics: dict[str, float], record: Record) -> None:
        """Log a score's metrics and its record. If this is cut off, the run has no such score."""
        store, run, tag = self.store, self.run, score_tag(name)
        retired = [metric for metric in record.get("metrics", ()) if metric not in metrics]
        if name == "tight":
            older, older_tag = legacy.first_tight_score(run)
            self._log_metrics(older)
            store.set_tags(run, older_tag)
            # A split of an earlier record that this one lacks would pass for a part of it.
            retired += [m for m in run.metrics if _tight_split(m) not in (None, *record["splits"])]
        owned = {"metrics": record["metrics"]} if "metrics" in record else {}
        store.set_tags(run, {tag: json.dumps(owned | {"void": [*metrics, *retired]})})
        self._log_metrics(metrics | dict.fromkeys(retired, math.nan))  # MLflow can delete none
        store.set_tags(run, {tag: json.dumps(record | ({"void": retired} if retired else {}))})
        self.run = store.run(run.id)

    def _log_metrics(self, metrics: dict[str, float]) -> None:
        now = now_ms()
        self.store.log_points(self.run, [(n, self.step, v, now) for n, v in metrics.items()])


def restore(store: Store, run: Run, device: str, afresh: bool = False) -> RestoredRun:
    """Rebuild a finished fit on a device, which may be `auto`."""
    config = stored_config(store, run)
    if device == "auto":
        read_code(named_code(config))  # before the model's file is imported
        suits_gpu = kind_of(locate("model", config.model)).suits_gpu
        device = "cuda" if suits_gpu and has_usable_gpu() else "cpu"
    fit, step = restore_fit(store, run, replace(config, device=device))
    return RestoredRun(store, run, fit, step, _Reporter(), afresh)


def scoring_lock(store: Store, run: Run) -> FileLock:
    """The lock that keeps two commands in one folder from scoring a run at once."""
    return FileLock(store.location.lock_file(run.experiment_id, f"score-{run.id}"))


def kept_step(restored: RestoredRun) -> int:
    """The step whose parameters the run kept, which after early stopping is not the last."""
    return int(restored.run.metrics.get(BEST_STEP, restored.fit.config.steps))


def code_folders(config_dir: str | Path | None) -> list[str]:
    """The folders in which a run's code is sought."""
    configs = Path(config_dir or "conf").resolve()
    return [str(folder) for folder in (Path.cwd(), configs, configs.parent)]


def _tight_split(metric: str) -> str | None:
    """The split of one of the tight score's metrics, or None for any other metric."""
    stem, _, split = metric.partition("/")
    return split.removesuffix("_se") if stem in (TIGHT, CORRECTED, "slack") else None


class _Reporter:
    """Prints now and then how far a long score has got."""

    def __init__(self) -> None:
        self.doing, self.share = "", 0.0
        self.began = self.reported = time.monotonic()

    def __call__(self, doing: str, share: float) -> None:
        now = time.monotonic()
        if doing != self.doing or share < self.share:
            self.doing, self.began = doing, now
        self.share = share
        if share and now - self.reported >= REPORT_SECONDS:
            self.reported = now
            left = time_left(share, 1, now - self.began)
            print(f"  {doing}: {share:.0%}, about {left} left", flush=True)
