"""The tight score of a stored run: on the rows that the user asks for, or on more than it has."""

import math
import zlib
from contextlib import suppress
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd
import torch

from aisle.data.rows import count, spread
from aisle.errors import DamagedFile, InputError
from aisle.experiment.scoring.options import FEWEST_PARTICLES, TIMES_K, Options
from aisle.experiment.scoring.restored import RestoredRun, Scored
from aisle.experiment.store.formats import read_artifact
from aisle.experiment.store.scores import EFFORT, Record, read_record, score_tag
from aisle.experiment.tasks.fit.tight_metrics import split_record, tight_metrics, tight_record
from aisle.scores.bounds import log_likelihoods
from aisle.scores.starts import NOTABLE_NATS
from aisle.scores.tight import (
    EXACT,
    FORMULA,
    TIGHT_VERSION,
    Effort,
    Tight,
    exact_method,
    free_rows,
    tight_log_likelihoods,
)

# A report scores a split on a few rows, and if that leaves a doubt, on so many times more.
FIRST_ROWS, TIMES_MORE = 16, 8


def score_tightly(restored: RestoredRun, options: Record) -> Scored:
    """Score each split on `row_limit` rows."""
    metrics: dict[str, float] = {}
    splits = {}
    for split in restored.fit.scored_splits:
        found, splits[split] = _score_split(restored, split, options)
        metrics |= found
    return Scored(metrics, tight_record(splits), _warning(metrics, splits))


def score_further(restored: RestoredRun, split: str, asked: Options | None = None) -> Scored:
    """Score one split as `asked`, or else on more rows than before, with the same work."""
    before = read_record(restored.run, score_tag("tight"))
    before = before if before.get("version") == TIGHT_VERSION else {}
    effort = {key: before.get(key, getattr(Options, key)) for key in EFFORT}
    if asked:
        effort = {key: getattr(asked, key) for key in EFFORT}
    with restored.fit.evaluating():
        is_exact = exact_method(restored.fit.problem, restored.rows(split, 2)) == FORMULA
    first = _first_rows(restored, split, effort)
    had = before.get("splits", {}).get(split, {}).get("rows", 0)
    limit = None if is_exact else first if had < first else TIMES_MORE * first
    limit = asked.rows if asked else limit
    # Each seed gets other rows, so that the interval over seeds includes the choice of rows.
    options = effort | {"row_limit": limit, "shift": restored.fit.config.seed}
    metrics, record = _score_split(restored, split, options)
    origin = {"automatic": before.get("automatic", not before)}
    origin["asked_rows"] = before.get("row_limit", before.get("asked_rows"))
    return Scored(
        metrics, effort | tight_record(before.get("splits", {}) | {split: record}) | origin
    )


def tight_rows(restored: RestoredRun, split: str, options: Record) -> tuple[Tight, torch.Tensor]:
    """A split's tight scores and bounds. The run keeps them, so that it is annealed once."""
    store, run, table = restored.store, restored.run, None
    own = [
        TIGHT_VERSION,
        options.get("shift", 0),
        *(options[key] for key in ("row_limit", *EFFORT)),
    ]
    name = f"tight_{split}_{zlib.crc32(repr(own).encode()):08x}.csv"
    if not restored.afresh or name in restored.made:
        with suppress(DamagedFile):
            table = read_artifact(store, run, name)
    if table is None:
        table = _score_rows(restored, split, options)
        with TemporaryDirectory() as folder:
            table.to_csv(Path(folder) / name, index=False)
            store.upload(run, Path(folder))
        restored.made.add(name)
    values, errors, bounds = torch.tensor(table[["tight", "se", "bound"]].to_numpy(float)).T
    method, start, is_wrong = table[["method", "start", "wrong_proposal"]].iloc[0]
    return Tight(method, values, errors, start, bool(is_wrong)), bounds


def _score_split(
    restored: RestoredRun, split: str, options: Record
) -> tuple[dict[str, float], Record]:
    tight, bounds = tight_rows(restored, split, options)
    rows = count(restored.fit.dataset.splits[split])
    whole_bound = restored.run.metrics.get(f"log_likelihood/{split}", math.nan)
    is_last = len(bounds) >= TIMES_MORE * _first_rows(restored, split, options)
    record = split_record(tight, bounds, rows) | {"is_last": is_last}
    return tight_metrics(split, tight, bounds, whole_bound, rows), record


def _first_rows(restored: RestoredRun, split: str, effort: Record) -> int:
    """The rows of a report's first score: a few, or as many as cost little more than one."""
    problem = restored.fit.problem
    if not (problem.kind.independent and effort["steps"]):
        return FIRST_ROWS
    return max(FIRST_ROWS, free_rows(problem, restored.rows(split, 2), effort["chains"]))


def _score_rows(restored: RestoredRun, split: str, options: Record) -> pd.DataFrame:
    fit, K = restored.fit, restored.fit.evaluation_K
    chosen = options["row_limit"], options.get("shift", 0)
    x = restored.rows(split, *chosen)
    particles = options["particles"] or max(TIMES_K * K, FEWEST_PARTICLES)
    effort = Effort(options["chains"], options["steps"], options["leapfrogs"], particles)
    progress = partial(restored.report, f"scoring the {split} rows")
    with fit.evaluating():
        bounds = log_likelihoods(fit.problem, x, K, partial(restored.report, "bounding"))
        tight = tight_log_likelihoods(fit.problem, x, effort, progress)
    if undefined := int((~(tight.values < math.inf)).sum()):
        raise InputError(
            f"By {tight.method}, {undefined:,} of {len(bounds):,} {split} rows get NaN or +inf. "
            "Check the model's density away from the proposal's draws."
        )
    rows = spread(count(fit.dataset.splits[split]), *chosen)
    columns = {"row": rows, "tight": tight.values, "se": tight.errors, "bound": bounds}
    how = {"method": tight.method, "start": tight.start, "wrong_proposal": tight.has_wrong_proposal}
    return pd.DataFrame({"split": split, **columns, **how})


def _warning(metrics: dict[str, float], splits: dict[str, Record]) -> str:
    for split, record in splits.items():
        gap, error = metrics[f"slack/{split}"], metrics[f"slack/{split}_se"]
        if record["impossible_bound"]:
            return "The run's bound lies above it, so its proposal's log_prob is wrong."
        if record["method"] not in EXACT and gap < -max(NOTABLE_NATS, 3 * error):
            return "It is below the plain bound, so it is not tight: give it more work."
    return ""
